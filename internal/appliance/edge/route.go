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
	// A miss tries at most this many siblings, and this many shields of each kind.
	maxHolders, maxShields, maxFallbackShields = 2, 2, 1
	// briefWait is for the header of what comes straight from a disk nearby, and
	// of a live playlist, which is soon worthless.
	briefWait = 2 * time.Second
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
			sources = append(sources, source{Origin: askedPeer{client, e, role}, role: role, peer: client, url: p.URL, distant: p.Fallback})
		}
	}
	return sources
}

// named returns the peers that have one of the ids.
func named(peers []protocol.Peer, ids ...[]string) (found []protocol.Peer) {
	for _, id := range slices.Concat(ids...) {
		i := slices.IndexFunc(peers, func(p protocol.Peer) bool { return p.ApplianceID == id })
		if i >= 0 && !slices.Contains(found, peers[i]) {
			found = append(found, peers[i])
		}
	}
	return found
}

// shields returns the region's own before the fallbacks, and holders first.
// Every edge puts them in the same order, so one shield does the fetching.
func (e *Edge) shields(f *fleet, key uint64, held []string) []source {
	var own, fallback []protocol.Peer
	ranked := f.shields.Rank(key)
	lacks := func(p protocol.Peer) int {
		if slices.Contains(held, p.ApplianceID) {
			return 0
		}
		return 1
	}
	slices.SortStableFunc(ranked, func(a, b protocol.Peer) int { return cmp.Compare(lacks(a), lacks(b)) })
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
		sources = e.peerSources(asHolder, maxHolders, named(f.Siblings, j.listing.Held, j.listing.Planned))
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
	for _, o := range e.config.Origins {
		sources = append(sources, source{Origin: o})
	}
	return sources
}

// FillSources returns where to fill a rendition from before going to the
// origin: siblings that hold it, then shields. They need no closing.
func (e *Edge) FillSources(listing protocol.Listing) (origins []origin.Origin) {
	f := e.fleet.Load()
	holders := e.peerSources(asHolder, maxHolders, named(f.Siblings, listing.Held))
	for _, s := range append(holders, e.shields(f, uint64(listing.ID), listing.Held)...) {
		origins = append(origins, s.Origin)
	}
	if f.isShield() && e.config.Misses != MissesOff {
		origins = append(origins, ownMisses{e.config.Origins[0], e})
	}
	return origins
}

// ownMisses is the origin as seen through the miss path. A shield fills from
// it, so that it shares one fetch with the edges that fill at the same time.
type ownMisses struct {
	origin.Origin
	edge *Edge
}

func (m ownMisses) Open(ctx context.Context, path string, _ origin.Request) (*origin.Object, error) {
	o, err := m.edge.fetchOwn(ctx, request{path: path, asked: asShield, now: m.edge.config.Now()})
	if err == nil && o.Status != http.StatusOK {
		o.close()
		err = fmt.Errorf("upstream answered %d", o.Status)
	}
	if err != nil {
		// The fill goes on to the origin itself, and reports what that says.
		return nil, &origin.Error{Kind: origin.Permanent, Location: m.String() + path, Err: err}
	}
	info := origin.Info{Size: o.Size, Header: o.Fields.Header()}
	return &origin.Object{ReadCloser: objectReader{o.reader(ctx), &o}, Info: info}, nil
}

func (ownMisses) String() string { return "the shield's cache" }
func (ownMisses) Close() error   { return nil }

type objectReader struct {
	io.Reader
	object *object
}

func (r objectReader) Close() error {
	r.object.close()
	return nil
}
