package importer

import (
	"context"
	"errors"
	"fmt"
	"slices"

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

// Logs imports the access logs that accesslog.Find finds, and stops at the first
// that fails. While the catalogue has no titles but inferred ones, it adds to those.
// An object in S3 that has been imported before is not read again, and has no result.
func (im *Importer) Logs(ctx context.Context, args []string) ([]LogResult, error) {
	logs, err := accesslog.Find(ctx, args, im.Stdin, im.Options)
	if err != nil {
		return nil, err
	}
	counter, err := im.counter(ctx)
	if err != nil {
		return nil, err
	}
	logs, err = im.unread(ctx, counter, logs)
	if err != nil {
		return nil, err
	}
	if err := counter.Survey(ctx, logs); err != nil {
		return nil, err
	}

	results := []LogResult{}
	var inferred []catalog.Segment
	named := newMentions()
	for _, log := range logs {
		var result LogResult
		result, err = im.countLog(ctx, counter, log, named)
		if err != nil {
			break
		}
		segments := counter.Mapper.Inferred()
		result.InferredFiles = len(segments)
		inferred = append(inferred, segments...)
		results = append(results, result)
	}
	// The logs that were counted need their files, even after an interrupt.
	err = errors.Join(err, im.listInferred(context.WithoutCancel(ctx), inferred))
	if len(results) == 0 {
		return results, err
	}
	name := results[0].File
	if len(results) > 1 {
		name = fmt.Sprint(len(results), " logs")
	}
	unlisted := im.warnOfUnlisted(ctx, name, named)
	popsAreFromLog := im.Options.PoP == "" && logs[0].PoP == ""
	if len(unlisted.PoPs) > 0 && popsAreFromLog {
		im.note("%s: to count the requests for a PoP of another name, import them again with --pop", name)
	}
	return results, err
}

// counter returns a Counter that knows the fleet and the catalogue.
func (im *Importer) counter(ctx context.Context) (*accesslog.Counter, error) {
	titles, allInferred, err := im.Store.TitleIDs(ctx)
	if err != nil {
		return nil, err
	}
	c := &accesslog.Counter{Options: im.Options}
	c.Mapper, err = accesslog.NewMapper(im.Options, titles, allInferred)
	if err != nil {
		return nil, err
	}
	c.Fleet, err = im.Store.PoPIDs(ctx)
	if err != nil {
		return nil, err
	}
	return c, im.Store.ForEachSegment(ctx, c.Mapper.List)
}

// objectLabel names one version of an object in S3, as counted for one PoP.
func objectLabel(counter *accesslog.Counter, log *accesslog.Log) string {
	return log.Path + " " + log.Version + " " + counter.PoPOf(log)
}

// unread leaves out the objects in S3 that have been imported.
func (im *Importer) unread(ctx context.Context, counter *accesslog.Counter, logs []*accesslog.Log) ([]*accesslog.Log, error) {
	if im.CountAgain {
		return logs, nil
	}
	var unread []*accesslog.Log
	// Each look-up holds a lock until its transaction ends, so a transaction has only a few.
	const perTransaction = 32
	for chunk := range slices.Chunk(logs, perTransaction) {
		err := im.Store.ImportFile(ctx, func(tx *db.FileImport) error {
			for _, log := range chunk {
				if log.Version == "" {
					unread = append(unread, log)
					continue
				}
				isRead, err := checkpoint.HasLabel(ctx, tx, objectLabel(counter, log))
				if err != nil {
					return err
				}
				if !isRead {
					unread = append(unread, log)
				}
			}
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	return unread, nil
}

func (im *Importer) countLog(ctx context.Context, counter *accesslog.Counter, log *accesslog.Log, named mentions) (LogResult, error) {
	result := LogResult{File: log.Path}
	err := im.countOnce(ctx, func(tx *db.FileImport, store checkpoint.Store) (err error) {
		result.Stats, err = counter.Count(ctx, log, store, func(batch accesslog.Sums) error {
			for _, demand := range batch.Demand {
				named.add(demand.PoPID, "", demand.TitleID)
			}
			return tx.AddSums(ctx, batch.Demand, batch.WatchThrough)
		})
		if err != nil || log.Version == "" {
			return err
		}
		return checkpoint.SaveLabel(ctx, tx, objectLabel(counter, log))
	})
	return result, err
}

func (im *Importer) listInferred(ctx context.Context, segments []catalog.Segment) error {
	if len(segments) == 0 {
		return nil
	}
	if _, err := im.Store.ImportInferredSegments(ctx, db.Values(segments)); err != nil {
		return fmt.Errorf("the logs are counted, but the files that they name are not listed; import them again: %w", err)
	}
	im.note("%s", accesslog.DescribeInferred(segments))
	return nil
}
