// Package live decides which appliances keep which segments of a live event, as
// docs/live.md describes. A few owners in each PoP keep all of a rendition, for viewers who
// rewind; [Ranking.Owners] picks them. The other appliances keep mainly the segments near
// the live edge, as [Cache] decides. The package does no I/O.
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

// EventOf returns the running event that a path belongs to, or nil. If the folders of two
// events are nested, the inner one wins.
func EventOf(events []protocol.LiveEvent, path string, now time.Time) (found *protocol.LiveEvent) {
	for i := range events {
		e := &events[i]
		if !strings.HasPrefix(path, e.Prefix) || !Running(*e, now) {
			continue
		}
		if found == nil || len(e.Prefix) > len(found.Prefix) {
			found = e
		}
	}
	return found
}

// Key returns the hash of a segment's rendition.
func Key(segment string) uint64 {
	rendition, _ := splitNumber(segment)
	return rendezvous.Key(rendition)
}

// splitNumber takes the last number out of a segment's file name. What is left identifies
// its rendition, whether the packager gives each rendition a folder or a prefix. For
// "/live/720p/seg42.ts" it returns "/live/720p/seg.ts" and 42.
func splitNumber(segment string) (rendition string, number uint64) {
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

// Ranking orders peers by weighted rendezvous hashing, which gives the same order on every
// appliance.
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
	return Ranking{peers: peers, set: rendezvous.New(nodes)}
}

// Rank returns the peers, the key's owner first.
func (r Ranking) Rank(key uint64) []protocol.Peer {
	ranked := make([]protocol.Peer, 0, len(r.peers))
	for _, i := range r.set.Rank(key) {
		ranked = append(ranked, r.peers[i])
	}
	return ranked
}

// Owners returns the siblings that own a segment's rendition. The next in rank stands in
// for one that is unfit or draining. An appliance always counts itself as fit. So when
// views differ, it may keep segments that nobody asks it for, but it never drops those that
// others expect it to have.
func (r Ranking) Owners(segment string, count int, self string) []protocol.Peer {
	ranked := slices.DeleteFunc(r.Rank(Key(segment)), func(p protocol.Peer) bool {
		reachable := p.ApplianceID == self || p.Fit && p.URL != ""
		return p.Draining || !reachable
	})
	return ranked[:min(len(ranked), max(count, 1))]
}
