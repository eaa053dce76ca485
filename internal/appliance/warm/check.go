package warm

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"cacheadvisor/internal/appliance/warm/cacheclient"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/retry"
	"cacheadvisor/internal/shared/window"
)

// tick is how often the clock is read. Sleeping until the check is due would
// miss a change of the PoP's time zone, or of the clock.
const tick = time.Second

type lostFunc = func(id catalog.RenditionID, cause string)

// Watch implements fill.Holder. It makes a full check at start, since the cache may have
// restarted too, and then once a day. In between it makes spot checks.
func (w *warmer) Watch(ctx context.Context, lost lostFunc) {
	var lastFull, lastAny time.Time
	retry.Every(ctx, tick, nil, "check the cache", func() error {
		now := w.env.Now()
		full := lastFull.IsZero() || !now.Before(nextCheck(lastFull, w.config.CheckAt, w.env.Timezone()))
		interval := w.config.SpotCheckInterval
		spotCheckDue := interval > 0 && now.Sub(lastAny) >= interval
		if !full && !spotCheckDue {
			return nil
		}
		if err := w.check(ctx, full, lost); err != nil {
			w.report(checking, fmt.Errorf("cannot check the cache: %w", err))
			return err
		}
		w.report(checking, nil)
		lastAny = now
		if !full {
			return nil
		}
		lastFull = now
		w.metrics.lastCheck.Set(float64(w.env.Now().Unix()))
		return w.gate.Prune(ctx)
	})
}

// nextCheck is the first time after last at which the zone's clocks show the given minute.
func nextCheck(last time.Time, minute int, timezone string) time.Time {
	zone, err := time.LoadLocation(timezone)
	if err != nil {
		zone = time.UTC
	}
	year, month, day := last.In(zone).Date()
	if today := window.At(year, month, day, minute, zone); today.After(last) {
		return today
	}
	return window.At(year, month, day+1, minute, zone)
}

// check finds the warmed files that the cache has dropped, and tells the engine and the
// operator. The problem that it reports stands until a full check finds nothing gone.
func (w *warmer) check(ctx context.Context, full bool, lost lostFunc) error {
	var files, renditions atomic.Int64
	held := 0
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(parallelRequests)
	for _, holding := range w.Holdings() {
		held += holding.Files
		group.Go(func() error {
			gone, err := w.findGone(groupCtx, holding.ID, full)
			if err != nil || len(gone) == 0 {
				return err
			}
			purging := w.purging.Load() > 0 // A purge may have removed the files, which is no fault of the cache.
			n, err := w.forget(holding.ID, gone)
			if n > 0 {
				lost(holding.ID, fmt.Sprintf("the cache dropped %d of its %d files", n, holding.FileCount))
			}
			if n > 0 && !purging {
				files.Add(int64(n))
				renditions.Add(1)
			}
			return err
		})
	}
	err := group.Wait()
	if n := files.Load(); n > 0 {
		const advice = "check its size, how long it keeps unused files (nginx's inactive), and the origin's max-age"
		w.metrics.dropped.Add(float64(n))
		w.env.Logger.Warn("the cache is dropping warmed files: "+advice, "dropped", n, "warmed", held, "renditions", renditions.Load())
		w.report(keeping, fmt.Errorf("the cache dropped %d of %d warmed files: %s", n, held, advice))
	} else if full && err == nil {
		w.report(keeping, nil)
	}
	return err
}

// findGone returns the paths of a rendition's files that the cache has dropped. A spot
// check probes one file at random, and looks at the others only if that one is gone.
func (w *warmer) findGone(ctx context.Context, id catalog.RenditionID, full bool) (gone []string, err error) {
	files, err := w.files(id)
	if err != nil || len(files) == 0 {
		return nil, err
	}
	sample := rand.N(len(files))
	files[0], files[sample] = files[sample], files[0]
	for i, f := range files {
		found, err := w.probeFile(ctx, f.path, f.size)
		if err != nil {
			return nil, err
		}
		w.metrics.checked.Inc()
		switch {
		case found.Fetched:
			// This cache fetches a file when it is probed, so every further miss would be a fetch
			// outside the window and the rate. Report the rest as gone. The next fill will skip
			// those that are hits.
			for _, unchecked := range files[i:] {
				gone = append(gone, unchecked.path)
			}
			return gone, nil
		case found.Status != cacheclient.Hit:
			gone = append(gone, f.path)
		case i == 0 && !full:
			return nil, nil
		}
	}
	return gone, nil
}
