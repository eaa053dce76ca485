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
	// A peer that runs the first release drops the query, so without this field its answer may
	// be for another file.
	sawQueryHeader = "Cacheadvisor-Saw-Query"
	// claimLifetime leaves room for clocks that differ.
	claimLifetime = 10 * time.Minute
	// A peer that did not answer is skipped for a time between these two, because the advisor
	// takes half a minute to notice that it is down.
	minPeerBackoff = 3 * time.Second
	maxPeerBackoff = 20 * time.Second
)

// peerRole is the role that an appliance asks a peer to play. An appliance in one role may
// ask only the roles listed beside it below, and a peer refuses a role that it does not
// have. So a request cannot go round in a circle, even when two appliances disagree about
// the fleet.
type peerRole string

const (
	byViewer peerRole = ""       // the request is not from a peer
	asHolder peerRole = "holder" // answers from its disk alone
	asOwner  peerRole = "owner"  // of a live rendition; may ask holders and shields
	asShield peerRole = "shield" // may ask holders and the origin
)

// claim returns the header that marks a request to a peer. It names the newest re-encode of
// the path, so that a peer that has not heard of that re-encode refuses, and does not send
// the old version. Other purges need no mention, because the asking appliance blocks those
// itself.
func (e *Edge) claim(role peerRole, path string) http.Header {
	expires := e.config.Now().Add(claimLifetime).Unix()
	text := fmt.Sprintf("%s %d %d", role, e.purges.Load().newestReencode(path, ""), expires)
	return http.Header{peerHeader: {text + " " + e.config.SigningKeys.Sign("peer", text, path)}}
}

// checkClaim returns the role that a peer asks for. Without signing keys anyone can make a
// claim, so no role may give access to more than a viewer gets.
func (e *Edge) checkClaim(header, path string, now time.Time) (peerRole, error) {
	const signedFields = 3 // The signature follows them, unless signing is off.
	fields := strings.Fields(header)
	if len(fields) < signedFields {
		return "", errBadClaim
	}
	role := peerRole(fields[0])
	reencode, reencodeErr := strconv.ParseInt(fields[1], 10, 64)
	expires, expiresErr := strconv.ParseInt(fields[2], 10, 64)
	if reencodeErr != nil || expiresErr != nil {
		return "", errBadClaim
	}
	if keys := e.config.SigningKeys; keys.Enabled() {
		text := strings.Join(fields[:signedFields], " ")
		signature := fields[len(fields)-1]
		if now.Unix() >= expires || !keys.Signed(signature, "peer", text, path) {
			return "", errBadClaim
		}
	}
	newestKnown := max(e.fleet.Load().PurgeSeq, e.purges.Load().newestReencode(path, ""))
	if reencode > newestKnown {
		return "", errBehind
	}
	return role, nil
}

// peer is the client for another appliance.
type peer struct {
	*origin.HTTP
	skipUntil atomic.Int64 // in Unix nanoseconds
}

// backOff skips the peer for a while. The more time its failure cost, the longer it is
// skipped, since a peer that refuses at once is cheap to try again.
func (p *peer) backOff(lost time.Duration) {
	delay := min(minPeerBackoff+2*lost, maxPeerBackoff)
	p.skipUntil.Store(time.Now().Add(delay).UnixNano())
}

func (p *peer) isSkipped() bool { return time.Now().UnixNano() < p.skipUntil.Load() }

// peers keeps a client for each URL.
type peers struct {
	config origin.Config
	mu     sync.Mutex
	byURL  map[string]*peer // nil for a URL that cannot be used
}

func newPeers(s Settings) *peers {
	return &peers{config: origin.Config{StallTimeout: s.PeerTimeout, CAFile: s.PeerCAFile}, byURL: map[string]*peer{}}
}

// usable returns the client for a peer, or nil if the peer should not be asked now.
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
	if client == nil || client.isSkipped() {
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

// peerInRole is an origin.Origin that adds a claim to each request to a peer.
type peerInRole struct {
	*peer
	edge *Edge
	role peerRole
}

func (p peerInRole) Open(ctx context.Context, path string, req origin.Request) (*origin.Object, error) {
	header := p.edge.claim(p.role, path)
	maps.Copy(header, req.Header)
	req.Header = header
	return p.peer.Open(ctx, path, req)
}

func (p peerInRole) Forward(ctx context.Context, req origin.Forwarded) (*origin.Reply, error) {
	header := p.edge.claim(p.role, req.Path)
	maps.Copy(header, req.Header)
	req.Header = header
	return p.peer.Forward(ctx, req)
}

// Close does nothing: the client is shared.
func (peerInRole) Close() error { return nil }
