package db

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/window"
)

// The queries in this file serve the console's pages. They stay cheap in a large fleet,
// because each makes only a few index look-ups for each PoP, or reads one PoP's rows.

// PoPGlance is what can be said of a PoP without counting its queue.
type PoPGlance struct {
	PoPID, Region, Timezone string
	Shield                  bool
	Window                  window.Window
	// These describe the active plan, and are zero if there is none.
	Day             catalog.Day
	ActivatedAt     time.Time
	ExpectedHitRate float64

	LastOutcome           Outcome // of the latest run, other than a hot fill
	Queued, Failing       bool    // whether any fill is open, and whether any has failed
	HitBytes, ServedBytes int64   // in the last 24 hours
}

// PoPGlances returns the glance of one PoP or, if popID is empty, of all.
func (d *DB) PoPGlances(ctx context.Context, popID string, now time.Time) ([]PoPGlance, error) {
	type glanceRow struct {
		PoPGlance
		fillWindowRow
	}
	rows, err := collect(ctx, d.pool, pgx.RowToStructByNameLax[glanceRow], `
		SELECT p.pop_id, p.region, p.timezone, p.role = 'shield' AS shield, `+fillWindowColumns+`,
			coalesce(a.day - date '1970-01-01', 0) AS day, coalesce(a.activated_at, `+noTime+`) AS activated_at,
			coalesce(a.expected_hit_rate, 0) AS expected_hit_rate,
			coalesce((SELECT outcome FROM run WHERE pop_id = p.pop_id AND outcome <> 'hot_fill' ORDER BY run_id DESC LIMIT 1), '') AS last_outcome,
			(SELECT count((SELECT rendition_id FROM pop_fill_queue q WHERE q.appliance_id = b.appliance_id AND q.`+openFill+`
				ORDER BY rendition_id LIMIT 1)) > 0 FROM appliance b WHERE b.pop_id = p.pop_id) AS queued,
			(SELECT true FROM pop_fill_queue WHERE pop_id = p.pop_id AND status = 'failed' LIMIT 1) IS NOT NULL AS failing,
			t.*
		FROM pop p LEFT JOIN plan a ON a.pop_id = p.pop_id AND a.state = 'active',
		LATERAL (
			SELECT coalesce(sum(hit_bytes), 0)::bigint AS hit_bytes,
				coalesce(sum(hit_bytes + not_planned_bytes + not_filled_bytes + holder_unhealthy_bytes), 0)::bigint AS served_bytes
			FROM pop_traffic WHERE pop_id = p.pop_id AND minute > $2) t
		WHERE $1 IN ('', p.pop_id) ORDER BY p.pop_id`, storable(popID), now.Add(-trafficSpan))
	if err != nil {
		return nil, fmt.Errorf("read the PoPs: %w", err)
	}
	if popID != "" && len(rows) == 0 {
		return nil, notFound(pgx.ErrNoRows, "PoP", popID)
	}
	glances := make([]PoPGlance, len(rows))
	for i, row := range rows {
		row.Window = row.fillWindow()
		glances[i] = row.PoPGlance
	}
	return glances, nil
}

// Movement is a title that a PoP's active plan adds or drops.
type Movement struct {
	TitleID string `json:"title_id"`
	Name    string `json:"name"`
	Bytes   int64  `json:"bytes"`
}

// Movements counts the titles that a plan adds, or those that it drops, and lists the
// largest.
type Movements struct {
	Titles  int        `json:"titles"`
	Bytes   int64      `json:"bytes"`
	Largest []Movement `json:"largest"`
}

// Turnover returns the titles that are coming to a PoP and going from it, and lists at
// most limit of each. Coming is all that the active plan has queued, whether or not it
// has been filled yet. Going is what is held but no longer planned, which is evicted
// when its room is needed.
func (d *DB) Turnover(ctx context.Context, popID string, limit int) (coming, going Movements, err error) {
	summary := func(table string) string {
		return `(SELECT jsonb_build_object('titles', count(*), 'bytes', coalesce(sum(bytes), 0), 'largest', (
			SELECT coalesce(jsonb_agg(m ORDER BY bytes DESC, title_id), '[]') FROM (
				SELECT title_id, (SELECT name FROM title t WHERE t.title_id = top.title_id), bytes
				FROM (SELECT * FROM ` + table + ` ORDER BY bytes DESC, title_id LIMIT $2) top) m)) FROM ` + table + `)`
	}
	type turnover struct{ Coming, Going Movements }
	found, err := collectOne(ctx, d.pool, pgx.RowToStructByName[turnover], `
		WITH active AS (SELECT plan_id FROM plan WHERE pop_id = $1 AND state = 'active'),
		coming AS (
			SELECT title_id, sum(size_bytes) AS bytes FROM pop_fill_queue
			WHERE plan_id = (TABLE active) AND status NOT IN ('superseded', 'purged') GROUP BY 1),
		going AS (
			SELECT title_id, sum(size_bytes) AS bytes FROM appliance a, LATERAL (
				SELECT title_id, size_bytes FROM pop_cache_entry e
				WHERE e.appliance_id = a.appliance_id AND rendition_id NOT IN (
					SELECT unnest(rendition_ids) FROM plan_appliance WHERE plan_id = (TABLE active) AND appliance_id = a.appliance_id)
				OFFSET 0) unplanned
			WHERE a.pop_id = $1 GROUP BY 1)
		SELECT `+summary("coming")+` AS coming, `+summary("going")+` AS going`, storable(popID), limit)
	if err != nil {
		err = fmt.Errorf("read what comes and goes: %w", err)
	}
	return found.Coming, found.Going, err
}

// TitleSummary is a title with the size of its current renditions.
type TitleSummary struct {
	TitleID    string              `json:"title_id"`
	Name       string              `json:"name"`
	Attributes map[string][]string `json:"attributes"`
	Renditions int                 `json:"renditions"`
	SizeBytes  int64               `json:"size_bytes"`
}

// selectTitleSummaries returns a query for the TitleSummary of each row of title that
// the given query selects.
func selectTitleSummaries(titles string) string {
	return `
		SELECT t.title_id, t.name, t.attributes, r.* FROM (` + titles + `) t, LATERAL (
			SELECT count(*) AS renditions, capped(coalesce(sum(size_bytes), 0)) AS size_bytes
			FROM rendition WHERE title_id = t.title_id AND NOT retired) r
		ORDER BY t.title_id`
}

// SearchTitles returns the titles whose id or name contains the text, ignoring case, in
// order of id.
func (d *DB) SearchTitles(ctx context.Context, text string, offset, limit int) ([]TitleSummary, error) {
	return collect(ctx, d.pool, pgx.RowToStructByName[TitleSummary], selectTitleSummaries(`
		SELECT * FROM title WHERE strpos(lower(title_id || ' ' || name), lower($1)) > 0 ORDER BY title_id OFFSET $2 LIMIT $3`),
		storable(text), offset, limit)
}

// TitleSummary returns one title.
func (d *DB) TitleSummary(ctx context.Context, id string) (TitleSummary, error) {
	title, err := collectOne(ctx, d.pool, pgx.RowToStructByName[TitleSummary],
		selectTitleSummaries(`SELECT * FROM title WHERE title_id = $1`), storable(id))
	return title, notFound(err, "title", id)
}
