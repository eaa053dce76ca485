package importer

import (
	"context"
	"fmt"

	"cacheadvisor/db"
	"cacheadvisor/internal/ingest/accesslog"
	"cacheadvisor/internal/ingest/checkpoint"
	"cacheadvisor/internal/shared/catalog"
)

// LogResult says what became of an access log's lines.
type LogResult struct {
	File string `json:"file"`
	accesslog.Stats
	// InferredFiles is how many files were added to the catalogue, or enlarged.
	InferredFiles int `json:"inferred_files"`
}

// Logs imports access logs, or folders of them, and stops at the first that
// fails. While the catalogue has no titles but inferred ones, it adds to those.
func (im *Importer) Logs(ctx context.Context, paths []string) (results []LogResult, err error) {
	logs, err := accesslog.Find(paths)
	if err != nil {
		return nil, err
	}
	counter, err := im.counter(ctx)
	if err != nil {
		return nil, err
	}
	for _, path := range logs {
		result, err := im.log(ctx, counter, path)
		if err != nil {
			return results, err
		}
		results = append(results, result)
	}
	return results, nil
}

func (im *Importer) counter(ctx context.Context) (c accesslog.Counter, err error) {
	titles, allInferred, err := im.Store.TitleIDs(ctx)
	if err != nil {
		return c, err
	}
	c.Options = im.Options
	if c.Mapper, err = accesslog.NewMapper(im.Options, titles, allInferred); err != nil {
		return c, err
	}
	if c.Fleet, err = im.Store.PoPIDs(ctx); err != nil {
		return c, err
	}
	return c, im.Store.ForEachSegment(ctx, c.Mapper.List)
}

func (im *Importer) log(ctx context.Context, counter accesslog.Counter, path string) (LogResult, error) {
	result, name, named := LogResult{File: path}, nameOf(path), newMentions()
	r, err := accesslog.Open(path, im.Stdin)
	if err != nil {
		return result, err
	}
	defer r.Close()
	err = im.countOnce(ctx, func(tx *db.FileImport, book checkpoint.Book) (err error) {
		result.Stats, err = counter.Count(ctx, name, r, book, func(batch []catalog.Demand) error {
			for _, demand := range batch {
				named.add(demand.PoPID, "", demand.TitleID)
			}
			return tx.Add(ctx, batch)
		})
		return err
	})
	if err != nil {
		return result, err
	}
	if _, inferred := counter.Mapper.Inferred(); len(inferred) > 0 {
		if _, err := im.Store.ImportInferredSegments(ctx, db.Values(inferred)); err != nil {
			return result, fmt.Errorf("%s is counted, but the files that it names are not listed; import it again: %w", name, err)
		}
		result.InferredFiles = len(inferred)
		im.note("%s: there is no catalogue, so titles were inferred from its paths (new or larger files: %d)", name, len(inferred))
	}
	for _, sample := range result.Unreadable.Samples {
		im.note("%s: unreadable %v", name, sample)
	}
	for _, sample := range result.Unmapped.Samples {
		im.note("%s: unmapped %v", name, sample)
	}
	if unlisted := im.warnOfUnlisted(ctx, name, named); len(unlisted.PoPs) > 0 && im.Options.PoP == "" {
		im.note("%s: to count its requests for a PoP of another name, import it again with --pop", name)
	}
	return result, nil
}
