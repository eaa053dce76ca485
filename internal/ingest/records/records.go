// Package records reads each kind of input file into catalog types, a row at a
// time and with no database.
//
// Package table deals with formats and spellings. This package has each kind's columns
// and rules. Open reads one file, and ReadFolder reads a whole folder for a backtest.
package records

import (
	"fmt"
	"io"
	"iter"
	"math"
	"slices"
	"strings"

	"cacheadvisor/internal/ingest/table"
	"cacheadvisor/internal/ingest/value"
)

// Bounds far above real use, which keep sums from overflowing.
const (
	maxBytes     = 1e17
	maxFileBytes = 1e14
	maxCount     = 1e15
	maxSum       = 1e18
)

// Kind is a kind of input file.
type Kind string

// The kinds of file.
const (
	KindPoPs       Kind = "pops"
	KindAppliances Kind = "appliances"
	KindCatalog    Kind = "catalog"
	KindSegments   Kind = "segments"
	KindReleases   Kind = "releases"
	KindLicences   Kind = "licences"
	KindSignals    Kind = "signals"
	KindViews      Kind = "views"
)

// Kinds lists the kinds so that each comes after those it refers to.
var Kinds = []Kind{KindPoPs, KindAppliances, KindCatalog, KindSegments, KindReleases, KindLicences, KindSignals, KindViews}

var schemas = map[Kind]table.Schema{
	KindPoPs:       popSchema,
	KindAppliances: applianceSchema,
	KindCatalog:    titleSchema,
	KindSegments:   segmentSchema,
	KindReleases:   releaseSchema,
	KindLicences:   licenceSchema,
	KindSignals:    signalSchema,
	KindViews:      viewSchema,
}

// Options settle what a file leaves ambiguous. AddFlags adds the flags for them.
type Options = table.Options

// File is an open input file. Call the one method that is for its kind, once.
// Each yields the rows in order and then, if something is wrong, one error.
type File struct {
	table *table.Reader
	kind  Kind
}

// Open reads up to the header. name is for messages. Closing the File does not close r.
func Open(kind Kind, name string, r io.Reader, options Options) (*File, error) {
	t, err := table.Open(name, r, schemas[kind], options)
	if err != nil {
		return nil, err
	}
	return &File{table: t, kind: kind}, nil
}

// Close frees what the File holds.
func (f *File) Close() error { return f.table.Close() }

// Collect gathers all the rows, or returns the error.
func Collect[T any](rows iter.Seq2[T, error]) ([]T, error) {
	var all []T
	for row, err := range rows {
		if err != nil {
			return nil, err
		}
		all = append(all, row)
	}
	return all, nil
}

// rows yields what read makes of each row. It leaves out a row for which read returns false.
func rows[T any](f *File, read func(*table.Reader) (T, bool)) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		t := f.table
		for t.Next() {
			row, keep := read(t)
			if keep && t.Err() == nil && !yield(row, nil) {
				return
			}
		}
		if t.Err() != nil {
			var none T
			yield(none, t.Err())
			return
		}
		if others := t.Others(); len(others) > 0 && !schemas[f.kind].KeepOthers {
			// A misspelt optional column would otherwise go unnoticed.
			t.Note("these columns are not used: %s", strings.Join(others, ", "))
		}
	}
}

// Columns describes a kind's columns for people, with the optional ones in brackets.
func (k Kind) Columns() string {
	var sets []string
	for _, required := range schemas[k].Required {
		sets = append(sets, strings.Join(required, ", "))
	}
	return fmt.Sprintf("%s [%s]", strings.Join(sets, "; or "), strings.Join(schemas[k].Optional, ", "))
}

// oneOf reads a word from a short list, in any case. An empty cell gives "".
func oneOf[T ~string](t *table.Reader, column string, words ...T) T {
	word := T(strings.ToLower(t.Text(column)))
	if word != "" && !slices.Contains(words, word) {
		t.Fail(column, fmt.Errorf("%s is not one of %v", value.Quote(string(word)), words))
	}
	return word
}

func bitrate(t *table.Reader) int { return int(t.Count("bitrate_kbps", value.Kbps, math.MaxInt32)) }
