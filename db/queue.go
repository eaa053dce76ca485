package db

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/sqlstore"
)

// Fill is a row of pop_fill_queue.
type Fill struct {
	PoPID       string `json:"pop_id"`
	ApplianceID string `json:"appliance_id"`
	PlanNumber  int    `json:"plan_number"`
	catalog.Rendition
	TitleName   string    `json:"title_name,omitempty"`
	Priority    float64   `json:"fill_priority"`
	Hot         bool      `json:"hot"`
	Status      string    `json:"status"`
	BytesDone   int64     `json:"bytes_done"`
	Cause       string    `json:"cause,omitempty"`
	ScheduledAt time.Time `json:"scheduled_at"`
	CompletedAt time.Time `json:"completed_at,omitzero"`

	// PlannedBytes is how much of the rendition's start is planned. It equals
	// SizeBytes for a whole one. The fill is done when BytesDone reaches it.
	PlannedBytes int64 `json:"planned_bytes"`
	// ChanceOfUse is the chance that the rendition's average byte is asked for on the day.
	// Only then does the fill spare a fetch at the first request.
	ChanceOfUse float64 `json:"chance_of_use"`
	// Score is the bytes that it is expected to serve per byte stored, and CutOff is
	// the score of what it pushes out. CutOff is 0 if there was room for everything.
	Score  float64 `json:"score"`
	CutOff float64 `json:"cut_off"`
	// PaceBytesPerSecond is the PoP's billed level, under which its fills are kept; 0 if it is not known.
	PaceBytesPerSecond float64 `json:"pace_bytes_per_second"`
	// Unpaced says why this fill may exceed that level, and is empty if it may not. It
	// is "hot_fill", "required" for a pin or a forced release, or "no_history".
	Unpaced string `json:"unpaced,omitempty"`
}

// QueueFilter selects rows of the queue. The zero value is every open row.
type QueueFilter struct {
	PoPID       string
	ApplianceID string
	TitleID     string
	// Closed adds the rows of the active plans that are completed, superseded or purged.
	Closed        bool
	Offset, Limit int // a Limit of 0 is none
}

const inFillOrder = `q.pop_id, q.hot DESC, q.fill_priority DESC, q.queue_id`

// selectQueue starts a query with the table "q": the rows that a QueueFilter selects.
const selectQueue = `
	WITH q AS (
		SELECT q.*, p.plan_number, p.night_number FROM plan p JOIN pop_fill_queue q USING (plan_id)
		WHERE p.state = 'active' AND (@pop = '' OR p.pop_id = @pop)
			AND (@appliance = '' OR q.appliance_id = @appliance) AND (@title = '' OR q.title_id = @title)
			AND (@closed OR q.` + openFill + `)
		ORDER BY ` + inFillOrder + ` OFFSET @offset LIMIT nullif(@limit::bigint, 0))`

// args returns the arguments of a query that starts with selectQueue. They have it
// planned anew on each call, so that the filters left empty cost nothing.
func (f QueueFilter) args(now time.Time) []any {
	return []any{pgx.QueryExecModeCacheDescribe, pgx.NamedArgs{
		"pop": f.PoPID, "appliance": storable(f.ApplianceID), "title": f.TitleID,
		"closed": f.Closed, "offset": f.Offset, "limit": f.Limit, "now": now,
	}}
}

