package nightjob

import (
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"log/slog"
	"time"

	"golang.org/x/sync/errgroup"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/nightcache"
	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/shared/catalog"
)

// inputs is one day's snapshot of the database. It is safe for concurrent use.
type inputs struct {
	*db.NightInputs
	day     catalog.Day
	now     time.Time
	options planning.Options
	sites   map[string]db.Site
	logs    *dailyLogs
	night   *nightcache.Night
	// fleetDigest covers the inputs that all PoPs share.
	fleetDigest string
}

// prepare derives appliances, renditions and daily totals from rows that users have written with SQL.
func prepare(ctx context.Context, store *db.DB, now time.Time) error {
	if err := store.SyncCatalog(ctx); err != nil {
		return err
	}
	return store.RollUpViews(ctx, now)
}

// load reads a day's inputs, and brings the night's cache up to date.
func load(ctx context.Context, store *db.DB, day catalog.Day, options planning.Options, now time.Time) (_ *inputs, err error) {
	defer recoverInto(&err)
	in := &inputs{day: day, now: now, options: options, sites: map[string]db.Site{}}
	var packing errgroup.Group
	var packs int
	packing.Go(func() (err error) {
		packs, err = nightcache.Pack(ctx, store.Internal(), options.HistoryFrom(day), day)
		return err
	})
	defer packing.Wait() //nolint:errcheck // It is checked below, unless another error comes first.

	// The views, and the signals before these, come through the cache.
	skipViews := func(*db.NightInputs) (func(catalog.DailyViews), error) { return nil, nil }
	in.NightInputs, err = store.ReadNight(ctx, day-nightcache.SignalDays, day, now, skipViews)
	if err != nil {
		return nil, err
	}
	planner, err := planning.New(plannerInputs(in.NightInputs, day, now))
	if err != nil {
		return nil, err
	}
	for _, watched := range in.WatchThrough {
		planner.AddWatchThrough(watched)
	}
	if err := packing.Wait(); err != nil {
		return nil, fmt.Errorf("load the history for %s: %w", day, err)
	}
	in.logs = newDailyLogs(in.Sites, options.HistoryFrom(day), day)
	in.night, err = nightcache.Open(ctx, store.Internal(), nightcache.Request{Planner: planner, Day: day, Options: options, Logged: in.logs.add})
	if err != nil {
		return nil, fmt.Errorf("load the history for %s: %w", day, err)
	}
	work := in.night.Work
	slog.Debug("brought the night's cache up to date", "day", day, "packs", packs+work.Packs, "summaries", work.Summaries, "models", work.Models)

	fleet := sha256.New()
	fmt.Fprintln(fleet, in.Digest, in.night.Digest)
	for _, site := range in.Sites {
		in.sites[site.ID] = site
		fmt.Fprintf(fleet, "%q %q %q\n", site.ID, site.Region, site.Role)
	}
	in.fleetDigest = hex.EncodeToString(fleet.Sum(nil))
	return in, nil
}

func plannerInputs(read *db.NightInputs, day catalog.Day, now time.Time) planning.Inputs {
	in := planning.Inputs{
		Titles: read.Titles, Renditions: read.Renditions, Purged: read.Purged, Releases: read.Releases, Signals: read.Signals,
		Licences: read.Licences, Now: now,
	}
	for _, site := range read.Sites {
		in.PoPs = append(in.PoPs, site.PoP)
		in.Appliances = append(in.Appliances, site.Appliances...)
		for title, kind := range read.Pins.For(site.ID, day) {
			in.Pins = append(in.Pins, planning.Pin{TitleID: title, PoPID: site.ID, Exclude: kind == db.Excluded})
		}
	}
	return in
}

// overrides returns, by title, a PoP's pins and exclusions. A title that is not licensed there counts as excluded.
func (in *inputs) overrides(site db.Site) map[string]db.PinKind {
	kinds := in.Pins.For(site.ID, in.day)
	for titleID := range in.Licences.Unlicensed(site.PoP, in.day, in.now) {
		kinds[titleID] = db.Excluded
	}
	return kinds
}

// digest identifies what a PoP's plan is made from. It leaves out the inventory and
// the traffic, which the plan itself changes, and the other PoPs' appliances and pins.
func (in *inputs) digest(site db.Site, prices planning.Prices) string {
	sum := sha256.New()
	fmt.Fprintf(sum, "%s %d %d %q %d %+v %v %v\n", in.fleetDigest, in.day, in.options.HistoryFrom(in.day), in.policy(),
		max(1, in.options.Replicas), site, in.overrides(site), prices)
	return hex.EncodeToString(sum.Sum(nil)[:16])
}

func (in *inputs) policy() planning.Policy { return cmp.Or(in.options.Policy, planning.Learned) }
