package db

import (
	"context"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/sqlstore"
)

// openFill is true of the rows of pop_fill_queue that are still wanted.
const openFill = `status IN ('pending', 'in_progress', 'failed')`

// plannedStart is the start that a plan's "item" wants of the rendition "r", or 0
// for all of it. A re-encode may have made the rendition shorter than its start.
const plannedStart = `CASE WHEN item.start_bytes < r.size_bytes THEN item.start_bytes ELSE 0 END`

// planned is an appliance, with the active plan of its PoP.
type planned struct {
	ApplianceID   string
	PoPID         string
	CapacityBytes int64
	Share         float64 // of the PoP's disks, leaving out those that are draining
	Revision      int64
	PlanID        int64 // 0 before the PoP's first plan
	PlanNumber    int
	NightNumber   int
}

// AppliancePlan returns what an appliance should hold and what it is believed
// to hold, from one snapshot. The catalogue and the purges are those of now, not
// of the night on which the plan was made.
func (d *DB) AppliancePlan(ctx context.Context, applianceID string, now time.Time) (protocol.Plan, error) {
	plan := protocol.Plan{Version: event.Version}
	err := d.inSnapshot(ctx, func(tx pgx.Tx) error {
		a, err := readPlanned(ctx, tx, applianceID)
		if err != nil {
			return err
		}
		plan.Revision = a.Revision
		plan.PlanNumber = a.PlanNumber
		wanted, err := wantedOn(ctx, tx, a.PlanID, applianceID, now)
		if err != nil {
			return err
		}
		plan.Wanted, plan.More = splitAtCapacity(wanted, a.CapacityBytes)
		plan.Keep, err = movingFrom(ctx, tx, a.PlanID, applianceID)
		if err != nil {
			return err
		}
		plan.Handover, err = awaitedByRoomy(ctx, tx, a.PlanID, plan.Keep)
		if err != nil {
			return err
		}
		if err := a.addOutlook(ctx, tx, &plan); err != nil {
			return err
		}
		return a.addInventory(ctx, tx, &plan)
	})
	return plan, err
}

func readPlanned(ctx context.Context, q querier, applianceID string) (planned, error) {
	a, err := collectOne(ctx, q, pgx.RowToStructByName[planned], `
		SELECT a.appliance_id, a.pop_id, a.capacity_bytes, coalesce(r.revision, 0) AS revision,
			least(a.capacity_bytes / (
				SELECT nullif(sum(capacity_bytes), 0) FROM appliance WHERE pop_id = a.pop_id AND NOT draining), 1)::float8 AS share,
			coalesce(p.plan_id, 0) AS plan_id, coalesce(p.plan_number, 0) AS plan_number, coalesce(p.night_number, 0) AS night_number
		FROM appliance a
		LEFT JOIN appliance_revision r USING (appliance_id)
		LEFT JOIN plan p ON p.pop_id = a.pop_id AND p.state = 'active'
		WHERE a.appliance_id = $1`, storable(applianceID))
	return a, notFound(err, "appliance", applianceID)
}

func wantedOn(ctx context.Context, q querier, planID int64, applianceID string, now time.Time) ([]protocol.Wanted, error) {
	rows, _ := q.Query(ctx, `
		SELECT `+renditionColumns+`, `+plannedStart+` AS start_bytes, item.n <= pa.hot_count AS hot, coalesce(q.status, '') AS queued
		FROM plan_appliance pa
		CROSS JOIN unnest(pa.rendition_ids, pa.start_bytes) WITH ORDINALITY item (rendition_id, start_bytes, n)
		JOIN rendition r USING (rendition_id)
		LEFT JOIN pop_fill_queue q ON (q.appliance_id, q.rendition_id) = ($2, r.rendition_id) AND q.`+openFill+`
		WHERE (pa.plan_id, pa.appliance_id) = ($1, $2) AND NOT r.retired AND r.file_count > 0
			AND r.rendition_id NOT IN (SELECT rendition_id FROM purged_renditions($3))
		ORDER BY item.n`, planID, applianceID, now)
	wanted := []protocol.Wanted{}
	err := sqlstore.ForEachNamed(rows, func(w *protocol.Wanted) error {
		wanted = append(wanted, *w)
		return nil
	})
	return wanted, err
}

