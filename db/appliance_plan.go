package db

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/protocol"
)

// openFill is true of the rows of pop_fill_queue that are still wanted.
const openFill = `status IN ('pending', 'in_progress', 'failed')`

// AppliancePlan returns what an appliance should hold and what it is believed
// to hold, from one snapshot. The catalogue and the purges are those of now, not
// of the night on which the plan was made.
func (d *DB) AppliancePlan(ctx context.Context, applianceID string, now time.Time) (protocol.Plan, error) {
	p := protocol.Plan{Version: event.Version, Inventory: map[catalog.RenditionID]string{}}
	err := d.inSnapshot(ctx, func(tx pgx.Tx) error {
		var planID int64
		err := tx.QueryRow(ctx, `
			SELECT coalesce(r.revision, 0), coalesce(p.plan_id, 0), coalesce(p.plan_number, 0)
			FROM appliance a
			LEFT JOIN appliance_revision r USING (appliance_id)
			LEFT JOIN plan p ON p.pop_id = a.pop_id AND p.state = 'active'
			WHERE a.appliance_id = $1`, storable(applianceID)).Scan(&p.Revision, &planID, &p.PlanNumber)
		if err != nil {
			return notFound(err, "appliance", applianceID)
		}
		if p.Wanted, err = wantedOn(ctx, tx, planID, applianceID, now); err != nil {
			return err
		}
		if p.Keep, err = movingFrom(ctx, tx, planID, applianceID); err != nil {
			return err
		}
		if p.Handover, err = awaitedByRoomy(ctx, tx, planID, p.Keep); err != nil {
			return err
		}
		var id int64
		var version string
		rows, _ := tx.Query(ctx, `SELECT rendition_id, rendition_version FROM pop_cache_entry WHERE appliance_id = $1`, applianceID)
		_, err = pgx.ForEachRow(rows, []any{&id, &version}, func() error {
			p.Inventory[catalog.RenditionID(id)] = version
			return nil
		})
		return err
	})
	return p, err
}

func wantedOn(ctx context.Context, q querier, planID int64, applianceID string, now time.Time) ([]protocol.Wanted, error) {
	return collect(ctx, q, func(row pgx.CollectableRow) (w protocol.Wanted, err error) {
		err = row.Scan(append(renditionFields(&w.Rendition), &w.Hot, &w.Queued)...)
		return w, err
	}, `
		SELECT `+renditionColumns+`, item.n <= pa.hot_count, coalesce(q.status, '')
		FROM plan_appliance pa
		CROSS JOIN unnest(pa.rendition_ids) WITH ORDINALITY item (rendition_id, n)
		JOIN rendition r USING (rendition_id)
		LEFT JOIN pop_fill_queue q ON (q.appliance_id, q.rendition_id) = ($2, r.rendition_id) AND q.`+openFill+`
		WHERE (pa.plan_id, pa.appliance_id) = ($1, $2) AND NOT r.retired AND r.file_count > 0
			AND r.rendition_id NOT IN (SELECT rendition_id FROM purged_renditions($3))
		ORDER BY item.n`, planID, applianceID, now)
}

// movingFrom lists what an appliance holds, is no longer planned, and a sibling
// has yet to fill.
func movingFrom(ctx context.Context, q querier, planID int64, applianceID string) ([]catalog.RenditionID, error) {
	return collect(ctx, q, pgx.RowTo[catalog.RenditionID], `
		SELECT e.rendition_id
		FROM pop_fill_queue q JOIN pop_cache_entry e USING (rendition_id, rendition_version)
		WHERE q.plan_id = $1 AND q.`+openFill+` AND q.appliance_id <> $2 AND e.appliance_id = $2
		EXCEPT
		SELECT unnest(rendition_ids) FROM plan_appliance WHERE (plan_id, appliance_id) = ($1, $2)
		ORDER BY 1`, planID, applianceID)
}

// awaitedByRoomy picks the renditions that are queued on an appliance which can
// fill its whole queue without dropping anything.
func awaitedByRoomy(ctx context.Context, q querier, planID int64, moving []catalog.RenditionID) ([]catalog.RenditionID, error) {
	if len(moving) == 0 {
		return nil, nil
	}
	return collect(ctx, q, pgx.RowTo[catalog.RenditionID], `
		WITH roomy AS (
			SELECT array_agg(rendition_id) AS queued
			FROM pop_fill_queue JOIN appliance a USING (appliance_id) WHERE plan_id = $1 AND `+openFill+`
			GROUP BY a.appliance_id
			HAVING a.capacity_bytes - sum(size_bytes) >= (
				SELECT coalesce(sum(e.size_bytes), 0) FROM pop_cache_entry e WHERE e.appliance_id = a.appliance_id))
		SELECT unnest(queued) FROM roomy INTERSECT SELECT unnest($2::bigint[]) ORDER BY 1`, planID, convertIDs[int64](moving))
}

// renditionColumns are those of the table "r" that renditionFields receives.
const renditionColumns = `r.rendition_id, r.title_id, r.episode_id, r.kind, r.track, r.bitrate_kbps,
	r.size_bytes, r.file_count, r.rendition_version`

func renditionFields(r *catalog.Rendition) []any {
	return []any{
		(*int64)(&r.ID), &r.TitleID, &r.EpisodeID, (*string)(&r.Kind), &r.Track, &r.BitrateKbps,
		&r.SizeBytes, &r.FileCount, &r.Version,
	}
}
