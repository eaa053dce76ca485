package cachepolicy

import (
	"math/bits"
	"math/rand/v2"
	"time"
)

// ref is an entry's index in its table.
type ref uint32

// none refers to no chunk. Its entry exists and stays empty, so it can be read without a
// check.
const none ref = 0

// entry is what is known of a chunk. It fills one cache line, and has no
// pointers for the garbage collector to follow.
type entry struct {
	key  Key
	size int64
	held bool

	// The rest belongs to the rule.
	segment      segment       // which of the rule's lists the chunk belongs to
	hits         uint32        // requests counted
	newer, older ref           // neighbours in a list
	last         time.Duration // time of the latest request
	span         time.Duration // time of arrival, or between requests
	rank         int64         // in a heap, the lowest goes first
}

// table finds entries by key. Replay spends most of its time here, so it is an
// open-addressed index of eight bytes a slot, which stays in the processor's
// cache where a Go map with these keys does not.
type table struct {
	entries []entry
	free    []ref
	slots   []slot
	// seed makes the hash unpredictable, because viewers choose the paths that keys come
	// from and could otherwise cause collisions. No decision depends on it.
	seed uint64
}

type slot struct {
	hash uint32
	id   ref
}

func newTable() table {
	return table{entries: make([]entry, 1), slots: make([]slot, 16), seed: rand.Uint64()}
}

// at returns an entry, which is valid until the next call of intern.
func (t *table) at(id ref) *entry { return &t.entries[id] }

func (t *table) hash(key Key) uint32 {
	const odd1, odd2 = 0x9e3779b97f4a7c15, 0xd6e8feb86659fd93
	hi, lo := bits.Mul64(key.Video^t.seed, odd1)
	hi, lo = bits.Mul64(hi^lo^key.Chunk, odd2)
	return uint32(hi ^ lo)
}

// probe returns the slot that holds key, or the empty one where it belongs.
func (t *table) probe(key Key, hash uint32) *slot {
	mask := uint32(len(t.slots) - 1)
	for i := hash & mask; ; i = (i + 1) & mask {
		if s := &t.slots[i]; s.id == none || s.hash == hash && t.entries[s.id].key == key {
			return s
		}
	}
}

// find returns a key's entry, or none.
func (t *table) find(key Key) ref { return t.probe(key, t.hash(key)).id }

// intern finds an entry, adding an empty one if there is none.
func (t *table) intern(key Key) ref {
	hash := t.hash(key)
	s := t.probe(key, hash)
	if s.id != none {
		return s.id
	}
	id := ref(len(t.entries))
	if n := len(t.free); n > 0 {
		id = t.free[n-1]
		t.free = t.free[:n-1]
		t.entries[id] = entry{key: key}
	} else {
		t.entries = append(t.entries, entry{key: key})
	}
	*s = slot{hash: hash, id: id}
	if 2*len(t.entries) > len(t.slots) {
		t.grow()
	}
	return id
}

func (t *table) grow() {
	old := t.slots
	t.slots = make([]slot, 2*len(old))
	mask := uint32(len(t.slots) - 1)
	for _, s := range old {
		if s.id == none {
			continue
		}
		i := s.hash & mask
		for t.slots[i].id != none {
			i = (i + 1) & mask
		}
		t.slots[i] = s
	}
}

// delete removes an entry. It closes the hole in the index by moving later slots back,
// so that no tombstones pile up to lengthen the probes.
func (t *table) delete(id ref) {
	mask := uint32(len(t.slots) - 1)
	hole := t.hash(t.entries[id].key) & mask
	for t.slots[hole].id != id {
		hole = (hole + 1) & mask
	}
	for i := (hole + 1) & mask; t.slots[i].id != none; i = (i + 1) & mask {
		// A slot may move into the hole unless that would put it before its hash's own place.
		fromOwnPlace := (i - t.slots[i].hash) & mask
		fromHole := (i - hole) & mask
		if fromOwnPlace >= fromHole {
			t.slots[hole] = t.slots[i]
			hole = i
		}
	}
	t.slots[hole] = slot{}
	t.free = append(t.free, id)
}
