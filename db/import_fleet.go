package db

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"cacheadvisor/internal/shared/catalog"
)

// ImportPoPs adds PoPs and replaces those with the same id. It removes none.
func (d *DB) ImportPoPs(ctx context.Context, pops iter.Seq2[catalog.PoP, error]) (Imported, error) {
	return loader[catalog.PoP]{
		table: "pop",
		columns: []string{
			"pop_id", "region", "timezone", "role", "capacity_bytes", "fill_start", "fill_end",
			"fill_bytes_per_second", "asn", "latitude", "longitude", "canary", "replicas",
		},
		values: func(p catalog.PoP) []any {
			var latitude, longitude *float64
			if p.Position != nil {
				latitude, longitude = &p.Position.Latitude, &p.Position.Longitude
			}
			return []any{
				p.ID, p.Region, p.Timezone, string(cmp.Or(p.Role, catalog.Edge)), p.CapacityBytes,
				timeOfDay(p.FillWindow.Start), timeOfDay(p.FillWindow.End),
				p.FillBytesPerSecond, int64(p.ASN), latitude, longitude, p.Canary, p.Replicas,
			}
		},
		lock: catalogLock,
		merge: upsert("pop", "pop_id",
			"region, timezone, role, capacity_bytes, fill_start, fill_end, fill_bytes_per_second, asn, latitude, longitude, canary, replicas"),
		after: settleFleet,
	}.load(ctx, d, pops)
}

func timeOfDay(minute int) pgtype.Time {
	return pgtype.Time{Microseconds: (time.Duration(minute) * time.Minute).Microseconds(), Valid: true}
}

// ImportAppliances adds appliances and replaces those with the same id. Their
// PoPs must exist, and lose their implicit appliance.
func (d *DB) ImportAppliances(ctx context.Context, appliances iter.Seq2[catalog.Appliance, error]) (Imported, error) {
	return loader[catalog.Appliance]{
		table:   "appliance",
		columns: []string{"appliance_id", "pop_id", "capacity_bytes", "url", "draining", "implicit"},
		values: func(a catalog.Appliance) []any {
			return []any{a.ID, a.PoPID, a.CapacityBytes, a.URL, a.Draining, false}
		},
		lock:  catalogLock,
		merge: upsert("appliance", "appliance_id", "pop_id, capacity_bytes, url, draining, implicit"),
		after: settleFleet,
	}.load(ctx, d, appliances)
}

// PoPIDs lists the fleet's PoPs in order.
func (d *DB) PoPIDs(ctx context.Context) ([]string, error) {
	ids, err := collect(ctx, d.pool, pgx.RowTo[string], `SELECT pop_id FROM pop ORDER BY pop_id`)
	if err != nil {
		return nil, fmt.Errorf("list PoPs: %w", err)
	}
	return ids, nil
}

// syncAppliances gives each PoP that lists no appliance an implicit one, named as the PoP.
// It removes the implicit appliance of a PoP that lists some.
const syncAppliances = `
	DELETE FROM appliance a WHERE implicit AND pop_id IN (SELECT pop_id FROM appliance WHERE NOT implicit);
	UPDATE appliance a SET capacity_bytes = p.capacity_bytes FROM pop p
	WHERE a.implicit AND a.pop_id = p.pop_id AND a.capacity_bytes <> p.capacity_bytes;
	INSERT INTO appliance (appliance_id, pop_id, capacity_bytes, implicit)
	SELECT pop_id, pop_id, capacity_bytes, true FROM pop WHERE pop_id NOT IN (SELECT pop_id FROM appliance)
	ON CONFLICT DO NOTHING;`

// settleFleet follows an import of PoPs or appliances, and refuses one that
// leaves a PoP unable to be planned.
func settleFleet(ctx context.Context, tx pgx.Tx) error {
	_, err := tx.Exec(ctx, syncAppliances+`
		UPDATE pop_cache_entry e SET pop_id = a.pop_id FROM appliance a
		WHERE e.appliance_id = a.appliance_id AND e.pop_id <> a.pop_id`)
	if err != nil {
		return fmt.Errorf("update appliances: %w", err)
	}
	bare, err := collect(ctx, tx, pgx.RowTo[string], `SELECT pop_id FROM pop EXCEPT SELECT pop_id FROM appliance`)
	if err == nil && len(bare) > 0 {
		err = fmt.Errorf("PoP %q lists no appliance and so needs one of its own name, but another PoP has an appliance of that name", bare[0])
	}
	return err
}
