package edge

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"
	"path"
	"slices"
	"time"

	"cacheadvisor/internal/appliance/live"
	"cacheadvisor/internal/shared/origin"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/rendezvous"
)

const (
	// A miss tries at most this many siblings, shields of its own region, and shields of another.
	maxHolders         = 2
	maxShields         = 2
	maxFallbackShields = 1
	// shortTimeout bounds the wait for an answer that should come at once, such as one from a
	// sibling's disk, or that is soon out of date, such as a live playlist.
	shortTimeout = 2 * time.Second
)

// source is a place to fetch from.
type source struct {
	origin.Origin
	role peerRole
	peer *peer // nil for an origin
	url  string
	// distant marks a shield of another region, where other licences may hold.
	distant bool
}

func (s source) inPoP() bool { return s.role == asHolder || s.role == asOwner }

// peerSources returns, as sources, the first few of the peers that can be used.
func (e *Edge) peerSources(role peerRole, limit int, candidates []protocol.Peer) (sources []source) {
	for _, p := range candidates {
		if p.ApplianceID == e.config.ApplianceID || len(sources) == limit {
			continue
		}
		if client := e.peers.usable(p); client != nil {
			inRole := peerInRole{peer: client, edge: e, role: role}
			sources = append(sources, source{Origin: inRole, role: role, peer: client, url: p.URL, distant: p.Fallback})
		}
	}
	return sources
}

// peersWithIDs returns the peers that have one of the IDs, in the order of the IDs and
// without repeats.
func peersWithIDs(peers []protocol.Peer, ids ...[]string) (found []protocol.Peer) {
	for _, id := range slices.Concat(ids...) {
		i := slices.IndexFunc(peers, func(p protocol.Peer) bool { return p.ApplianceID == id })
		if i >= 0 && !slices.Contains(found, peers[i]) {
			found = append(found, peers[i])
		}
	}
	return found
}

// shields returns the shields to ask for a key: the region's own before the fallbacks, and
// among those the ones named in held first. Every edge puts them in the same order, so that
// one shield does the fetching for all.
func (e *Edge) shields(f *fleet, key uint64, held []string) []source {
	var own, fallback []protocol.Peer
	ranked := f.shields.Rank(key)
	lacks := func(p protocol.Peer) int {
		if slices.Contains(held, p.ApplianceID) {
			return 0
		}
		return 1
	}
	slices.SortStableFunc(ranked, func(reply, b protocol.Peer) int { return cmp.Compare(lacks(reply), lacks(b)) })
	for _, p := range ranked {
		if p.Fallback {
			fallback = append(fallback, p)
		} else {
			own = append(own, p)
		}
	}
	return append(e.peerSources(asShield, maxShields, own), e.peerSources(asShield, maxFallbackShields, fallback)...)
}

// route lists where to fetch from, in order.
func (e *Edge) route(j *job) (sources []source) {
	f := e.fleet.Load()
	switch {
	case j.listing != nil:
		// A planned holder may have this file before it has the whole rendition.
		sources = e.peerSources(asHolder, maxHolders, peersWithIDs(f.Siblings, j.listing.Held, j.listing.Planned))
		sources = append(sources, e.shields(f, uint64(j.listing.ID), j.listing.Held)...)
	case j.isSegment():
		role := asHolder
		if j.viaOwner {
			role = asOwner
		}
		sources = append(e.peerSources(role, len(j.owners), j.owners), e.shields(f, live.Key(j.item.Path), nil)...)
	default:
		sources = e.shields(f, rendezvous.Key(path.Dir(j.item.Path)), nil)
	}
	for _, obj := range e.config.Origins {
		sources = append(sources, source{Origin: obj})
	}
	return sources
}

// FillSources returns where to fill a rendition from before going to the
// origin: siblings that hold it, then shields. They need no closing.
func (e *Edge) FillSources(listing protocol.Listing) (origins []origin.Origin) {
	f := e.fleet.Load()
	holders := e.peerSources(asHolder, maxHolders, peersWithIDs(f.Siblings, listing.Held))
	for _, s := range append(holders, e.shields(f, uint64(listing.ID), listing.Held)...) {
		origins = append(origins, s.Origin)
	}
	if f.isShield() && e.config.Misses != MissesOff {
		origins = append(origins, originViaCache{Origin: e.config.Origins[0], edge: e})
	}
	return origins
}

// originViaCache is the origin as seen through this appliance's own cache. A shield fills
// from it, so that it shares one fetch with the edges that fill at the same time.
type originViaCache struct {
	origin.Origin
	edge *Edge
}

func (m originViaCache) Open(ctx context.Context, path string, _ origin.Request) (*origin.Object, error) {
	obj, err := m.edge.findForSelf(ctx, request{path: path, role: asShield, now: m.edge.config.Now()})
	if err == nil && obj.Status != http.StatusOK {
		obj.close()
		err = fmt.Errorf("upstream answered %d", obj.Status)
	}
	if err != nil {
		// The fill goes on to the origin itself, and reports what that says.
		return nil, &origin.Error{Kind: origin.Permanent, Location: m.String() + path, Err: err}
	}
	info := origin.Info{Size: obj.Size, Header: obj.Fields.Header()}
	return &origin.Object{ReadCloser: objectReader{Reader: obj.reader(ctx), object: &obj}, Info: info}, nil
}

func (originViaCache) String() string { return "the shield's cache" }
func (originViaCache) Close() error   { return nil }

type objectReader struct {
	io.Reader
	object *object
}

func (r objectReader) Close() error {
	r.object.close()
	return nil
}
