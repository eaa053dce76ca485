// Package importer loads input files and access logs into the database. Each
// file loads whole or not at all.
package importer

import (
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
	// Replace says of what a segments file is the complete list; renditions if empty.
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

func (im *Importer) expand(paths []string) (files []string, err error) {
	for _, path := range paths {
		if info, err := os.Stat(path); err != nil || !info.IsDir() {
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
		done, err = im.Store.ImportReleases(ctx, watch(f.Releases(), func(r catalog.Release) { named.add("", r.Region, r.TitleID) }))
	case kind == records.KindLicences:
		done, err = im.Store.ImportLicences(ctx, watch(f.Licences(), func(l catalog.Licence) { named.add("", l.Region, l.TitleID) }))
		if err == nil {
			err = im.Store.EnforceLicences(ctx, time.Now())
		}
	case kind == records.KindSignals:
		done, err = im.Store.ImportSignals(ctx, watch(f.Signals(), func(s catalog.Signal) { named.add(s.PoPID, s.Region, s.TitleID) }))
	case f.HasEvents():
		done, err = im.events(ctx, f, nameOf(path), named)
	default:
		done, err = im.Store.ImportDailyViews(ctx, watch(f.DailyViews(), func(v catalog.DailyViews) { named.add(v.PoPID, "", v.TitleID) }))
	}
	if err == nil {
		im.warnOfUnlisted(ctx, nameOf(path), named)
	}
	return done, err
}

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
			if errors.Is(err, errStopped) || err != nil && !yield(catalog.Segment{}, err) {
				return
			}
		}
	}
	replace := im.Replace
	if replace == "" {
		replace = db.ReplaceRenditions
	}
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

// watch shows each good row to see on its way through.
func watch[T any](rows iter.Seq2[T, error], see func(T)) iter.Seq2[T, error] {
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

func (im *Importer) note(format string, args ...any) {
	if note := im.Options.Reading.Note; note != nil {
		note(fmt.Sprintf(format, args...))
	}
}

func nameOf(path string) string {
	if path == "-" {
		return "standard input"
	}
	return path
}
