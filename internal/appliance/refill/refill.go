// Package refill carries the viewers of a live stream through an upstream outage. It holds
// their requests while upstream is down, and then decides which of the missed segments they
// wait for and which they skip. Start at [Refiller.Playlist].
//
// Suppose that the origin goes down after segment 100, and is back when segment 104 is out.
//
//  1. A viewer's request for the playlist fails. The stream (stream.go) enters the holding
//     phase, in which requests wait. They would otherwise get errors, on which players give
//     up.
//  2. One recovery (recovery.go) polls the origin on behalf of all viewers, until it gets a
//     playlist again.
//  3. The policy (package decide) chooses to fetch or to skip each of the segments 101 to
//  104. Viewers get the playlist as far as it has been decided, with the skipped
//     segments marked as gaps (playlist.go).
//  4. The stream flows again. The skipped segments are fetched slowly, for viewers who
//     rewind.
package refill

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"cacheadvisor/internal/appliance/live"
	"cacheadvisor/internal/appliance/refill/decide"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/retry"
)

// Config holds the settings of a Refiller.
type Config struct {
	// Policy is one of the names in package decide.
	Policy string
	// Threshold is the longest outage that the threshold policy refills. That
	// policy also stands in for a model that is missing or bad.
	Threshold time.Duration
	// Weights steer the DQN.
	Weights decide.Weights
	// Model is the path of a model file. Empty means the shipped model.
	Model string
	// Hold is the longest that a request waits for upstream to return.
	Hold time.Duration
	// ReopenAfter is how long a skipped segment stays marked as a gap, once it
	// has been fetched after all. Zero leaves the mark for good.
	ReopenAfter time.Duration
}

// DefaultConfig returns the settings of an appliance that is given none.
func DefaultConfig() Config {
	return Config{
		Policy: decide.Default, Threshold: decide.DefaultThreshold, Weights: decide.DefaultWeights,
		Hold: 45 * time.Second, ReopenAfter: time.Minute,
	}
}

const (
	// retryInterval is short and fixed, since each moment between upstream's
	// return and the next try is a stall for every viewer.
	retryInterval = 250 * time.Millisecond
	// forgetAfter is how long a stream is remembered without a request.
	forgetAfter = 10 * time.Minute
)

// Refiller implements live.Refiller.
type Refiller struct {
	config Config
	policy decide.Policy
	// needsSpeed is set if the policy needs the speed of the link.
	needsSpeed bool

	background context.Context // a recovery outlives the request that starts it
	stop       context.CancelFunc
	workers    sync.WaitGroup

	mu      sync.Mutex
	streams map[string]*stream
}

// New returns a Refiller, which must be closed.
func New(config Config) (*Refiller, error) {
	if config.Hold <= 0 || config.Threshold < 0 || config.ReopenAfter < 0 {
		return nil, errors.New("refill: the hold must be above zero, and no other time below it")
	}
	r := &Refiller{config: config, streams: map[string]*stream{}, policy: decide.Threshold(config.Threshold)}
	switch config.Policy {
	case decide.FullFetchName:
		r.policy = decide.FullFetch
	case decide.SkipToLiveName:
		r.policy = decide.SkipToLive
	case decide.ThresholdName:
	case decide.DQNName:
		if model, err := decide.LoadModel(config.Model); err != nil {
			slog.Warn("refill falls back to the threshold policy", "threshold", config.Threshold, "error", err)
		} else {
			r.policy = model.Policy(config.Weights, r.policy)
			r.needsSpeed = true
		}
	default:
		return nil, fmt.Errorf("unknown refill policy %q: choose from %s, %s, %s and %s", config.Policy,
			decide.FullFetchName, decide.SkipToLiveName, decide.ThresholdName, decide.DQNName)
	}
	r.background, r.stop = context.WithCancel(context.Background())
	return r, nil
}

// Close releases held requests, ends all fetching in the background, and waits
// for it to stop. It may be called more than once.
func (r *Refiller) Close() {
	r.mu.Lock()
	r.stop()
	r.mu.Unlock()
	r.workers.Wait()
}

// spawn runs work in the background, unless the Refiller is closed.
func (r *Refiller) spawn(work func(context.Context)) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.background.Err() == nil {
		r.workers.Go(func() { work(r.background) })
	}
}

// Playlist implements live.Refiller.
func (r *Refiller) Playlist(ctx context.Context, _ protocol.LiveEvent, path string, up live.Upstream) ([]byte, error) {
	deadline := time.Now().Add(r.config.Hold)
	for {
		s := r.find(path)
		if s != nil {
			if err := s.awaitUpstream(ctx, deadline); err != nil {
				return nil, err
			}
		}
		asked := time.Now()
		text, err := up.Playlist(ctx, path)
		switch {
		case err == nil:
			if view, ok := r.view(path, text, up); ok {
				return view, nil
			}
		case !errors.Is(err, live.ErrOutage) || ctx.Err() != nil:
			return nil, err
		case s != nil:
			s.fail(asked, up)
		default:
			// Nobody here was watching, so there is nothing to refill.
			if !r.pause(ctx, deadline) {
				return nil, err
			}
		}
	}
}

// Hold implements live.Refiller.
func (r *Refiller) Hold(ctx context.Context, _ protocol.LiveEvent, _ string, attempt func() error) error {
	deadline := time.Now().Add(r.config.Hold)
	for {
		if err := attempt(); !errors.Is(err, live.ErrOutage) || !r.pause(ctx, deadline) {
			return err
		}
	}
}

// pause waits for the next attempt, and reports false if there is no time for one. All
// attempts fall on the same ticks of the clock, so that the edge merges those of all held
// requests into one fetch.
func (r *Refiller) pause(ctx context.Context, deadline time.Time) bool {
	next := time.Now().Truncate(retryInterval).Add(retryInterval)
	return next.Before(deadline) && r.background.Err() == nil && retry.Sleep(ctx, time.Until(next))
}

func (r *Refiller) find(path string) *stream {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.streams[path]
}

// view turns upstream's playlist into the viewer's. It reports false if the
// viewer has to wait. Only a media playlist that upstream has served gets a
// stream, so requests for made-up paths cost no memory.
func (r *Refiller) view(path string, text []byte, up live.Upstream) ([]byte, bool) {
	s := r.find(path)
	if s == nil {
		if list := parsePlaylist(text); list == nil || list.ended {
			return text, true
		}
		s = r.open(path)
	}
	return s.view(text, up)
}

// open returns the stream of a playlist, and creates it if need be. It also forgets the
// streams that have been idle for long.
func (r *Refiller) open(path string) *stream {
	r.mu.Lock()
	defer r.mu.Unlock()
	for other, s := range r.streams {
		if s.idle() > forgetAfter {
			delete(r.streams, other)
		}
	}
	if r.streams[path] == nil {
		r.streams[path] = newStream(r, path)
	}
	return r.streams[path]
}
