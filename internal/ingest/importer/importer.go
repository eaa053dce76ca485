// Package importer loads input files, access logs and manifests into the database. Each
// file loads whole or not at all.
//
// The other packages of ingest do the reading, and need no database. This one joins them
// to package db for 'advisor import'. Start at Importer.Tables, Importer.Logs or Manifests.
package importer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"strings"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/internal/ingest/accesslog"
	"cacheadvisor/internal/ingest/records"
	"cacheadvisor/internal/shared/catalog"
)

// Importer holds what the files of one command have in common.
type Importer struct {
	Store *db.DB
	Stdin io.Reader // read for the path "-"
	// Options.Reading is for tables and logs alike; its Note gets the warnings.
	Options accesslog.Options
	// Replace says what a segments file is the complete list of. The default is renditions.
	Replace db.Replace
	// CountAgain counts events and requests even if their file was imported before.
	CountAgain bool
}

// Result says what the import of a table did.
type Result struct {
	Kind    records.Kind `json:"kind"`
	File    string       `json:"file"`
	Rows    int64        `json:"rows"`
	Changed int64        `json:"changed"`           // rows added or altered
	Removed int64        `json:"removed,omitempty"` // files that left the catalogue
}

// Folder imports the files that records.Find finds. After an error, the results
// are of the files that were loaded before it.
func (im *Importer) Folder(ctx context.Context, dir string) (results []Result, err error) {
	found, err := records.Find(dir, im.Options.Reading)
	if err != nil {
		return nil, err
	}
	if len(found) == 0 {
		return nil, fmt.Errorf("%s has no file named for a kind, such as pops.csv or views.csv", dir)
	}
	for _, kind := range records.Kinds {
		more, err := im.Tables(ctx, kind, found[kind])
		results = append(results, more...)
		if err != nil {
			return results, err
		}
	}
	return results, nil
}

// Tables imports files of one kind, or folders of them, and stops at the first
// that fails. Segments files load as one, since a rendition may span several.
func (im *Importer) Tables(ctx context.Context, kind records.Kind, paths []string) (results []Result, err error) {
	paths, err = im.expand(paths)
	if err != nil || len(paths) == 0 {
		return nil, err
	}
	if kind == records.KindSegments {
		return im.segments(ctx, paths)
	}
	for _, path := range paths {
		var done db.Imported
		err := im.withFile(kind, path, func(f *records.File) (err error) {
			done, err = im.load(ctx, kind, f, path)
			return err
		})
		if err != nil {
			return results, err
		}
		if done.Rows == 0 {
			im.note("%s has no rows", nameOf(path))
		}
		results = append(results, Result{Kind: kind, File: path, Rows: done.Rows, Changed: done.Changed})
	}
	return results, nil
}

// expand replaces each folder with the tables in it.
func (im *Importer) expand(paths []string) (files []string, err error) {
	for _, path := range paths {
		if !isFolder(path) {
			files = append(files, path)
			continue
		}
		tables, err := records.TablesIn(path, im.Options.Reading)
		if err != nil {
			return nil, err
		}
		if len(tables) == 0 {
			return nil, fmt.Errorf("%s: the folder holds no CSV, TSV, JSON, Parquet or Excel file", path)
		}
		files = append(files, tables...)
	}
	return files, nil
}

func (im *Importer) withFile(kind records.Kind, path string, use func(*records.File) error) error {
	r := im.Stdin
	if path != "-" {
		file, err := os.Open(path)
		if err != nil {
			return err
		}
		defer file.Close()
		r = file
	}
	f, err := records.Open(kind, nameOf(path), r, im.Options.Reading)
	if err != nil {
		return err
	}
	return errors.Join(use(f), f.Close())
}

// load imports one file of any kind but segments.
func (im *Importer) load(ctx context.Context, kind records.Kind, f *records.File, path string) (done db.Imported, err error) {
	named := newMentions()
	switch {
	case kind == records.KindPoPs:
		return im.Store.ImportPoPs(ctx, f.PoPs())
	case kind == records.KindAppliances:
		pops, err := im.Store.PoPIDs(ctx)
		if err != nil {
			return done, err
		}
		return im.Store.ImportAppliances(ctx, f.Appliances(pops))
	case kind == records.KindCatalog:
		return im.Store.ImportTitles(ctx, f.Titles())
	case kind == records.KindReleases:
		rows := inspect(f.Releases(), func(r catalog.Release) { named.add("", r.Region, r.TitleID) })
		done, err = im.Store.ImportReleases(ctx, rows)
	case kind == records.KindLicences:
		rows := inspect(f.Licences(), func(l catalog.Licence) { named.add("", l.Region, l.TitleID) })
		done, err = im.Store.ImportLicences(ctx, rows)
		if err == nil {
			err = im.Store.EnforceLicences(ctx, time.Now())
		}
	case kind == records.KindSignals:
		rows := inspect(f.Signals(), func(s catalog.Signal) { named.add(s.PoPID, s.Region, s.TitleID) })
		done, err = im.Store.ImportSignals(ctx, rows)
	case f.HasEvents():
		done, err = im.events(ctx, f, nameOf(path), named)
	default:
		rows := inspect(f.DailyViews(), func(v catalog.DailyViews) { named.add(v.PoPID, "", v.TitleID) })
		done, err = im.Store.ImportDailyViews(ctx, rows)
	}
	if err == nil {
		im.warnOfUnlisted(ctx, nameOf(path), named)
	}
	return done, err
}

// segments imports all the files in one transaction.
func (im *Importer) segments(ctx context.Context, paths []string) ([]Result, error) {
	errStopped := errors.New("stopped")
	all := func(yield func(catalog.Segment, error) bool) {
		for _, path := range paths {
			err := im.withFile(records.KindSegments, path, func(f *records.File) error {
				for s, err := range f.Segments() {
					if !yield(s, err) {
						return errStopped
					}
				}
				return nil
			})
			if errors.Is(err, errStopped) {
				return
			}
			if err != nil {
				yield(catalog.Segment{}, err)
				return
			}
		}
	}
	replace := cmp.Or(im.Replace, db.ReplaceRenditions)
	done, err := im.Store.ImportSegments(ctx, all, replace)
	if err != nil {
		return nil, err
	}
	name := strings.Join(paths, ", ")
	if done.Removed > 0 {
		im.note("%s: removed %d files that it does not list from the %s that it names; --replace files only adds", name, done.Removed, replace)
	}
	return []Result{{Kind: records.KindSegments, File: name, Rows: done.Rows, Changed: done.Changed, Removed: done.Removed}}, nil
}

// inspect passes rows on, and first calls see with each that is not an error.
func inspect[T any](rows iter.Seq2[T, error], see func(T)) iter.Seq2[T, error] {
	return func(yield func(T, error) bool) {
		for row, err := range rows {
			if err == nil {
				see(row)
			}
			if !yield(row, err) {
				return
			}
		}
	}
}

func (im *Importer) note(format string, args ...any) { im.Options.Reading.Notef(format, args...) }

func isFolder(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}

func nameOf(path string) string {
	if path == "-" {
		return "standard input"
	}
	return path
}
