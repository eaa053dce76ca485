// Package nightcache keeps in Postgres what earlier nights have worked out, so that
// a night costs what has changed and not what has ever happened. It has three layers:
//
//   - A pack is one PoP's day of view_daily, in one small value. It does not depend
//     on the catalogue. A PoP's recent packs are all the state that planning it needs.
//   - A summary is one day of the whole fleet: each PoP's total and openings, and the
//     views of each region.
//   - A model is fitted every 7 to 28 days, on the summaries and a sample of the packs.
//
// # One case
//
// On Tuesday night, the only days of view_daily that have changed are Monday's. Open
// packs those rows, summarizes Monday, and finds that the stored model still holds.
// Each PoP is then planned from its own packs. No other row of view_daily is read.
//
// On Wednesday, an operator corrects one PoP's views of three weeks ago. A trigger
// gives that PoP's day a new version, so the next night packs it again. That changes
// the stamp that the day's summary should have, so the day is summarized again. If the
// model had learned from that day, its stamp no longer matches either, and it is
// refitted. The plan is the one that a night would compute from nothing.
//
// # Why nothing stale survives a race
//
// Nobody has to remember to invalidate anything. Each value is stored with a stamp of
// its inputs, and a reader compares that with the stamp of the inputs as they are now.
// A version is read before the rows that it stands for. If a late event is counted
// between the two, the pack has the event but the old version, and is merely made once
// more. In the other order it would have the new version without the event, for good.
//
// Each value is made under a lock of its own, and is looked for again once the lock is
// held. A second advisor therefore waits for the first one's result, and uses it.
package nightcache

import (
	"context"
	"runtime"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sync/errgroup"

	"cacheadvisor/internal/control/packed"
	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/sqlstore"
)

// format must rise with any change to the layout or the meaning of a pack or a summary.
const format = 1

// SignalDays is how many days of signals the Planner given to Open needs.
const SignalDays = 7

// Night is a day's forecast, ready to plan any PoP. It is safe for concurrent use.
type Night struct {
	// Digest changes with the views and the signals of the history.
	Digest uint64
	// Work is what Open had to compute, because the cache did not have it.
	Work Work

	stored *planning.Stored
	night  *planning.Night
}

// Work counts what was computed.
type Work struct {
	Packs, Summaries, Models int
}

// Request says which night to open.
type Request struct {
	Planner *planning.Planner // with no views added
	Day     catalog.Day
	Options planning.Options
	// Logged is called with each PoP's total views on each day of the history.
	Logged func(popID string, day catalog.Day, views int64)
}

// opener brings the cache up to date for one night.
type opener struct {
	Request
	from   catalog.Day
	store  sqlstore.Store
	stored *planning.Stored
	work   Work

	days     []sqlstore.PackedDay
	releases map[catalog.Day]uint64
}

// Open brings the cache up to date, and forecasts a day from it.
func Open(ctx context.Context, store sqlstore.Store, req Request) (*Night, error) {
	o := &opener{Request: req, from: req.Options.HistoryFrom(req.Day), store: store}
	var err error
	o.work.Packs, err = Pack(ctx, store, o.from, o.Day)
	if err != nil {
		return nil, err
	}
	signalsDigest, err := store.SignalsDigest(ctx, o.from, o.Day)
	if err != nil {
		return nil, err
	}
	if err := o.addSummaries(ctx); err != nil {
		return nil, err
	}
	night, err := o.forecast(ctx)
	if err != nil {
		return nil, err
	}
	digest := uint64(signalsDigest)
	for _, d := range o.days {
		digest += stampOf(uint64(d.Day), uint64(d.Digest))
	}
	return &Night{Digest: digest, Work: o.work, stored: o.stored, night: night}, nil
}

// Plan plans a PoP, whose history it reads through store. The plan can explain
// itself for as long as store can be used.
func (n *Night) Plan(ctx context.Context, store sqlstore.Store, popID string, state planning.State) (*planning.Plan, error) {
	return n.stored.Through(n.night, reader{ctx: ctx, store: store}).Plan(popID, state)
}

// reader is a planning.Store, which knows nothing of contexts.
type reader struct {
	ctx   context.Context
	store sqlstore.Store
}

func (r reader) PoPDays(popID string, from, until catalog.Day, each func(catalog.Day, []byte) error) error {
	return r.store.EachPack(r.ctx, popID, from, until, each)
}

func (r reader) RegionDays(region string, from, until catalog.Day, each func(catalog.Day, []byte) error) error {
	return r.store.EachRegionDay(r.ctx, region, from, until, each)
}

// stampOf combines digests into one.
func stampOf(digests ...uint64) uint64 {
	var w packed.Writer
	for _, digest := range digests {
		w.Int(int64(digest))
	}
	return xxhash.Sum64(w)
}

// inParallel calls fn for 0 to n-1, starting them in that order, and returns the first error.
func inParallel(ctx context.Context, n int, fn func(ctx context.Context, i int) error) error {
	const maxWorkers = 4 // which leaves most of the pool's connections to the rest of 'advisor serve'
	workers, ctx := errgroup.WithContext(ctx)
	workers.SetLimit(min(runtime.GOMAXPROCS(0), maxWorkers))
	for i := range n {
		workers.Go(func() error { return fn(ctx, i) })
	}
	return workers.Wait()
}
