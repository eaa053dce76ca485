package snapshot

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"hash/maphash"
	"slices"
	"sync"
	"time"

	"github.com/klauspost/compress/s2"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/sqlstore"
)

const (
	// lookupPatience is how long a viewer's miss waits for an announced change to be read.
	lookupPatience = 250 * time.Millisecond
	// appliancesPerQuery bounds the work of one query for holdings.
	appliancesPerQuery = 200
)

var errNoCatalog = errors.New("the catalogue has not been read yet")

// catalogIndex holds every rendition's files, and what each appliance has planned
// and holds. Only loadCatalog changes it.
type catalogIndex struct {
	mu         sync.RWMutex
	version    db.CatalogVersion
	renditions map[catalog.RenditionID]*rendition
	byPath     map[pathKey]*rendition
	holdings   map[string]holdings // nil before the first load
}

// rendition is immutable.
type rendition struct {
	catalog.Rendition
	versionKey int64
	// packedFiles is the JSON of its files, compressed.
	packedFiles []byte
}

// pathKey is a 128-bit hash of a path, which takes far less memory than the path.
type pathKey [2]uint64

var pathSeeds = [2]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed()}

func keyOf(path string) pathKey {
	return pathKey{maphash.String(pathSeeds[0], path), maphash.String(pathSeeds[1], path)}
}

type holdings struct {
	db.Holdings
	starts sqlstore.ApplianceStarts
	// The holdings are read again when either of these changes.
	revision, inventorySeq int64
}

func newCatalogIndex() *catalogIndex {
	return &catalogIndex{renditions: map[catalog.RenditionID]*rendition{}, byPath: map[pathKey]*rendition{}}
}

func (x *catalogIndex) loaded() bool {
	x.mu.RLock()
	defer x.mu.RUnlock()
	return x.holdings != nil
}

func (x *catalogIndex) digest() string {
	x.mu.RLock()
	defer x.mu.RUnlock()
	return x.version.Digest
}

func (s *Snapshots) loadCatalog(ctx context.Context, _ bool) error {
	if err := s.catalog.loadFiles(ctx, s.store); err != nil {
		return err
	}
	f, err := s.current(ctx)
	if err != nil {
		return err
	}
	return s.catalog.loadHoldings(ctx, s.store, f)
}

// loadFiles reads the renditions that have changed. It adds all their paths before
// it removes any, so a path that moves between renditions is never missing.
func (x *catalogIndex) loadFiles(ctx context.Context, store *db.DB) error {
	var replaced []*rendition
	version, err := store.CatalogChanges(ctx, x.version, func(r catalog.Rendition, versionKey int64, files []catalog.File) {
		encoded, _ := json.Marshal(files) // Numbers and strings always encode.
		added := &rendition{Rendition: r, versionKey: versionKey, packedFiles: slices.Clone(s2.EncodeBetter(nil, encoded))}
		x.mu.Lock()
		defer x.mu.Unlock()
		if old := x.renditions[r.ID]; old != nil {
			replaced = append(replaced, old)
		}
		x.renditions[r.ID] = added
		for _, f := range files {
			x.byPath[keyOf(f.Path)] = added
		}
	})
	if err == nil && version.Digest != x.version.Digest {
		x.mu.Lock()
		x.version = version
		for id, r := range x.renditions {
			if !version.Has(id) {
				replaced = append(replaced, r)
				delete(x.renditions, id)
			}
		}
		x.mu.Unlock()
	}
	for _, old := range replaced {
		err = errors.Join(err, x.removePaths(old))
	}
	return err
}

