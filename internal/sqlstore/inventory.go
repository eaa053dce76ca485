package sqlstore

import (
	"context"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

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
		entries, err := s.cacheEntries(ctx, appliance)
		if err != nil {
			return inventory, fmt.Errorf("read the inventory of %s: %w", appliance, err)
		}
		held := make([]catalog.RenditionID, 0, len(entries.ids))
		starts := map[catalog.RenditionID]int64{}
		for i, r := range lookUp(current, entries.ids) {
			if r == nil || r.Version != entries.versions[i] {
				continue
			}
			held = append(held, r.ID)
			if entries.starts[i] > 0 {
				starts[r.ID] = entries.starts[i]
			}
		}
		inventory.Held[appliance] = held
		inventory.Starts[appliance] = starts
	}
	return inventory, nil
}

// cacheEntries is an appliance's rows of pop_cache_entry, by column.
type cacheEntries struct {
	ids      []catalog.RenditionID
	versions []string
	starts   []int64
}

func (s Store) cacheEntries(ctx context.Context, applianceID string) (cacheEntries, error) {
	type entry struct {
		RenditionID      catalog.RenditionID
		RenditionVersion string
		StartBytes       int64
	}
	var all cacheEntries
	rows, _ := s.conn.Query(ctx, `SELECT rendition_id, rendition_version, start_bytes FROM pop_cache_entry WHERE appliance_id = $1`, applianceID)
	err := ForEachNamed(rows, func(e *entry) error {
		all.ids = append(all.ids, e.RenditionID)
		all.versions = append(all.versions, e.RenditionVersion)
		all.starts = append(all.starts, e.StartBytes)
		return nil
	})
	return all, err
}

// lookUp returns the rendition of each id, or nil. In a large catalogue each lookup
// waits for main memory. In a loop that does nothing else, those waits overlap.
func lookUp(renditions map[catalog.RenditionID]*catalog.Rendition, ids []catalog.RenditionID) []*catalog.Rendition {
	found := make([]*catalog.Rendition, len(ids))
	for i, id := range ids {
		found[i] = renditions[id]
	}
	return found
}

// Starts lists renditions of which only the start is planned, or held. It is two
// arrays in order of id, because a large fleet has millions of entries.
type Starts struct {
	RenditionIDs, Bytes []int64
}

// Of returns the bytes of a rendition's start, or 0 if it is not listed.
func (s Starts) Of(id catalog.RenditionID) int64 {
	i, found := slices.BinarySearch(s.RenditionIDs, int64(id))
	if !found {
		return 0
	}
	return s.Bytes[i]
}

// ApplianceStarts is the starts of one appliance.
type ApplianceStarts struct{ Planned, Held Starts }

// Starts returns the starts of the given appliances.
func (s Store) Starts(ctx context.Context, applianceIDs []string) (map[string]ApplianceStarts, error) {
	all := map[string]ApplianceStarts{}
	type appliance struct {
		ApplianceID              string
		PlannedIDs, PlannedBytes []int64
		HeldIDs, HeldBytes       []int64
	}
	rows, _ := s.conn.Query(ctx, `
		SELECT a.appliance_id, planned.*, held.* FROM appliance a,
		LATERAL (
			SELECT array_agg(item.id ORDER BY item.id) AS planned_ids, array_agg(item.bytes ORDER BY item.id) AS planned_bytes
			FROM plan p JOIN plan_appliance pa USING (plan_id), unnest(pa.rendition_ids, pa.start_bytes) item (id, bytes)
			WHERE p.pop_id = a.pop_id AND p.state = 'active' AND pa.appliance_id = a.appliance_id
				AND pa.start_bytes <> '{}' AND item.bytes > 0) planned,
		LATERAL (
			SELECT array_agg(rendition_id ORDER BY rendition_id) AS held_ids, array_agg(start_bytes ORDER BY rendition_id) AS held_bytes
			FROM pop_cache_entry e WHERE e.appliance_id = a.appliance_id AND start_bytes > 0) held
		WHERE a.appliance_id = ANY($1)`, applianceIDs)
	err := ForEachNamed(rows, func(a *appliance) error {
		all[a.ApplianceID] = ApplianceStarts{
			Planned: Starts{RenditionIDs: a.PlannedIDs, Bytes: a.PlannedBytes},
			Held:    Starts{RenditionIDs: a.HeldIDs, Bytes: a.HeldBytes},
		}
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("read the appliances' starts: %w", err)
	}
	return all, nil
}

// HeldRenditions lists what one appliance holds. Both lists are in ascending order.
type HeldRenditions struct {
	// Current has the renditions that it holds in their current version.
	Current []int64
	// OnlyStart has the renditions of which it holds only the start.
	OnlyStart []int64
}

// HeldRenditions returns what each of the given appliances holds.
func (s Store) HeldRenditions(ctx context.Context, applianceIDs []string) (map[string]HeldRenditions, error) {
	type appliance struct {
		ApplianceID string
		HeldRenditions
	}
	all := map[string]HeldRenditions{}
	rows, _ := s.conn.Query(ctx, `
		SELECT appliance_id,
			array_agg(e.rendition_id ORDER BY e.rendition_id) FILTER (WHERE e.rendition_version = r.rendition_version) AS current,
			array_agg(e.rendition_id ORDER BY e.rendition_id) FILTER (WHERE e.start_bytes > 0) AS only_start
		FROM pop_cache_entry e JOIN rendition r USING (rendition_id)
		WHERE appliance_id = ANY($1) GROUP BY appliance_id`, applianceIDs)
	err := ForEachNamed(rows, func(a *appliance) error {
		all[a.ApplianceID] = a.HeldRenditions
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("read what the appliances hold: %w", err)
	}
	return all, nil
}
