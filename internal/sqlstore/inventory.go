package sqlstore

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"cacheadvisor/internal/shared/catalog"
)

// Inventory is what the appliances of a PoP hold, in the catalogue's current version.
// Both maps are by appliance.
type Inventory struct {
	Held map[string][]catalog.RenditionID
	// Starts has the bytes of those that are not held whole.
	Starts map[string]map[catalog.RenditionID]int64
}

// Inventory returns what a PoP's appliances hold of the given renditions.
func (s Store) Inventory(ctx context.Context, popID string, current map[catalog.RenditionID]*catalog.Rendition) (Inventory, error) {
	inventory := Inventory{Held: map[string][]catalog.RenditionID{}, Starts: map[string]map[catalog.RenditionID]int64{}}
	appliances, err := collect(ctx, s, "the PoP's appliances", pgx.RowTo[string], `SELECT appliance_id FROM appliance WHERE pop_id = $1`, popID)
	if err != nil {
		return inventory, err
	}
	for _, appliance := range appliances {
		var held []catalog.RenditionID
		starts := map[catalog.RenditionID]int64{}
		var id, start int64
		// A night reads millions of these rows, so the version is not copied.
		var version pgtype.DriverBytes
		rows, _ := s.conn.Query(ctx, `SELECT rendition_id, rendition_version, start_bytes FROM pop_cache_entry WHERE appliance_id = $1`, appliance)
		_, err := pgx.ForEachRow(rows, []any{&id, &version, &start}, func() error {
			r := current[catalog.RenditionID(id)]
			if r == nil || r.Version != string(version) {
				return nil
			}
			held = append(held, r.ID)
			if start > 0 {
				starts[r.ID] = start
			}
			return nil
		})
		if err != nil {
			return inventory, fmt.Errorf("read the inventory of %s: %w", appliance, err)
		}
		inventory.Held[appliance] = held
		inventory.Starts[appliance] = starts
	}
	return inventory, nil
}

// HeldStarts returns, in ascending order, the renditions of which an appliance holds only the start.
func (s Store) HeldStarts(ctx context.Context, applianceID string) ([]int64, error) {
	return collect(ctx, s, "the starts that are held", pgx.RowTo[int64],
		`SELECT rendition_id FROM pop_cache_entry WHERE appliance_id = $1 AND start_bytes > 0 ORDER BY 1`, applianceID)
}
