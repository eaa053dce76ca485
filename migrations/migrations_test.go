package migrations

import (
	"crypto/sha256"
	"fmt"
	"testing"
)

// released gains a line when a migration is released. No line ever changes: a
// database that has run the file would not run it again.
var released = map[string]string{
	"0001_catalog.up.sql": "a6b6e26a01db1df7",
	"0002_views.up.sql":   "2e46fc65c7f77375",
	"0003_plans.up.sql":   "0a8904aaa32f0820",
	"0004_fleet.up.sql":   "e818f594d82be3cf",
	"0005_purges.up.sql":  "c42994078c824bf7",
	"0006_live.up.sql":    "e6e179fc3195dc89",
	"0007_console.up.sql": "3902b6a2c0719f7d",
}

func TestReleasedMigrationsAreUnchanged(t *testing.T) {
	for name, want := range released {
		text, err := FS.ReadFile(name)
		if got := fmt.Sprintf("%.8x", sha256.Sum256(text)); err != nil || got != want {
			t.Errorf("%s has the digest %s, want %s (%v); put the change in a new migration", name, got, want, err)
		}
	}
}
