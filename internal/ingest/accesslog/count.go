package accesslog

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"strings"
	"time"

	"cacheadvisor/internal/ingest/checkpoint"
	"cacheadvisor/internal/ingest/layout"
	"cacheadvisor/internal/ingest/logline"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/plays"
)

const (
	// maxProbeBytes is the largest answer that may be to a health check.
	maxProbeBytes = 64 << 10
	// minProbePause tells a health check of a video file from a player that retries at once.
	minProbePause = 2 * time.Second
	// maxProbes bounds the small requests that are remembered.
	maxProbes = 4096
)

// Counter turns logs into demand by the minute. One Counter must count all the
// logs of a command, because a play may go on from one file into the next.
type Counter struct {
	Options Options
	Mapper  *Mapper
	Fleet   []string // the PoPs' ids
	Trace   *Trace   // if set, it gets every request that is counted

	pops map[string]*pop // by the id as written
}

// pop is a PoP whose requests are being counted.
type pop struct {
	id    string
	err   error // why the id is not valid
	plays plays.Counter
	// renditionPlays counts a play for each rendition that a viewer uses. Only a Trace needs it.
	renditionPlays plays.Counter
}

// Count sums up the lines of a log that store's checkpoints do not cover, and passes the
// sums to add in batches. add must not keep a batch. After an error the caller must undo what it has added.
func (c *Counter) Count(ctx context.Context, log *Log, store checkpoint.Store, add func(Sums) error) (Stats, error) {
	t := &tally{
		Counter: c, log: log, add: add, seed: maphash.MakeSeed(),
		demandAt: map[demandKey]int{}, watchAt: map[watchKey]int{}, probes: map[uint64]time.Time{},
	}
	if err := t.read(ctx, store); err != nil {
		return t.stats, fmt.Errorf("%s: %w", log.Name(), err)
	}
	for _, sample := range t.stats.Unreadable.Samples {
		c.Options.Reading.Notef("%s: unreadable %v", log.Name(), sample)
	}
	for _, sample := range t.stats.Unmapped.Samples {
		c.Options.Reading.Notef("%s: unmapped %v", log.Name(), sample)
	}
	if t.stats.lacksStatus {
		c.Options.Reading.Notef("%s has no status, so every line counts as a success", log.Name())
	}
	return t.stats, nil
}

// PoPOf returns the PoP for those of a log's requests that name none. It is empty
// if that could be any of several.
func (c *Counter) PoPOf(log *Log) string { return c.popID(log, "") }

func (c *Counter) popID(log *Log, logged string) string {
	if id := cmp.Or(log.PoP, c.Options.PoP, logged); id != "" {
		return id
	}
	switch len(c.Fleet) {
	case 0:
		return "default"
	case 1:
		return c.Fleet[0]
	}
	return ""
}

func (c *Counter) popNamed(id string) *pop {
	p := c.pops[id]
	if p != nil {
		return p
	}
	if c.pops == nil {
		c.pops = map[string]*pop{}
	}
	id = strings.Clone(id)
	p = &pop{}
	p.id, p.err = catalog.CleanID(id)
	c.pops[id] = p
	return p
}

// tally is the state of Count while it reads one log.
type tally struct {
	*Counter
	log   *Log
	stats Stats

	filter *checkpoint.Filter[mapped] // calls count with the lines that are new
	record []byte                     // what the filter knows the current line by: its PoP, a NUL and its text

	add      func(Sums) error
	sums     Sums
	demandAt map[demandKey]int // indexes of sums.Demand
	watchAt  map[watchKey]int  // indexes of sums.WatchThrough

	seed   maphash.Seed
	probes map[uint64]time.Time // when each client last asked for each small file
}

// mapped is a request for a file of some title. Its file is nil for any other line.
type mapped struct {
	pop       *pop
	file      *file
	path      string
	at        time.Time
	offset    int64
	bytes     int64
	leastSize int64
	cache     logline.CacheStatus

	startsPlay, startsRendition bool
}

func (t *tally) read(ctx context.Context, store checkpoint.Store) error {
	t.filter = checkpoint.NewFilter(store, t.log.Name(), t.count)
	err := t.log.scanAhead(ctx, t.Options, &t.stats, func(batch []line) error {
		t.Mapper.preload(batch)
		for i := range batch {
			if err := t.addLine(ctx, &batch[i]); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return err
	}
	if err := t.filter.Close(ctx); err != nil {
		return err
	}
	if !t.Options.AllowUnmapped {
		if err := t.stats.checkMapped(); err != nil {
			return err
		}
	}
	return t.flush()
}

// addLine passes every readable line to the filter, demand or not, so that a file stays
// the same file when the catalogue changes.
func (t *tally) addLine(ctx context.Context, l *line) error {
	popID := t.popID(t.log, l.PoP)
	if popID == "" {
		return fmt.Errorf("line %d does not say which PoP served it: name one with --pop", l.number)
	}
	t.record = append(t.record[:0], popID...)
	t.record = append(t.record, 0)
	t.record = append(t.record, l.text...)
	if !t.stats.admit(&l.Request, t.Options.Hosts) {
		return t.filter.AddRoutine(ctx, t.record, mapped{})
	}
	req := t.mapLine(l, t.popNamed(popID))
	if t.mayBeProbe(&l.Request) {
		return t.filter.AddRoutine(ctx, t.record, req)
	}
	return t.filter.Add(ctx, t.record, req)
}

// mayBeProbe reports whether a request may be a health check, which other servers' logs
// would have too. That is a small file which is not content, or which one client keeps asking for.
func (t *tally) mayBeProbe(req *logline.Request) bool {
	if req.Bytes > maxProbeBytes {
		return false
	}
	hash := maphash.Comparable(t.seed, [2]string{req.Client, req.Path})
	last, isRepeat := t.probes[hash]
	if len(t.probes) == maxProbes {
		clear(t.probes)
	}
	t.probes[hash] = req.At
	isRetry := req.At.Sub(last) < minProbePause && layout.StartsPlayback(req.Path)
	return isRepeat && !isRetry || !layout.IsContent(req.Path, req.Bytes)
}

// mapLine finds a request's file, and whether it starts a play. Lines that were
// counted before come here too. Otherwise, when a log is imported again after it
// has grown, every play that was under way at its old end would start again.
func (t *tally) mapLine(l *line, at *pop) mapped {
	f, cleanPath, err := t.Mapper.find(l.Path, l.Bytes)
	err = cmp.Or(err, at.err)
	if errors.Is(err, errUnrelated) {
		t.stats.Unrelated++
		return mapped{}
	}
	if err != nil {
		t.stats.Unmapped.add(l.number, l.Path, err)
		return mapped{}
	}
	t.stats.CountedBefore++ // count takes this back if the line is new.
	if t.Mapper.inferred != nil {
		t.Mapper.inferred.markRequested(f)
	}
	req := mapped{
		pop: at, file: f, path: cleanPath, at: l.At,
		offset: l.Offset, bytes: l.Bytes, leastSize: leastSize(&l.Request), cache: l.Cache,
	}
	key := &f.rendition.key
	play := plays.Request{
		Viewer: l.Client, Agent: l.Agent, TitleID: key.TitleID, EpisodeID: key.EpisodeID,
		Path: cleanPath, Offset: l.Offset, At: l.At,
	}
	req.startsPlay = f.startsPlayback && at.plays.Starts(play)
	if t.Trace != nil {
		play.Rendition = f.rendition.number
		req.startsRendition = at.renditionPlays.Starts(play)
	}
	return req
}