// splitAtCapacity ends the first list where whole renditions would pass the
// capacity; see protocol.Plan.More. A plan without starts is not split.
func splitAtCapacity(all []protocol.Wanted, capacity int64) (wanted, more []protocol.Wanted) {
	if !slices.ContainsFunc(all, func(w protocol.Wanted) bool { return w.StartBytes > 0 }) {
		return all, nil
	}
	for i, w := range all {
		capacity -= w.SizeBytes
		if capacity < 0 {
			return all[:i:i], all[i:]
		}
	}
	return all, nil
}

// addOutlook adds the night's forecast, and the appliance's share of the upstream level.
func (a planned) addOutlook(ctx context.Context, tx pgx.Tx, plan *protocol.Plan) error {
	store := sqlstore.New(tx)
	terms, err := store.Terms(ctx, a.PoPID, a.NightNumber)
	if err != nil {
		return err
	}
	plan.Upstream.P95BytesPerSecond = terms.Upstream.P95BytesPerSecond * a.Share
	plan.Upstream.MeanBytesPerSecond = terms.Upstream.MeanBytesPerSecond * a.Share
	plan.Forecast, err = store.Forecast(ctx, a.PoPID, a.NightNumber)
	if err != nil || a.PlanNumber == a.NightNumber {
		return err
	}
	hot, err := collect(ctx, tx, pgx.RowTo[catalog.RenditionID], `
		SELECT unnest(rendition_ids[:hot_count]) FROM plan_appliance WHERE plan_id = $1 AND hot_count > 0 ORDER BY 1`, a.PlanID)
	for _, id := range hot {
		require(&plan.Forecast, id)
	}
	return err
}

// require marks a hot fill in a forecast, which may not have expected it at all.
func require(f *catalog.Forecast, id catalog.RenditionID) {
	i := slices.IndexFunc(f.Renditions, func(e catalog.Expected) bool { return e.RenditionID == id })
	if i < 0 {
		i = len(f.Renditions)
		f.Renditions = append(f.Renditions, catalog.Expected{RenditionID: id})
	}
	f.Renditions[i].Required = true
	f.Renditions[i].Planned = true
}

func (a planned) addInventory(ctx context.Context, q querier, plan *protocol.Plan) error {
	plan.Inventory = map[catalog.RenditionID]string{}
	plan.InventoryStarts = map[catalog.RenditionID]int64{}
	type entry struct {
		RenditionID      catalog.RenditionID
		RenditionVersion string
		SizeBytes        int64
		IsStart          bool
	}
	rows, _ := q.Query(ctx, `
		SELECT rendition_id, rendition_version, size_bytes, start_bytes > 0 AS is_start
		FROM pop_cache_entry WHERE appliance_id = $1`, a.ApplianceID)
	err := sqlstore.ForEachNamed(rows, func(e *entry) error {
		plan.Inventory[e.RenditionID] = e.RenditionVersion
		if e.IsStart {
			plan.InventoryStarts[e.RenditionID] = e.SizeBytes
		}
		return nil
	})
	return err
}

// movingFrom lists what an appliance holds, is no longer planned, and a sibling
// has yet to fill.
func movingFrom(ctx context.Context, q querier, planID int64, applianceID string) ([]catalog.RenditionID, error) {
	return collect(ctx, q, pgx.RowTo[catalog.RenditionID], `
		SELECT e.rendition_id
		FROM pop_fill_queue q JOIN pop_cache_entry e USING (rendition_id, rendition_version)
		WHERE q.plan_id = $1 AND q.`+openFillOfPlan+` AND q.appliance_id <> $2 AND e.appliance_id = $2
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
			FROM pop_fill_queue JOIN appliance a USING (appliance_id) WHERE plan_id = $1 AND `+openFillOfPlan+`
			GROUP BY a.appliance_id
			HAVING a.capacity_bytes - sum(size_bytes) >= (
				SELECT coalesce(sum(e.size_bytes), 0) FROM pop_cache_entry e WHERE e.appliance_id = a.appliance_id))
		SELECT unnest(queued) FROM roomy INTERSECT SELECT unnest($2::bigint[]) ORDER BY 1`, planID, convertIDs[int64](moving))
}

// renditionColumns selects a catalog.Rendition from the table "r".
const renditionColumns = `r.rendition_id AS id, r.title_id, r.episode_id, r.kind, r.track, r.bitrate_kbps,
	r.size_bytes, r.file_count, r.rendition_version AS version`
