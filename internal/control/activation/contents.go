package activation

import (
	"context"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/sqlstore"
)

// Contents is a plan's lists, beside what they are compared with to make the queue.
type Contents struct {
	Placements []db.Placement
	Inventory  sqlstore.Inventory
	Renditions db.Renditions
}

// ReadContents reads a stored plan's lists and its PoP's inventory.
func ReadContents(ctx context.Context, tx *db.PoPTx, p db.Plan, renditions db.Renditions) (Contents, error) {
	placements, err := tx.Placements(ctx, p)
	if err != nil {
		return Contents{}, err
	}
	inventory, err := tx.Internal().Inventory(ctx, p.PoPID, renditions)
	return Contents{Placements: placements, Inventory: inventory, Renditions: renditions}, err
}

// BytesAt returns the room that an entry of a list takes. It is 0 for a
// rendition that has been purged or retired since the plan was made.
func (c Contents) BytesAt(p db.Placement, index int) int64 {
	return bytesOf(c.Renditions[p.Renditions[index]], p.Start(index))
}

// HeldBytes returns how much an appliance holds of each rendition in its inventory.
func (c Contents) HeldBytes(applianceID string) map[catalog.RenditionID]int64 {
	ids := c.Inventory.Held[applianceID]
	starts := c.Inventory.Starts[applianceID]
	held := make(map[catalog.RenditionID]int64, len(ids))
	for _, id := range ids {
		held[id] = bytesOf(c.Renditions[id], starts[id])
	}
	return held
}

func bytesOf(r *catalog.Rendition, start int64) int64 {
	switch {
	case r == nil:
		return 0
	case start > 0:
		return min(start, r.SizeBytes)
	}
	return r.SizeBytes
}

// Shortfalls returns what each appliance has yet to fill.
func (c Contents) Shortfalls() map[string]db.Shortfall {
	shortfalls := map[string]db.Shortfall{}
	for _, p := range c.Placements {
		shortfalls[p.ApplianceID] = c.shortfall(p)
	}
	return shortfalls
}

func (c Contents) shortfall(p db.Placement) db.Shortfall {
	inventory := c.Inventory.Held[p.ApplianceID]
	heldStarts := c.Inventory.Starts[p.ApplianceID]
	isHeld := make(map[catalog.RenditionID]bool, len(inventory))
	for _, id := range inventory {
		isHeld[id] = true
	}
	var s db.Shortfall
	for i, id := range p.Renditions {
		held := isHeld[id]
		// Most of a plan is held already, which can be seen without a lookup in the whole catalogue.
		if held && (heldStarts[id] == 0 || heldStarts[id] == p.Start(i)) {
			continue
		}
		r := c.Renditions[id]
		missing := bytesOf(r, p.Start(i))
		if held {
			missing -= bytesOf(r, heldStarts[id])
		}
		if r == nil || held && missing <= 0 {
			continue
		}
		s.Renditions = append(s.Renditions, id)
		s.Priorities = append(s.Priorities, p.Priorities[i])
		s.Starts = append(s.Starts, p.Start(i))
		s.Bytes += missing
		if i < p.Hot {
			s.Hot++
		}
	}
	return s
}
