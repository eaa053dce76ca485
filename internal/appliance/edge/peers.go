package edge

import (
	"context"
	"fmt"
	"log/slog"
	"maps"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"cacheadvisor/internal/shared/origin"
	"cacheadvisor/internal/shared/protocol"
)

const (
	// peerHeader marks a request from another appliance: "ROLE REENCODE EXPIRES SIGNATURE".
	peerHeader = "Cacheadvisor-Peer"
	// sawQueryHeader marks the response to a peer's request that had a query.
	// The first release dropped queries, so its answer may be another file.
	sawQueryHeader = "Cacheadvisor-Saw-Query"
	// claimLifetime leaves room for clocks that differ.
	claimLifetime = 10 * time.Minute
	// A peer that did not answer is passed over for a while, because the advisor
	// takes half a minute to notice.
	minPeerRest, maxPeerRest = 3 * time.Second, 20 * time.Second
)

// peerRole is what an appliance takes the peer that it asks for. Each role may
// only ask those above it, and a peer that does not have the role refuses, so a
// request cannot go round in a circle even when two appliances' views differ.
type peerRole string

const (
	byViewer peerRole = ""
	asHolder peerRole = "holder" // answers from its disk alone
	asOwner  peerRole = "owner"  // of a live rendition; may ask holders and shields
	asShield peerRole = "shield" // may ask holders and the origin
)

// claim returns the header of a request to a peer. It names the newest re-encode
// of the path, so that a peer that has yet to hear of it refuses. Other purges
// need no mention, as the asker blocks those itself.
func (e *Edge) claim(role peerRole, path string) http.Header {
	expires := e.config.Now().Add(claimLifetime).Unix()
	text := fmt.Sprintf("%s %d %d", role, e.purges.Load().reencode(path, ""), expires)
	return http.Header{peerHeader: {text + " " + e.config.SigningKeys.Sign("peer", text, path)}}
}

// checkClaim returns the role that a peer asks for. With signed URLs off anyone
// can make a claim, so no role earns more than a viewer gets.
func (e *Edge) checkClaim(header, path string, now time.Time) (peerRole, error) {
	fields := strings.Fields(header)
	if len(fields) < 3 {
		return "", errBadClaim
	}
	reencode, badSeq := strconv.ParseInt(fields[1], 10, 64)
	expires, badTime := strconv.ParseInt(fields[2], 10, 64)
	keys := e.config.SigningKeys
	switch {
	case badSeq != nil || badTime != nil:
		return "", errBadClaim
	case keys.Enabled() && (now.Unix() >= expires || !keys.Signed(fields[len(fields)-1], "peer", strings.Join(fields[:3], " "), path)):
		return "", errBadClaim
	case reencode > max(e.fleet.Load().PurgeSeq, e.purges.Load().reencode(path, "")):
		return "", errBehind
	}
	return peerRole(fields[0]), nil
}

// peer is the client for another appliance.
type peer struct {
	*origin.HTTP
	restUntil atomic.Int64
}

// rest lasts longer the more time the failure cost: a peer that refuses at once is cheap to try.
func (p *peer) rest(lost time.Duration) {
	p.restUntil.Store(time.Now().Add(min(minPeerRest+2*lost, maxPeerRest)).UnixNano())
}

func (p *peer) resting() bool { return time.Now().UnixNano() < p.restUntil.Load() }

// peers keeps a client for each URL.
type peers struct {
	config origin.Config
	mu     sync.Mutex
	byURL  map[string]*peer // nil for a URL that cannot be used
}

func newPeers(s Settings) *peers {
	return &peers{config: origin.Config{StallTimeout: s.PeerTimeout, CAFile: s.PeerCAFile}, byURL: map[string]*peer{}}
}

// usable returns nil for a peer that should not be asked now.
func (ps *peers) usable(p protocol.Peer) *peer {
	if !p.Fit || p.URL == "" {
		return nil
	}
	ps.mu.Lock()
	defer ps.mu.Unlock()
	client, known := ps.byURL[p.URL]
	if !known {
		if web, err := origin.NewHTTP(p.URL, ps.config); err != nil {
			slog.Warn("cannot use a peer", "appliance", p.ApplianceID, "error", err)
		} else {
			client = &peer{HTTP: web}
		}
		ps.byURL[p.URL] = client
	}
	if client == nil || client.resting() {
		return nil
	}
	return client
}

// retain closes the clients of all but the given peers.
func (ps *peers) retain(current []protocol.Peer) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	maps.DeleteFunc(ps.byURL, func(url string, client *peer) bool {
		gone := !slices.ContainsFunc(current, func(p protocol.Peer) bool { return p.URL == url })
		if gone && client != nil {
			_ = client.Close() // It only drops idle connections.
		}
		return gone
	})
}

// askedPeer is a peer in a role, as an origin.Origin.
type askedPeer struct {
	*peer
	edge *Edge
	role peerRole
}

func (p askedPeer) Open(ctx context.Context, path string, req origin.Request) (*origin.Object, error) {
	header := p.edge.claim(p.role, path)
	maps.Copy(header, req.Header)
	req.Header = header
	return p.peer.Open(ctx, path, req)
}

func (p askedPeer) Forward(ctx context.Context, req origin.Forwarded) (*origin.Reply, error) {
	header := p.edge.claim(p.role, req.Path)
	maps.Copy(header, req.Header)
	req.Header = header
	return p.peer.Forward(ctx, req)
}

// Close does nothing: the client is shared.
func (askedPeer) Close() error { return nil }