// Queue returns rows of the queue by PoP, and within a PoP in the order of filling.
func (d *DB) Queue(ctx context.Context, f QueueFilter) ([]Fill, error) {
	if err := d.checkNames(ctx, f.PoPID, f.TitleID); err != nil {
		return nil, err
	}
	rows, _ := d.pool.Query(ctx, selectQueue+`
		SELECT r.rendition_id AS id, r.title_id, r.episode_id, r.kind, r.track, r.bitrate_kbps,
			CASE q.start_bytes WHEN 0 THEN q.size_bytes ELSE r.size_bytes END AS size_bytes, r.file_count,
			q.rendition_version AS version, q.pop_id, q.appliance_id, q.plan_number, t.name AS title_name,
			q.fill_priority AS priority, q.hot, q.status, q.bytes_done, q.cause, q.scheduled_at,
			coalesce(q.completed_at, `+noTime+`) AS completed_at, q.size_bytes AS planned_bytes,
			coalesce(f.cut_off, 0) AS cut_off, coalesce(o.p95_bytes_per_second, 0) AS pace_bytes_per_second, q.night_number
		FROM q JOIN rendition r USING (rendition_id) JOIN title t ON t.title_id = r.title_id
		LEFT JOIN plan night ON (night.pop_id, night.plan_number) = (q.pop_id, q.night_number)
		LEFT JOIN plan_forecast f ON f.plan_id = night.plan_id
		LEFT JOIN plan_outlook o ON o.plan_id = night.plan_id
		ORDER BY `+inFillOrder, f.args(time.Time{})...)
	type fillRow struct {
		Fill
		NightNumber int
	}
	fills := []Fill{}
	nightOf := map[string]int{}
	err := sqlstore.ForEachNamedLax(rows, func(row *fillRow) error {
		fills = append(fills, row.Fill)
		nightOf[row.PoPID] = row.NightNumber
		return nil
	})
	if err != nil {
		return nil, err
	}
	return fills, d.weighFills(ctx, fills, nightOf)
}

// weighFills adds what each PoP's night expected of its fills, which are in order of PoP.
func (d *DB) weighFills(ctx context.Context, fills []Fill, nightOf map[string]int) error {
	expected := map[catalog.RenditionID]catalog.Expected{}
	var reach catalog.Reach
	for i := range fills {
		f := &fills[i]
		if i == 0 || f.PoPID != fills[i-1].PoPID {
			forecast, err := d.Internal().Forecast(ctx, f.PoPID, nightOf[f.PoPID])
			if err != nil {
				return err
			}
			clear(expected)
			for _, e := range forecast.Renditions {
				expected[e.RenditionID] = e
			}
			reach = forecast.Reach
		}
		plays := float64(expected[f.ID].Plays)
		f.ChanceOfUse = catalog.ChanceOfUse(plays)
		f.Score = plays
		if f.PlannedBytes < f.SizeBytes {
			share := float64(f.PlannedBytes) / float64(f.SizeBytes)
			f.Score *= reach.ShareServed(share) / share
		}
		switch {
		case f.Hot:
			f.Unpaced = "hot_fill"
		case expected[f.ID].Required:
			f.Unpaced = "required"
		case f.PaceBytesPerSecond == 0:
			f.Unpaced = "no_history"
		}
	}
	return nil
}

// QueuedPaths calls visit with the path of each file of the selected rows, once
// however many appliances want it, and the most urgent first. It leaves out the
// files past a planned start, and those that a purge blocks.
func (d *DB) QueuedPaths(ctx context.Context, f QueueFilter, now time.Time, visit func(path string) error) error {
	if err := d.checkNames(ctx, f.PoPID, f.TitleID); err != nil {
		return err
	}
	rows, err := d.pool.Query(ctx, selectQueue+`,
		wanted AS (
			SELECT rendition_id, bool_or(hot) AS hot, max(fill_priority) AS priority,
				CASE WHEN min(start_bytes) > 0 THEN max(start_bytes) END AS start_bytes
			FROM q
			WHERE rendition_id NOT IN (SELECT rendition_id FROM purged_renditions(@now)) GROUP BY 1),
		purge AS MATERIALIZED (SELECT * FROM purges_in_force(@now))
		SELECT s.path FROM wanted w, LATERAL (
			SELECT path, sequence, size_bytes, sha256, md5, sum(size_bytes) OVER (ORDER BY sequence, path) - size_bytes AS bytes_before
			FROM cdn_segment WHERE rendition_id = w.rendition_id) s
		WHERE (w.start_bytes IS NULL OR s.bytes_before < w.start_bytes)
			AND NOT EXISTS (
				SELECT FROM purge WHERE reason <> 'reencode' AND (path = s.path OR prefix <> '' AND starts_with(s.path, prefix)))
			AND NOT EXISTS (
				SELECT FROM purge JOIN purge_file f USING (purge_id)
				WHERE (f.path, f.tag) = (s.path, file_tag(s.sha256, s.md5, s.size_bytes)))
		ORDER BY w.hot DESC, w.priority DESC, rendition_id, s.sequence, s.path`, f.args(now)...)
	if err != nil {
		return err
	}
	var path string
	_, err = pgx.ForEachRow(rows, []any{&path}, func() error { return visit(path) })
	return err
}