func (x *catalogIndex) removePaths(old *rendition) error {
	var files []catalog.File
	encoded, err := s2.Decode(nil, old.packedFiles)
	if err == nil {
		err = json.Unmarshal(encoded, &files)
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	for _, f := range files {
		if key := keyOf(f.Path); x.byPath[key] == old {
			delete(x.byPath, key)
		}
	}
	return err
}

// loadHoldings reads the appliances whose plan or inventory has changed.
func (x *catalogIndex) loadHoldings(ctx context.Context, store *db.DB, f *fleet) error {
	next := make(map[string]holdings, len(f.Appliances))
	var stale []string
	for id, a := range f.Appliances {
		known, found := x.holdings[id]
		if found && known.revision == a.State.Revision && known.inventorySeq == a.InventorySeq {
			next[id] = known
		} else {
			stale = append(stale, id)
		}
	}
	for ids := range slices.Chunk(stale, appliancesPerQuery) {
		read, err := store.ApplianceHoldings(ctx, ids)
		if err != nil {
			return err
		}
		starts, err := store.Internal().Starts(ctx, ids)
		if err != nil {
			return err
		}
		for _, id := range ids {
			a := f.Appliances[id]
			next[id] = holdings{Holdings: read[id], starts: starts[id], revision: a.State.Revision, inventorySeq: a.InventorySeq}
		}
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	x.holdings = next
	return nil
}

// Listing encodes as a protocol.Listing, without decoding its files first.
type Listing struct {
	protocol.Listing
	Files json.RawMessage `json:"files"`
}

// Rendition returns a rendition's files, and where the appliance's PoP has it.
func (s *Snapshots) Rendition(ctx context.Context, applianceID string, id catalog.RenditionID) (Listing, error) {
	_ = s.catalogRefresher.await(ctx, startPatience) // A filler that gets an old version asks again.
	return s.listing(applianceID, "rendition", fmt.Sprint(int64(id)), func(x *catalogIndex) *rendition { return x.renditions[id] })
}

// Lookup returns the rendition that a clean path belongs to, as Rendition does. It
// goes on answering while Postgres is down.
func (s *Snapshots) Lookup(ctx context.Context, applianceID, path string) (Listing, error) {
	_ = s.catalogRefresher.await(ctx, lookupPatience) // The last catalogue is better than none.
	return s.listing(applianceID, "path", path, func(x *catalogIndex) *rendition { return x.byPath[keyOf(path)] })
}

func (s *Snapshots) listing(applianceID, kind, name string, find func(*catalogIndex) *rendition) (Listing, error) {
	s.catalog.mu.RLock()
	r := find(s.catalog)
	holdings := s.catalog.holdings
	s.catalog.mu.RUnlock()
	if holdings == nil {
		return Listing{}, errNoCatalog
	}
	if r == nil {
		return Listing{}, fmt.Errorf("%s %q: %w", kind, name, db.ErrNotFound)
	}
	asker, err := s.fleet.Load().appliance(applianceID)
	if err != nil {
		return Listing{}, err
	}
	listing := Listing{Listing: protocol.Listing{Rendition: r.Rendition, Planned: []string{}, Held: []string{}, HeldStarts: map[string]int64{}}}
	plannedWhole := false
	for _, peer := range slices.Concat(asker.State.Siblings, asker.State.Shields) {
		has := holdings[peer.ApplianceID]
		_, planned := slices.BinarySearch(has.Planned, int64(r.ID))
		if planned && peer.PoPID == asker.State.PoPID {
			listing.Planned = append(listing.Planned, peer.ApplianceID)
			start := has.starts.Planned.Of(r.ID)
			listing.StartBytes = max(listing.StartBytes, start)
			plannedWhole = plannedWhole || start == 0
		}
		if _, held := slices.BinarySearch(has.HeldVersions, r.versionKey); held {
			listing.Held = append(listing.Held, peer.ApplianceID)
			if start := has.starts.Held.Of(r.ID); start > 0 {
				listing.HeldStarts[peer.ApplianceID] = start
			}
		}
	}
	if plannedWhole {
		listing.StartBytes = 0
	}
	slices.Sort(listing.Held)
	listing.Files, err = s2.Decode(nil, r.packedFiles)
	return listing, err
}
