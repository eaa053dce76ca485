package steering

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/purge"
	"cacheadvisor/internal/shared/retry"
	"cacheadvisor/internal/sqlstore"
)

const (
	refreshInterval = time.Second
	refreshTimeout  = 30 * time.Second
	// restFactor keeps the reloading of content to a fifth of the time, however large the fleet.
	restFactor = 4
	// appliancesPerQuery bounds the work of one query for inventories.
	appliancesPerQuery = 200
)

// fleetView holds the PoPs, the appliances and the purges. It is small, and is read
// again every second. Like a contentView, it is replaced and never changed. While
// Postgres is down, steering goes on using the last one.
type fleetView struct {
	pops       []catalog.PoP
	appliances []appliance
	purges     *purge.List // those that hold in every region
	// regionalPurges holds the others, by Directive.Region.
	regionalPurges map[string]*purge.List
	// The purges are loaded again when either of these changes.
	purgeSeq       int64
	catalogVersion string
}

type appliance struct {
	db.ApplianceStatus
	pop  *catalog.PoP
	wire *tripwire
}

// contentView says which rendition a path belongs to, and who holds it. It is large,
// so only the parts that have changed are read again.
type contentView struct {
	db.Changes
	owners map[string]db.PathOwner
	held   map[string]sqlstore.HeldRenditions // by appliance
}

func (c *contentView) owner(path string) db.PathOwner {
	if owner, ok := c.owners[path]; ok {
		return owner
	}
	return c.owners[path[:strings.LastIndexByte(path, '/')+1]]
}

func (c *contentView) holds(applianceID string, id catalog.RenditionID) bool {
	_, found := slices.BinarySearch(c.held[applianceID].Current, int64(id))
	return found
}

func (c *contentView) holdsOnlyStart(applianceID string, id catalog.RenditionID) bool {
	_, found := slices.BinarySearch(c.held[applianceID].OnlyStart, int64(id))
	return found
}

func (s *Steering) keepFleet(ctx context.Context) {
	wires := map[string]*tripwire{}
	retry.Every(ctx, refreshInterval, s.wake, "refresh steering's view of the fleet", func() error {
		view, err := s.loadFleet(ctx, s.fleet.Load())
		if err != nil {
			return err
		}
		wires = attachWires(ctx, view.appliances, wires)
		s.fleet.Store(view)
		return nil
	})
}

func (s *Steering) loadFleet(ctx context.Context, old *fleetView) (*fleetView, error) {
	ctx, cancel := context.WithTimeout(ctx, refreshTimeout)
	defer cancel()
	view := &fleetView{}
	if err := s.loadPurges(ctx, view, old); err != nil {
		return nil, err
	}
	statuses, err := s.store.ApplianceStatuses(ctx, "", s.now())
	if err != nil {
		return nil, err
	}
	view.pops, err = s.store.PoPLocations(ctx)
	if err != nil {
		return nil, err
	}
	s.health.seed(statuses)
	byID := map[string]*catalog.PoP{}
	for i := range view.pops {
		byID[view.pops[i].ID] = &view.pops[i]
	}
	for _, a := range statuses {
		if pop := byID[a.PoPID]; pop != nil && a.URL != "" {
			view.appliances = append(view.appliances, appliance{ApplianceStatus: a, pop: pop})
		}
	}
	return view, nil
}

// loadPurges also reloads when the catalogue changes, which can end a re-encode's block on a path.
func (s *Steering) loadPurges(ctx context.Context, view, old *fleetView) (err error) {
	if content := s.content.Load(); content != nil {
		view.catalogVersion = content.Catalog
	}
	view.purgeSeq, err = s.store.PurgeSeq(ctx)
	if err != nil {
		return err
	}
	if old != nil && old.purgeSeq == view.purgeSeq && old.catalogVersion == view.catalogVersion {
		view.purges = old.purges
		view.regionalPurges = old.regionalPurges
		return nil
	}
	directives, err := s.store.PurgesByPath(ctx, s.now())
	view.setPurges(directives)
	return err
}

func (v *fleetView) setPurges(directives []purge.Directive) {
	byRegion := map[string][]purge.Directive{}
	for _, d := range directives {
		byRegion[d.Region] = append(byRegion[d.Region], d)
	}
	v.purges = purge.NewList(byRegion[""])
	delete(byRegion, "")
	v.regionalPurges = map[string]*purge.List{}
	for region, directives := range byRegion {
		v.regionalPurges[region] = purge.NewList(directives)
	}
}

// blockedAt reports whether a purge of the PoP's region alone covers a file. The PoP may be nil.
func (v *fleetView) blockedAt(pop *catalog.PoP, file purge.Object, now time.Time) bool {
	return pop != nil && v.regionalPurges[cmp.Or(pop.Region, purge.NoRegion)].Blocking(file, now) != nil
}

// attachWires gives each appliance the tripwire of its URL, and stops those no longer needed.
func attachWires(ctx context.Context, appliances []appliance, old map[string]*tripwire) map[string]*tripwire {
	wires := map[string]*tripwire{}
	for i, a := range appliances {
		wire := cmp.Or(wires[a.URL], old[a.URL])
		if wire == nil {
			wire = newTripwire(ctx, a.URL)
		}
		wires[a.URL] = wire
		appliances[i].wire = wire
	}
	for url, wire := range old {
		if wires[url] == nil {
			wire.stop()
		}
	}
	return wires
}

func (s *Steering) keepContent(ctx context.Context) {
	retry.Every(ctx, refreshInterval, nil, "refresh steering's view of the content", func() error {
		started := time.Now()
		view, err := s.loadContent(ctx, s.content.Load())
		if err != nil {
			return err
		}
		s.content.Store(view)
		retry.Sleep(ctx, restFactor*time.Since(started))
		return nil
	})
}

// loadContent reads only what has changed since old, which may be nil.
func (s *Steering) loadContent(ctx context.Context, old *contentView) (*contentView, error) {
	changes, err := s.store.Changes(ctx)
	if err != nil {
		return nil, err
	}
	if old == nil || old.Catalog != changes.Catalog {
		old = &contentView{}
		old.owners, err = s.store.PathOwners(ctx)
		if err != nil {
			return nil, err
		}
	}
	view := &contentView{Changes: changes, owners: old.owners, held: map[string]sqlstore.HeldRenditions{}}
	var changed []string
	for id, seq := range changes.Inventory {
		if before, known := old.Inventory[id]; known && before == seq {
			view.held[id] = old.held[id]
		} else {
			changed = append(changed, id)
		}
	}
	for ids := range slices.Chunk(changed, appliancesPerQuery) {
		held, err := s.store.Internal().HeldRenditions(ctx, ids)
		if err != nil {
			return nil, err
		}
		maps.Copy(view.held, held)
	}
	return view, nil
}
