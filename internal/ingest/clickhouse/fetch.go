package clickhouse

import (
	"context"
	"maps"
	"slices"
	"time"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/sqlstore"
)

const (
	// settlesAfter is how long after its end a PoP's day is still read again, since logs arrive late.
	settlesAfter = 48 * time.Hour
	// freshFor is how long a reading is not repeated, so that a second advisor uses the first one's.
	freshFor = 10 * time.Minute
)

// Request says which days to bring into Postgres.
type Request struct {
	PoPs        []catalog.PoP
	From, Until catalog.Day
	// Planned has the PoPs that are about to be planned. Only their recent days are read
	// again, or each time zone's night would read those of the whole fleet.
	Planned map[string]bool
	// Again reads every day, even those that have settled.
	Again bool
	Now   time.Time
}

// isDue reports whether a PoP's day should be read. `last` is zero if it never was.
func (r Request) isDue(pop localPoP, day catalog.Day, last time.Time) bool {
	start := time.Unix(pop.startOf(day), 0)
	end := time.Unix(pop.startOf(day+1), 0)
	switch {
	case r.Now.Before(start):
		return false
	case r.Again:
		return true
	case r.Planned[pop.id]:
		hadSettled := !last.Before(end.Add(settlesAfter))
		isFresh := !last.Before(r.Now.Add(-freshFor))
		return !hadSettled && !isFresh
	default:
		// Another PoP's day is read once, after it has ended.
		return last.Before(end) && !r.Now.Before(end)
	}
}

func (r Request) due(pops []localPoP, day catalog.Day, last map[string]time.Time) []localPoP {
	return slices.DeleteFunc(slices.Clone(pops), func(pop localPoP) bool { return !r.isDue(pop, day, last[pop.id]) })
}

// Fetched counts what Fetch read.
type Fetched struct {
	Days   int   `json:"days"`
	Totals int64 `json:"totals"`
}

// Fetch reads the days that are due. Each replaces, in one transaction, the totals
// that were imported or read for it before. What events have added to it stays.
func Fetch(ctx context.Context, store sqlstore.Store, c Config, req Request) (done Fetched, err error) {
	pops := localPoPs(req.PoPs)
	settled, err := store.SettledDays(ctx, req.From, req.Until, settlesAfter)
	if err != nil {
		return done, err
	}
	var s *source // opened once a day is due, so that a repeated run needs no ClickHouse
	for day := req.From; day < req.Until; day++ {
		if !req.Again && slices.Contains(settled, day) {
			continue
		}
		err := store.Exclusively(ctx, "cacheadvisor fetch of "+day.String(), func(tx sqlstore.Store) error {
			last, err := tx.FetchTimes(ctx, day)
			if err != nil {
				return err
			}
			due := req.due(pops, day, last)
			if len(due) == 0 {
				return nil
			}
			if s == nil {
				s, err = open(ctx, c)
				if err != nil {
					return err
				}
			}
			totals, err := s.replaceDay(ctx, tx, day, due, req.Now)
			done.Days++
			done.Totals += totals
			return err
		})
		if err != nil {
			return done, err
		}
	}
	return done, nil
}

func (s *source) replaceDay(ctx context.Context, tx sqlstore.Store, day catalog.Day, pops []localPoP, now time.Time) (int64, error) {
	sizes := playBytes{}
	totals, err := tx.StageTotals(ctx, func(stage func(catalog.DailyViews) error) error {
		return s.eachTotal(ctx, day, pops, func(total catalog.DailyViews) error {
			sizes.note(total)
			return stage(total)
		})
	})
	if err != nil {
		return 0, err
	}
	sizes, err = tx.PlayBytes(ctx, slices.Collect(maps.Keys(sizes)))
	if err != nil {
		return 0, err
	}
	watched, err := s.watchThrough(ctx, day, pops, sizes)
	if err != nil {
		return 0, err
	}
	popIDs := make([]string, len(pops))
	for i, pop := range pops {
		popIDs[i] = pop.id
	}
	return totals, tx.ReplaceDay(ctx, sqlstore.FetchedDay{Day: day, PoPIDs: popIDs, Totals: totals, WatchThrough: watched, At: now})
}
