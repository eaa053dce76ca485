// Package bigfleet fills a database with a large generated fleet, for benchmarks
// and for tests of what must hold at scale. The same Shape gives the same data.
package bigfleet

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/nightjob"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/window"
)

const (
	regions          = 8
	genres           = 12
	appliancesPerPoP = 4
	// One title in releaseOdds comes out in the weeks around the history.
	releaseOdds = 50
)

// ladder is each title's renditions, in kbps.
var ladder = [...]int{300, 600, 1000, 1800, 3000, 4500, 8000, 15000}

// Shape is the size of a fleet and of its history.
type Shape struct {
	PoPs, Titles int
	// Days of history come before Day, each with RowsPerDay rows of view_daily for each PoP.
	Day              catalog.Day
	Days, RowsPerDay int
	// HeldShare of the catalogue's bytes fits in a PoP.
	HeldShare float64
}

// Full is 200 PoPs, 15,000 titles in 8 renditions, and 20 million daily rows before the given day.
func Full(day catalog.Day) Shape {
	return Shape{PoPs: 200, Titles: 15_000, Day: day, Days: 30, RowsPerDay: 3334, HeldShare: 0.05}
}

// PoPID names the PoP with a given index.
func PoPID(i int) string { return fmt.Sprintf("pop-%03d", i) }

// TitleID names the title with a given index. Lower ones are more popular.
func TitleID(i int) string { return fmt.Sprintf("title-%05d", i) }

// Load fills an empty, migrated database with the fleet, its catalogue, its calendar and its history.
func (s Shape) Load(ctx context.Context, url string) error {
	store, err := db.Open(ctx, url)
	if err != nil {
		return err
	}
	defer store.Close()
	c := s.newContent()
	pops, appliances := s.fleet(int64(s.HeldShare * float64(c.bytes)))
	return errors.Join(
		failure(store.ImportPoPs(ctx, db.Values(pops))),
		failure(store.ImportAppliances(ctx, db.Values(appliances))),
		failure(store.ImportTitles(ctx, db.Values(c.titles))),
		failure(store.ImportSegments(ctx, db.Values(c.segments), db.ReplaceTitles)),
		failure(store.ImportReleases(ctx, db.Values(c.releases))),
		s.copyViews(ctx, store, url, c),
	)
}

func failure(_ db.Imported, err error) error { return err }

// PlanAndFill runs the night before a day, and records all its fills as done.
func PlanAndFill(ctx context.Context, url string, day catalog.Day) error {
	store, err := db.Open(ctx, url)
	if err != nil {
		return err
	}
	defer store.Close()
	results, err := nightjob.Run(ctx, store, nightjob.Request{Day: day}, day.Time().Add(2*time.Hour))
	if err := errors.Join(err, results.Err()); err != nil {
		return err
	}
	return Fill(ctx, url)
}

// Fill records all the queued fills as done, and vacuums.
func Fill(ctx context.Context, url string) error {
	// Without statistics, Postgres might read the whole queue for each appliance.
	if err := execute(ctx, url, `ANALYZE pop_fill_queue`); err != nil {
		return err
	}
	appliances, err := column(ctx, url, `SELECT appliance_id FROM appliance ORDER BY 1`)
	if err != nil {
		return err
	}
	err = inParallel(ctx, url, appliances, func(conn *pgx.Conn, appliance string) error {
		_, err := conn.Exec(ctx, `
			WITH done AS (
				UPDATE pop_fill_queue SET status = 'completed', bytes_done = size_bytes, started_at = scheduled_at, completed_at = scheduled_at
				WHERE appliance_id = $1 AND status = 'pending' RETURNING *)
			INSERT INTO pop_cache_entry
			SELECT appliance_id, rendition_id, pop_id, title_id, rendition_version, size_bytes, completed_at FROM done`, appliance)
		return err
	})
	if err != nil {
		return err
	}
	if err := execute(ctx, url, `DELETE FROM outbox`); err != nil {
		return err
	}
	return vacuum(ctx, url)
}

// vacuum does what autovacuum has a day for between two real nights. It leaves out
// the large days of the history, which are unlogged and were loaded frozen.
//
// Not prepared: the tables are listed at run time.
func vacuum(ctx context.Context, url string) error {
	tables, err := column(ctx, url, `
		SELECT oid::regclass::text FROM pg_class
		WHERE relkind = 'r' AND relnamespace = current_schema()::regnamespace AND NOT (relispartition AND relpersistence = 'u')
		ORDER BY pg_relation_size(oid) DESC`)
	if err != nil {
		return err
	}
	return inParallel(ctx, url, tables, func(conn *pgx.Conn, table string) error {
		_, err := conn.Exec(ctx, `VACUUM ANALYZE `+table)
		return err
	})
}

func (s Shape) fleet(capacity int64) (pops []catalog.PoP, appliances []catalog.Appliance) {
	for i := range s.PoPs {
		pops = append(pops, catalog.PoP{
			ID: PoPID(i), Region: fmt.Sprint("region-", i%regions), Timezone: "UTC", Role: catalog.Edge,
			CapacityBytes: capacity, FillWindow: window.Window{Start: 2 * 60, End: 8 * 60},
		})
		for n := range appliancesPerPoP {
			appliances = append(appliances, catalog.Appliance{
				ID: fmt.Sprintf("%s-%d", PoPID(i), n), PoPID: PoPID(i), CapacityBytes: capacity / appliancesPerPoP,
			})
		}
	}
	return pops, appliances
}

// content is the catalogue, with what the history is drawn from.
type content struct {
	titles   []catalog.Title
	segments []catalog.Segment
	releases []catalog.Release
	bytes    int64
	released map[int]catalog.Day // by title
}

func (s Shape) newContent() content {
	random := rand.New(rand.NewPCG(1, 1))
	c := content{released: map[int]catalog.Day{}}
	for i := range s.Titles {
		id := TitleID(i)
		seconds := int64(20*60 + random.IntN(130*60))
		c.titles = append(c.titles, catalog.Title{
			ID: id, Name: fmt.Sprint("Title ", i),
			Attributes: map[string][]string{"genre": {fmt.Sprint("genre-", i%genres)}},
		})
		for _, kbps := range ladder {
			file := catalog.File{Path: fmt.Sprintf("/%s/%d.mp4", id, kbps), SizeBytes: seconds * int64(kbps) * 1000 / 8}
			c.segments = append(c.segments, catalog.Segment{
				RenditionKey: catalog.RenditionKey{TitleID: id, Kind: catalog.Video, BitrateKbps: kbps}, File: file,
			})
			c.bytes += file.SizeBytes
		}
		if random.IntN(releaseOdds) == 0 {
			c.released[i] = s.Day - catalog.Day(s.Days-random.IntN(s.Days+14))
			c.releases = append(c.releases, catalog.Release{TitleID: id, Day: c.released[i]})
		}
	}
	return c
}
