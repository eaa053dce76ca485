// Package live decides who keeps which segments of a live event; see
// docs/live.md. A few owners in each PoP keep a rendition whole, for viewers
// who rewind, and the other appliances keep what is young. It does no I/O.
package live

import (
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/rendezvous"
)

// Running reports whether an event is on at the given time.
func Running(e protocol.LiveEvent, now time.Time) bool {
	return !now.Before(e.Start) && now.Before(e.End)
}

// EventOf returns the running event that a path belongs to, or nil. Of nested
// folders the innermost wins.
func EventOf(events []protocol.LiveEvent, path string, now time.Time) (found *protocol.LiveEvent) {
	for i := range events {
		e := &events[i]
		if strings.HasPrefix(path, e.Prefix) && Running(*e, now) && (found == nil || len(e.Prefix) > len(found.Prefix)) {
			found = e
		}
	}
	return found
}

// Key returns the hash of a segment's rendition.
func Key(segment string) uint64 {
	rendition, _ := parse(segment)
	return rendezvous.Key(rendition)
}

// parse takes the last number out of a segment's file name. What is left names
// its rendition, whether a packager gives each a folder or a prefix.
func parse(segment string) (rendition string, number uint64) {
	const digits = "0123456789"
	segment, _, _ = strings.Cut(segment, "\x00") // A cache key may go on after its path.
	stem := strings.TrimSuffix(segment, path.Ext(segment))
	end := strings.LastIndexAny(stem, digits) + 1
	if end <= strings.LastIndexByte(stem, '/') {
		return segment, 0
	}
	start := len(strings.TrimRight(stem[:end], digits))
	number, _ = strconv.ParseUint(stem[start:end], 10, 63) // Too long a number counts as the largest.
	return segment[:start] + segment[end:], number
}

// Ranking orders peers by weighted rendezvous hashing, alike on every appliance.
type Ranking struct {
	peers []protocol.Peer
	set   *rendezvous.Set
}

// NewRanking weighs the peers by their capacity.
func NewRanking(peers []protocol.Peer) Ranking {
	nodes := make([]rendezvous.Node, len(peers))
	for i, p := range peers {
		nodes[i] = rendezvous.Node{ID: p.ApplianceID, Weight: float64(p.CapacityBytes)}
	}
	return Ranking{peers, rendezvous.New(nodes)}
}

// Rank returns the peers, the key's owner first.
func (r Ranking) Rank(key uint64) []protocol.Peer {
	ranked := make([]protocol.Peer, 0, len(r.peers))
	for _, i := range r.set.Rank(key) {
		ranked = append(ranked, r.peers[i])
	}
	return ranked
}

// Owners returns the siblings that own a segment's rendition. The next in rank
// stands in for one that is unfit or draining. An appliance never doubts its
// own fitness, so it can only ever add itself to the owners that others see.
func (r Ranking) Owners(segment string, count int, self string) []protocol.Peer {
	ranked := slices.DeleteFunc(r.Rank(Key(segment)), func(p protocol.Peer) bool {
		return p.Draining || p.ApplianceID != self && (!p.Fit || p.URL == "")
	})
	return ranked[:min(len(ranked), max(count, 1))]
}
