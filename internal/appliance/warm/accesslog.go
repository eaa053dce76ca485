package warm

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"cacheadvisor/internal/appliance/demand"
	"cacheadvisor/internal/appliance/listings"
	"cacheadvisor/internal/appliance/recent"
	"cacheadvisor/internal/appliance/warm/logtail"
	"cacheadvisor/internal/ingest/logline"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/retry"
)

const (
	logPollInterval = 500 * time.Millisecond
	// maxBadLines is how many lines in a row may be unreadable before the operator is told.
	maxBadLines = 10
	// fetchedBytesTTL is how long bytes that passed the gate wait for the log line of the
	// request that caused them.
	fetchedBytesTTL = 10 * time.Minute
	maxFetchedPaths = 100_000
)

// logListings remembers more paths than the gate does, and for longer, because the log has
// every hit as well as every miss.
var logListings = listings.Limits{TTL: 5 * time.Minute, Paths: 250_000}

// Neither error quotes a line, because viewers' addresses must not leave the appliance.
var (
	errUnreadableLog = errors.New("the lines of --access-log are not understood: give their format with --log-format; the filler's own log has the cause")
	errNoCacheStatus = errors.New("--access-log does not tell hits from misses, so all count as misses: add the cache's status to its format")
)

// accessLog turns the cache's log into demand.
type accessLog struct {
	follower *logtail.Follower
	parser   *logline.Parser
	listings *listings.Finder
	tally    demand.Tally
	fetched  fetchedBytes
	badLines int // in a row
}

func openAccessLog(config Config, env environment) (*accessLog, error) {
	parser, err := logline.NewParser(config.LogFormat)
	if err != nil {
		return nil, err
	}
	follower, err := logtail.Open(config.AccessLog, filepath.Join(env.Dir, "access-log.json"))
	if err != nil {
		return nil, fmt.Errorf("--access-log: %w", err)
	}
	return &accessLog{
		follower: follower,
		parser:   parser,
		listings: listings.NewFinder(env.Advisor, logListings, env.Now),
		fetched:  fetchedBytes{now: env.Now, paths: recent.Map[string, pendingBytes]{Limit: maxFetchedPaths}},
	}, nil
}

// followLog reads the log until ctx is done.
func (w *warmer) followLog(ctx context.Context) {
	retry.Every(ctx, logPollInterval, nil, "read the access log", func() error {
		if !w.gate.Serving() {
			return nil // Only the advisor can tell which renditions the lines are about, so they wait for it.
		}
		err := w.log.follower.Poll(ctx, w.countLine)
		if err != nil {
			err = fmt.Errorf("cannot read --access-log: %w", err)
		}
		w.report(followingLog, err)
		return err
	})
}

// TakeDemand implements agent.Front. It also saves the position in the log, so that a
// restart reads again exactly those lines that no report has counted.
func (w *warmer) TakeDemand() (taken []event.Demand) {
	if w.log == nil {
		return nil
	}
	err := w.log.follower.Save(func() { taken = w.log.tally.Take() })
	if err != nil {
		err = fmt.Errorf("cannot record the place in --access-log, so a restart would count requests again: %w", err)
	}
	w.report(savingLog, err)
	return taken
}

// countLine adds one line of the log to the demand.
func (w *warmer) countLine(line string) {
	req, err := w.log.parser.Parse(line)
	if err != nil {
		w.noteBadLine(err)
		return
	}
	if req == nil {
		return // The line is a comment or a header.
	}
	if w.log.badLines > 0 {
		w.log.badLines = 0
		w.report(parsingLog, nil)
	}
	w.metrics.logLines.Inc()
	path, inside := w.cataloguePath(req.Path)
	if !inside || req.Outcome() != logline.Delivered {
		return
	}
	served := demand.Served{
		Path:      path,
		Offset:    req.Offset,
		At:        req.At,
		Viewer:    req.Viewer(),
		Bytes:     req.Bytes,
		MissBytes: w.missBytes(path, req),
		Cause:     event.NotPlanned,
	}
	if owner, _ := w.log.listings.Find(path); owner.Listing != nil {
		served.Rendition = owner.Listing.Rendition
		served.FileOffset = owner.Offset
		if owner.Listing.Plans(owner.Offset) {
			served.Cause = event.NotFilled
		}
	}
	w.log.tally.Add(served)
	// With the gate, noteFetched has already counted these bytes.
	if !w.keyState.wasGated.Load() {
		w.env.Missed(served.MissBytes, w.env.Now())
	}
}

// cataloguePath turns a logged path into the catalogue's spelling. It reports false for one
// that is invalid, or that lies outside the cache's URL.
func (w *warmer) cataloguePath(logged string) (path string, inside bool) {
	clean, err := catalog.CleanPath(logged)
	if err != nil {
		return "", false
	}
	rest, inside := strings.CutPrefix(clean, w.cache.BasePath()+"/")
	return "/" + rest, inside
}

// noteFetched is called by the gate with the bytes that the origin has sent for a viewer.
func (w *warmer) noteFetched(path string, bytes int64) {
	w.env.Missed(bytes, w.env.Now())
	if w.log != nil {
		w.log.fetched.add(path, bytes)
	}
}

func (w *warmer) noteBadLine(err error) {
	w.metrics.badLogLines.Inc()
	w.log.badLines++
	if w.log.badLines == maxBadLines {
		w.env.Logger.Warn("cannot read the lines of the access log", "error", err)
		w.report(parsingLog, errUnreadableLog)
	}
}

// missBytes returns how much of a response came from the origin. Usually the log's cache
// status says so. But the log may have no status, and for a cache that keeps slices the
// status is only that of the first slice. In those cases the bytes that passed the gate for
// the file are used instead.
func (w *warmer) missBytes(path string, req *logline.Request) int64 {
	gated := w.keyState.wasGated.Load()
	if gated && (req.Cache == logline.CacheUnknown || w.shape().Sliced) {
		w.report(tellingHits, nil)
		fetched := w.log.fetched.take(path, req.Bytes)
		if fetched > 0 || req.Cache != logline.CacheMiss {
			return fetched
		}
	}
	if req.Cache == logline.CacheUnknown {
		w.report(tellingHits, errNoCacheStatus)
	}
	if req.Cache == logline.CacheHit {
		w.report(tellingHits, nil)
		return 0
	}
	return req.Bytes
}

// fetchedBytes holds, for each file, the bytes that the origin has sent for viewers
// and that no line of the log has accounted for yet.
type fetchedBytes struct {
	now   func() time.Time
	mu    sync.Mutex
	paths recent.Map[string, pendingBytes]
}

type pendingBytes struct {
	bytes int64
	at    time.Time
}

func (f *fetchedBytes) add(path string, bytes int64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.paths.Put(path, pendingBytes{bytes: f.waiting(path).bytes + bytes, at: f.now()})
}

// take removes up to limit of a file's bytes, and returns how many it removed.
func (f *fetchedBytes) take(path string, limit int64) int64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	waiting := f.waiting(path)
	taken := min(limit, waiting.bytes)
	if taken > 0 {
		waiting.bytes -= taken
		f.paths.Put(path, waiting)
	}
	return taken
}

func (f *fetchedBytes) waiting(path string) pendingBytes {
	last, _ := f.paths.Get(path)
	if f.now().Sub(last.at) > fetchedBytesTTL {
		return pendingBytes{}
	}
	return last
}
