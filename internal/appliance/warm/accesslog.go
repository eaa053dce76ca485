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
	// fetchMemory is how long fetched bytes wait for the line of the request that caused them.
	fetchMemory     = 10 * time.Minute
	maxFetchedPaths = 100_000
)

// logListings remembers more than a miss needs, and for longer: the log has every hit too.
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
	owners   *listings.Finder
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
		owners:   listings.NewFinder(env.Advisor, logListings, env.Now),
		fetched:  fetchedBytes{now: env.Now, paths: recent.Map[string, fetch]{Limit: maxFetchedPaths}},
	}, nil
}

// followLog reads the log until ctx is done.
func (w *warmer) followLog(ctx context.Context) {
	retry.Every(ctx, logPollInterval, nil, "read the access log", func() error {
		if !w.gate.Serving() {
			return nil // The lines wait for the advisor, which knows whose files they are about.
		}
		err := w.log.follower.Poll(ctx, w.countLine)
		if err != nil {
			err = fmt.Errorf("cannot read --access-log: %w", err)
		}
		w.report(followingLog, err)
		return err
	})
}

// TakeDemand implements agent.Front. The place in the log is saved with it, so that
// a restart reads again just those lines that were in no report.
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

func (w *warmer) countLine(line string) {
	req, err := w.log.parser.Parse(line)
	if err != nil {
		w.noteBadLine(err)
		return
	}
	if req == nil {
		return
	}
	if w.log.badLines > 0 {
		w.log.badLines = 0
		w.report(parsingLog, nil)
	}
	w.metrics.logLines.Inc()
	path, err := catalog.CleanPath(req.Path)
	path, inside := strings.CutPrefix(path, w.cache.BasePath()+"/")
	if req.Outcome() != logline.Delivered || err != nil || !inside {
		return
	}
	path = strings.Clone("/" + path)

	served := demand.Served{
		Path:      path,
		Offset:    req.Offset,
		At:        req.At,
		Viewer:    req.Viewer(),
		Bytes:     req.Bytes,
		MissBytes: w.missBytes(path, req),
		Cause:     event.NotPlanned,
	}
	if owner, _ := w.log.owners.Find(path); owner.Listing != nil {
		served.Rendition = owner.Listing.Rendition
		served.FileOffset = owner.Offset
		served.FileOffset = owner.Offset
		if owner.Listing.Plans(owner.Offset) {
			served.Cause = event.NotFilled
		}
	}
	w.log.tally.Add(served)
	if !w.shapes.wasGated.Load() {
		w.env.Missed(served.MissBytes, w.env.Now())
	}
}

// noteFetched takes the gate's word of bytes that the origin has sent for a viewer.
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

// missBytes returns how much of a response came from the origin. The log's status
// tells, unless the log has none, or the cache keeps slices and the status is only
// that of the first. The bytes that passed the gate for that file then tell instead.
func (w *warmer) missBytes(path string, req *logline.Request) int64 {
	gated := w.shapes.wasGated.Load()
	if gated && (req.Cache == logline.CacheUnknown || w.shape().Sliced) {
		w.report(tellingHits, nil)
		if fetched := w.log.fetched.take(path, req.Bytes); fetched > 0 || req.Cache != logline.CacheMiss {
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
	paths recent.Map[string, fetch]
}

type fetch struct {
	bytes int64
	at    time.Time
}

func (f *fetchedBytes) add(path string, bytes int64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.paths.Put(path, fetch{bytes: f.waiting(path).bytes + bytes, at: f.now()})
}

// take accounts for up to most of a file's bytes, and returns how many.
func (f *fetchedBytes) take(path string, most int64) int64 {
	f.mu.Lock()
	defer f.mu.Unlock()
	waiting := f.waiting(path)
	taken := min(most, waiting.bytes)
	if taken > 0 {
		waiting.bytes -= taken
		f.paths.Put(path, waiting)
	}
	return taken
}

func (f *fetchedBytes) waiting(path string) fetch {
	last, _ := f.paths.Get(path)
	if f.now().Sub(last.at) > fetchMemory {
		return fetch{}
	}
	return last
}
