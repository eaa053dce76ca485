package refill

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"cacheadvisor/internal/appliance/live"
	"cacheadvisor/internal/appliance/refill/decide"
	"cacheadvisor/internal/shared/retry"
)

// recovery takes a stream through one outage. While it runs, it alone asks
// upstream whether it is back, however many viewers are held.
type recovery struct {
	*stream
	up    live.Upstream
	since time.Time

	// declared is set by a second failure in a row. One alone is not an outage.
	declared bool
	// lastFailed is the URI of the segment on which upstream last failed. If upstream then
	// serves the playlist but fails on that segment again, only the segment is broken, and it
	// is skipped.
	lastFailed string
	fetched    int
	skipped    []segment
}

func (r *recovery) run(ctx context.Context) {
	for {
		list := r.awaitPlaylist(ctx)
		if list == nil || !r.declared || list.ended || r.refill(ctx, list) {
			break
		}
	}
	r.mu.Lock()
	r.enter(flowing)
	r.mu.Unlock()
	if r.declared {
		slog.Info("live outage over", "playlist", r.path, "after", time.Since(r.since).Round(time.Millisecond),
			"fetched", r.fetched, "skipped", len(r.skipped))
	}
	r.backfill(ctx)
}

// wanted reports whether anyone may still be waiting for the stream.
func (r *recovery) wanted() bool { return r.idle() < r.refiller.config.Hold+time.Minute }

// awaitPlaylist returns upstream's playlist once there is one. It returns nil
// if there is nothing to refill; viewers then get upstream's own answer.
func (r *recovery) awaitPlaylist(ctx context.Context) *playlist {
	for r.wanted() && retry.Sleep(ctx, retryInterval) {
		text, err := r.up.Playlist(ctx, r.path)
		if err == nil {
			r.mu.Lock()
			defer r.mu.Unlock()
			return r.parse(text)
		}
		if !errors.Is(err, live.ErrOutage) {
			return nil
		}
		if !r.declared {
			r.declared = true
			slog.Warn("live outage: holding viewers", "playlist", r.path, "error", err)
		}
	}
	return nil
}

// refill decides each missed segment, oldest first, and lets viewers have each
// fetched one as it arrives. It reports false if upstream went away again.
func (r *recovery) refill(ctx context.Context, list *playlist) bool {
	missed, state := r.assess(list)
	for _, seg := range missed {
		if r.refiller.policy(state) == decide.Skip {
			r.skip(seg)
			state = state.Skipped()
			continue
		}
		took, err := r.fetch(ctx, r.up, seg)
		if errors.Is(err, live.ErrOutage) && r.lastFailed != seg.uri {
			r.lastFailed = seg.uri
			return false
		}
		if err != nil {
			r.skip(seg) // A gap serves the viewer better than an error.
			state = state.Skipped()
			continue
		}
		r.fetched++
		state = state.Fetched(took)
		r.mu.Lock()
		r.settle(seg.sequence)
		r.enter(refilling)
		r.mu.Unlock()
	}
	return true
}

// assess returns the segments that were missed, and the state in which the first of them is
// decided.
func (r *recovery) assess(list *playlist) ([]segment, decide.State) {
	r.mu.Lock()
	defer r.mu.Unlock()
	_, missed := list.split(r.settled)
	if len(missed) == 0 {
		return nil, decide.State{}
	}
	length := totalDuration(missed)
	mean := length / time.Duration(len(missed))
	state := decide.Recovered(time.Since(r.since), time.Since(r.settledAt), mean, len(missed), r.speed)
	// Segments that have left upstream's window are lost, and not waited for.
	state.Lag = min(max(state.Lag, length-mean), length)
	return missed, state
}

func (r *recovery) skip(seg segment) {
	r.skipped = append(r.skipped, seg)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.settled = seg.sequence
	r.gaps[seg.sequence] = &gap{uri: seg.uri}
}

// backfill fetches the skipped segments for viewers who rewind. Before each one it waits
// for a segment's length, or for as long as the last fetch took if that is longer. That
// leaves most of the link to the live edge.
func (r *recovery) backfill(ctx context.Context) {
	var took time.Duration
	for queue := r.skipped; len(queue) > 0 && r.wanted(); {
		seg := queue[0]
		if !retry.Sleep(ctx, max(seg.duration, took, retryInterval)) {
			return
		}
		var err error
		took, err = r.fetch(ctx, r.up, seg)
		queue = queue[1:]
		if listed := r.noteBackfill(seg, err); listed && errors.Is(err, live.ErrOutage) {
			queue = append(queue, seg)
		}
	}
}

// noteBackfill schedules the reopening of a gap whose segment has been fetched,
// and reports whether the playlist still lists the gap.
func (r *recovery) noteBackfill(seg segment, err error) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	g := r.gaps[seg.sequence]
	reopenAfter := r.refiller.config.ReopenAfter
	if err != nil {
		slog.Debug("skipped segment is still missing", "playlist", r.path, "segment", seg.sequence, "error", err)
	} else if g != nil && reopenAfter > 0 {
		g.reopenAt = time.Now().Add(reopenAfter)
	}
	return g != nil
}
