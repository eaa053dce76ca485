package db

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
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
		SELECT q.*, p.plan_number FROM plan p JOIN pop_fill_queue q USING (plan_id)
		WHERE p.state = 'active' AND (@pop = '' OR p.pop_id = @pop)
			AND (@appliance = '' OR q.appliance_id = @appliance) AND (@title = '' OR q.title_id = @title)
			AND (@closed OR q.` + openFill + `)
		ORDER BY ` + inFillOrder + ` OFFSET @offset LIMIT nullif(@limit::bigint, 0))`

// queryQueue is planned anew on each call, so that the filters left empty cost nothing.
func (d *DB) queryQueue(ctx context.Context, f QueueFilter, now time.Time, sql string) (pgx.Rows, error) {
	if err := d.checkNames(ctx, f.PoPID, f.TitleID); err != nil {
		return nil, err
	}
	return d.pool.Query(ctx, selectQueue+sql, pgx.QueryExecModeCacheDescribe, pgx.NamedArgs{
		"pop": f.PoPID, "appliance": storable(f.ApplianceID), "title": f.TitleID,
		"closed": f.Closed, "offset": f.Offset, "limit": f.Limit, "now": now,
	})
}

// Queue returns rows of the queue by PoP, and within a PoP in the order of filling.
func (d *DB) Queue(ctx context.Context, f QueueFilter) ([]Fill, error) {
	rows, err := d.queryQueue(ctx, f, time.Time{}, `
		SELECT r.rendition_id, r.title_id, r.episode_id, r.kind, r.track, r.bitrate_kbps, q.size_bytes, r.file_count,
			q.rendition_version, q.pop_id, q.appliance_id, q.plan_number, t.name, q.fill_priority, q.hot, q.status,
			q.bytes_done, q.cause, q.scheduled_at, coalesce(q.completed_at, `+noTime+`)
		FROM q JOIN rendition r USING (rendition_id) JOIN title t ON t.title_id = r.title_id
		ORDER BY `+inFillOrder)
	if err != nil {
		return nil, err
	}
	return pgx.CollectRows(rows, func(row pgx.CollectableRow) (f Fill, err error) {
		err = row.Scan(append(renditionFields(&f.Rendition), &f.PoPID, &f.ApplianceID, &f.PlanNumber, &f.TitleName,
			&f.Priority, &f.Hot, &f.Status, &f.BytesDone, &f.Cause, &f.ScheduledAt, &f.CompletedAt)...)
		return f, err
	})
}

// QueuedPaths calls visit with the path of each file of the selected rows, once
// however many appliances want it, and the most urgent first. It leaves out the
// files that a purge blocks.
func (d *DB) QueuedPaths(ctx context.Context, f QueueFilter, now time.Time, visit func(path string) error) error {
	rows, err := d.queryQueue(ctx, f, now, `,
		wanted AS (
			SELECT rendition_id, bool_or(hot) AS hot, max(fill_priority) AS priority FROM q
			WHERE rendition_id NOT IN (SELECT rendition_id FROM purged_renditions(@now)) GROUP BY 1),
		purge AS MATERIALIZED (SELECT * FROM purges_in_force(@now))
		SELECT s.path FROM wanted w JOIN cdn_segment s USING (rendition_id)
		WHERE NOT EXISTS (
				SELECT FROM purge WHERE reason <> 'reencode' AND (path = s.path OR prefix <> '' AND starts_with(s.path, prefix)))
			AND NOT EXISTS (
				SELECT FROM purge JOIN purge_file f USING (purge_id)
				WHERE (f.path, f.tag) = (s.path, file_tag(s.sha256, s.md5, s.size_bytes)))
		ORDER BY w.hot DESC, w.priority DESC, rendition_id, s.sequence, s.path`)
	if err != nil {
		return err
	}
	var path string
	_, err = pgx.ForEachRow(rows, []any{&path}, func() error { return visit(path) })
	return err
}
