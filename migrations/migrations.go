// Package migrations embeds the schema as numbered SQL files. A released file
// is never edited. There are no down files: going back would lose data.
package migrations

import "embed"

// FS holds the migrations, named as golang-migrate expects.
//
//go:embed *.sql
var FS embed.FS
