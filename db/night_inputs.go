package db

import (
	"context"
	"fmt"
	"time"
	"unsafe"

	"github.com/cespare/xxhash/v2"
	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/sqlstore"
)

// NightInputs is all that a day is planned from, but for views and inventories.
type NightInputs struct {
	Sites      []Site
	Titles     []catalog.Title
	Renditions []catalog.Rendition // not retired
	Purged     []catalog.RenditionID
	Plannable  Renditions
	Releases   []catalog.Release
	Signals    []catalog.Signal
	Pins       Pins
	Licences   catalog.Licences
	// WatchThrough has each PoP's last 14 days.
	WatchThrough []catalog.DailyWatchThrough

	// Digest changes with the views and with any of the above but Sites, Pins and Licences.
	Digest uint64
	// ReadAt is the database's own time, which orders the readings of different advisors.
	ReadAt time.Time
}

// ReadNight reads, from one snapshot, the inputs of a day whose history starts on
// from. It hands them to start, and streams the daily views, in no order, to the
// function that start returns. That must not keep a row's strings: they point into
// the connection's buffer. If start returns no function, the views are not read.
func (d *DB) ReadNight(ctx context.Context, from, day catalog.Day, now time.Time,
	start func(*NightInputs) (func(catalog.DailyViews), error),
) (*NightInputs, error) {
	in := &NightInputs{}
	sum := &digest{}
	err := d.inSnapshot(ctx, func(tx pgx.Tx) (err error) {
		// Compiling these plain scans, or passing their rows between workers, only slows them.
		err = tx.QueryRow(ctx, `SELECT now(), set_config('jit', 'off', true), set_config('max_parallel_workers_per_gather', '0', true)`).
			Scan(&in.ReadAt, nil, nil)
		if err != nil {
			return err
		}
		in.Sites, err = readSites(ctx, tx, nil)
		if err != nil {
			return err
		}
		in.Pins, err = readPins(ctx, tx)
		if err != nil {
			return err
		}
		in.Licences, err = readLicences(ctx, tx, "")
		if err != nil {
			return err
		}
		in.Renditions, in.Purged, err = readRenditions(ctx, tx, now, sum)
		if err != nil {
			return err
		}
		in.Plannable = plannable(in.Renditions, in.Purged)
		if err := in.readTitlesReleasesAndSignals(ctx, tx, from, day, sum); err != nil {
			return err
		}
		in.WatchThrough, err = readWatchThrough(ctx, tx, day-watchThroughDays, day, sum)
		if err != nil {
			return err
		}
		add, err := start(in)
		if err != nil || add == nil {
			return err
		}
		return streamViews(ctx, tx, from, day, sum, add)
	})
	if err != nil {
		return nil, fmt.Errorf("load the inputs for %s: %w", day, err)
	}
	in.Digest = sum.total
	return in, nil
}

func (in *NightInputs) readTitlesReleasesAndSignals(ctx context.Context, q querier, from, day catalog.Day, sum *digest) (err error) {
	type title struct {
		TitleID    string
		SizeBytes  int64
		Attributes map[string][]string
	}
	rows, _ := q.Query(ctx, `SELECT title_id, size_bytes, attributes FROM title ORDER BY title_id COLLATE "C"`)
	in.Titles = []catalog.Title{}
	err = sqlstore.ForEachNamed(rows, func(t *title) error {
		sum.add(rows.RawValues())
		in.Titles = append(in.Titles, catalog.Title{ID: t.TitleID, SizeBytes: t.SizeBytes, Attributes: t.Attributes})
		return nil
	})
	if err != nil {
		return fmt.Errorf("read the titles: %w", err)
	}
	in.Releases, err = collect(ctx, q, digested(sum, pgx.RowToStructByName[catalog.Release]), `
		SELECT title_id, episode_id, region, release_date - date '1970-01-01' AS day, force, expected_views
		FROM release ORDER BY title_id, episode_id, region`)
	if err != nil {
		return fmt.Errorf("read the calendar: %w", err)
	}
	rows, _ = q.Query(ctx, `
		SELECT day - date '1970-01-01' AS day, title_id, kind, pop_id, region, value
		FROM signal WHERE day >= $1 AND day < $2 ORDER BY signal.day, title_id, kind, pop_id, region`, from.Time(), day.Time())
	in.Signals = []catalog.Signal{}
	err = sqlstore.ForEachNamed(rows, func(s *catalog.Signal) error {
		sum.add(rows.RawValues())
		in.Signals = append(in.Signals, *s)
		return nil
	})
	if err != nil {
		return fmt.Errorf("read the signals: %w", err)
	}
	return nil
}

// streamViews allocates nothing for a row, since there may be tens of millions.
func streamViews(ctx context.Context, q querier, from, day catalog.Day, sum *digest, add func(catalog.DailyViews)) error {
	rows, _ := q.Query(ctx, `
		SELECT day - date '1970-01-01' AS day, pop_id, title_id, episode_id, bitrate_kbps, views, bytes
		FROM view_daily WHERE day >= $1 AND day < $2`, from.Time(), day.Time())
	type dailyRow struct {
		Day catalog.Day
		sqlstore.DailyRow
	}
	err := sqlstore.ForEachNamed(rows, func(r *dailyRow) error {
		sum.add(rows.RawValues())
		var v catalog.DailyViews
		v.Day = r.Day
		v.PoPID = borrowed(r.PoPID)
		v.TitleID = borrowed(r.TitleID)
		v.EpisodeID = borrowed(r.EpisodeID)
		v.BitrateKbps = int(r.BitrateKbps)
		v.Views = r.Views
		v.Bytes = r.Bytes
		add(v)
		return nil
	})
	if err != nil {
		return fmt.Errorf("read the daily views: %w", err)
	}
	return nil
}

// borrowed is a string that is valid until raw changes.
func borrowed(raw []byte) string { return unsafe.String(unsafe.SliceData(raw), len(raw)) }

// digest sums the hashes of rows, so that their order does not matter. It hashes
// the values as they came, in text or in binary, and never decodes them.
type digest struct {
	total uint64
	row   []byte
}

func (d *digest) add(values [][]byte) {
	d.row = d.row[:0]
	for _, v := range values {
		d.row = append(d.row, v...)
		d.row = append(d.row, 0, byte(len(v))) // so that the boundaries between values count too
	}
	d.total += xxhash.Sum64(d.row)
}

func digested[T any](sum *digest, scan pgx.RowToFunc[T]) pgx.RowToFunc[T] {
	return func(row pgx.CollectableRow) (T, error) {
		sum.add(row.RawValues())
		return scan(row)
	}
}
