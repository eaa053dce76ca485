package accesslog

import (
	"cmp"
	"context"

	"cacheadvisor/internal/ingest/logline"
)

const (
	linesPerBatch = 512
	batchesAhead  = 8
	// bytesPerBatch bounds the memory of a log whose lines are very long.
	bytesPerBatch = 1 << 20
)

type parsedLine struct {
	request logline.Request
	number  int
	text    string
}

// scanAhead is scan with the reading and parsing on a goroutine of their own, since
// they take about as long as what visit does with the lines. visit must leave alone
// the counts that scan keeps, which are Lines and Unreadable.
func (l *Log) scanAhead(ctx context.Context, o Options, stats *Stats, visit func(line) error) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	full := make(chan []parsedLine, batchesAhead)
	empty := make(chan []parsedLine, batchesAhead)
	for range batchesAhead {
		empty <- nil
	}

	var scanErr error
	go func() {
		defer close(full)
		batch := <-empty
		bytes := 0
		scanErr = l.scan(ctx, o, stats, func(next line) error {
			batch = append(batch, parsedLine{*next.Request, next.number, next.text})
			bytes += len(next.text)
			if len(batch) < linesPerBatch && bytes < bytesPerBatch {
				return nil
			}
			full <- batch
			batch = <-empty
			bytes = 0
			return ctx.Err()
		})
		full <- batch
	}()

	var visitErr error
	for batch := range full {
		for i := 0; i < len(batch) && visitErr == nil; i++ {
			visitErr = visit(line{&batch[i].request, batch[i].number, batch[i].text})
		}
		if visitErr != nil {
			stop()
		}
		empty <- batch[:0]
	}
	return cmp.Or(visitErr, scanErr, ctx.Err())
}
