package accesslog

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"cacheadvisor/internal/ingest/checkpoint"
	"cacheadvisor/internal/shared/catalog"
)

// maxBatch bounds the sums held in memory.
const maxBatch = 50_000

// Counter turns logs into demand by the minute.
type Counter struct {
	Options Options
	Mapper  *Mapper
	Fleet   []string // the PoPs' ids
}

// defaultPoP is for requests whose PoP neither the options nor the log name.
// It is empty if that could be any of several.
func (c *Counter) defaultPoP() string {
	switch len(c.Fleet) {
	case 0:
		return "default"
	case 1:
		return c.Fleet[0]
	}
	return ""
}

// hit is what a line adds. Its key is nil if that is nothing.
type hit struct {
	slot
	bytes int64
}

type slot struct {
	pop    string
	key    *catalog.RenditionKey
	minute int64
}

// Count passes to add, in batches, the demand in a log that book does not know of,
// with each request as one view. After an error the caller must undo what it added.
func (c Counter) Count(ctx context.Context, name string, r io.Reader, book checkpoint.Book, add func([]catalog.Demand) error) (Stats, error) {
	t := &tally{Counter: c, add: add, places: map[slot]int{}}
	if err := t.read(ctx, name, r, book); err != nil {
		return t.stats, fmt.Errorf("%s: %w", name, err)
	}
	return t.stats, nil
}

type tally struct {
	Counter
	stats  Stats
	add    func([]catalog.Demand) error
	batch  []catalog.Demand
	places map[slot]int // in batch
}

func (t *tally) read(ctx context.Context, name string, r io.Reader, book checkpoint.Book) error {
	// Every readable line is entered, demand or not, so that a file stays the
	// same file when the catalogue changes.
	filter := checkpoint.NewFilter(book, name, t.count)
	var text []byte
	err := scan(r, t.Options, &t.stats, func(req *Request, line []byte) error {
		h, err := t.hitOf(req)
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		text = append(append(append(text[:0], h.pop...), 0), line...)
		return filter.Add(ctx, text, h)
	})
	if err != nil {
		return err
	}
	if err := filter.Close(ctx); err != nil {
		return err
	}
	if !t.Options.AllowUnmapped {
		if err := t.stats.checkMapped(); err != nil {
			return err
		}
	}
	return t.flush()
}

func (t *tally) hitOf(req *Request) (h hit, err error) {
	pop := cmp.Or(t.Options.PoP, req.PoP, t.defaultPoP())
	if pop == "" {
		return h, fmt.Errorf("line %d does not say which PoP served it: name one with --pop", req.Line)
	}
	if h.pop = pop; !t.stats.admit(req) {
		return h, nil
	}
	if h.pop, err = catalog.CleanID(pop); err == nil {
		h.key, err = t.Mapper.key(req)
	}
	switch {
	case errors.Is(err, errTooManyFiles):
		return h, err
	case err != nil:
		t.stats.Unmapped.add(req.Line, []byte(req.Path), err)
	default:
		t.stats.CountedBefore++ // until the filter passes it on
		h.minute, h.bytes = req.At.Unix()/60, req.Bytes
	}
	return h, nil
}

func (t *tally) count(h hit) error {
	if h.key == nil {
		return nil
	}
	t.stats.CountedBefore--
	t.stats.Requests++
	t.stats.Bytes += h.bytes
	place, ok := t.places[h.slot]
	if !ok {
		place, t.places[h.slot] = len(t.batch), len(t.batch)
		watched := catalog.Watched{PoPID: h.pop, TitleID: h.key.TitleID, EpisodeID: h.key.EpisodeID}
		// The bitrate of an audio track says nothing of the picture's.
		if h.key.Kind == catalog.Video {
			watched.BitrateKbps = h.key.BitrateKbps
		}
		t.batch = append(t.batch, catalog.Demand{Watched: watched, At: time.Unix(h.minute*60, 0).UTC()})
	}
	t.batch[place].Views++
	t.batch[place].Bytes += h.bytes
	if len(t.batch) < maxBatch {
		return nil
	}
	return t.flush()
}

func (t *tally) flush() error {
	err := t.add(t.batch)
	t.batch = t.batch[:0]
	clear(t.places)
	return err
}
