package nightcache

import (
	"context"
	"sync/atomic"

	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/sqlstore"
)

// addSummaries gives the planner the summary of each day, and makes those that are stale.
func (o *opener) addSummaries(ctx context.Context) (err error) {
	o.days, err = o.store.PackedDays(ctx, o.from, o.Day)
	if err != nil {
		return err
	}
	// The names are read after the days, so they include every name that those days use.
	stored, err := o.store.Names(ctx)
	if err != nil {
		return err
	}
	names := make([]planning.Name, len(stored))
	for i, name := range stored {
		names[i] = planning.Name(name)
	}
	o.stored = o.Planner.Stored(names)
	o.releases = o.stored.ReleasesDigests()

	totals, err := o.currentTotals(ctx, o.store, o.days)
	if err != nil {
		return err
	}
	var made atomic.Int64
	err = inParallel(ctx, len(o.days), func(ctx context.Context, i int) (err error) {
		if totals[i] != nil {
			return nil
		}
		totals[i], err = o.summarizeOnce(ctx, o.days[i], &made)
		return err
	})
	if err != nil {
		return err
	}
	o.work.Summaries = int(made.Load())
	for i, d := range o.days {
		err := o.stored.Add(d.Day, totals[i], func(popID string, views int64) { o.Logged(popID, d.Day, views) })
		if err != nil {
			return err
		}
	}
	return nil
}

// summaryStamp covers all that a day's summary depends on.
func (o *opener) summaryStamp(d sqlstore.PackedDay) uint64 {
	return stampOf(format, uint64(d.Day), uint64(d.Digest), o.stored.NamesDigest(d.Names), o.releases[d.Day])
}

// currentTotals returns the stored totals of some days, which are in order. It has
// nil for a day whose summary is missing or stale.
func (o *opener) currentTotals(ctx context.Context, store sqlstore.Store, days []sqlstore.PackedDay) ([][]byte, error) {
	if len(days) == 0 {
		return nil, nil
	}
	summaries, err := store.Summaries(ctx, days[0].Day, days[len(days)-1].Day+1)
	if err != nil {
		return nil, err
	}
	byStamp := map[uint64][]byte{}
	for _, s := range summaries {
		byStamp[uint64(s.Stamp)] = s.Packed
	}
	totals := make([][]byte, len(days))
	for i, d := range days {
		totals[i] = byStamp[o.summaryStamp(d)]
	}
	return totals, nil
}

// summarizeOnce returns the totals of a day whose summary was stale. It makes the summary,
// and counts it in made, unless another advisor has done so by the time the lock is held.
func (o *opener) summarizeOnce(ctx context.Context, day sqlstore.PackedDay, made *atomic.Int64) (totals []byte, err error) {
	err = o.store.Exclusively(ctx, "cacheadvisor summary of "+day.Day.String(), func(tx sqlstore.Store) error {
		found, err := o.currentTotals(ctx, tx, []sqlstore.PackedDay{day})
		if err != nil {
			return err
		}
		totals = found[0]
		if totals == nil {
			made.Add(1)
			totals, err = o.summarize(ctx, tx, day.Day)
		}
		return err
	})
	return totals, err
}

// summarize makes and stores a day's summary, and returns its totals.
func (o *opener) summarize(ctx context.Context, tx sqlstore.Store, day catalog.Day) ([]byte, error) {
	packs, described, err := tx.DayPacks(ctx, day)
	if err != nil {
		return nil, err
	}
	summary, err := o.stored.Summarize(day, packs)
	if err != nil {
		return nil, err
	}
	// The stamp is of the packs just read, which may be newer than those that the night began with.
	stored := sqlstore.Summary{Day: day, Stamp: int64(o.summaryStamp(described)), Packed: summary.Totals}
	return summary.Totals, tx.SaveSummary(ctx, stored, summary.Regions)
}
