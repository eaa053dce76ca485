package live

import (
	"container/list"
	"maps"
	"time"
)

// minRewindSegments is how many old segments may be kept however few are near the live
// edge. It lets an appliance whose viewers all rewind still share segments among them.
const minRewindSegments = 8

// Segment is a file of a live event.
type Segment struct {
	Path    string
	Size    int64
	EventID string
	Created time.Time
	Cutoff  time.Duration // the age up to which it counts as near the live edge
	Owned   bool          // this appliance is one of its rendition's owners
}

func (s Segment) nearLive(now time.Time) bool { return now.Sub(s.Created) < s.Cutoff }

// tier is a list of segments, evicted from the back.
type tier struct {
	list.List
	bytes int64
}

type entry struct {
	Segment
	tier    *tier
	element *list.Element
}

func entryOf(element *list.Element) *entry {
	e, _ := element.Value.(*entry)
	return e
}

// progress is how far a rendition has come, by the numbers in its file names.
type progress struct {
	newest Segment
	number uint64 // of newest
	aged   uint64 // every number below it is past the cutoff
}

// Cache decides which segments an appliance keeps. It holds no content, and is
// not safe for concurrent use. Methods return the paths that they evict.
type Cache struct {
	budget     int64
	entries    map[string]*entry
	renditions map[string]*progress

	// Each segment is in one of these tiers.
	owned  tier // ordered by age
	near   tier // not owned, and younger than the cutoff; ordered by last request
	rewind tier // not owned, and past the cutoff; ordered by last request
	// overflowed holds the events that lost an owned segment for lack of room.
	overflowed map[string]bool
}

// NewCache returns an empty cache of the given size in bytes.
func NewCache(budget int64) *Cache {
	return &Cache{
		budget:     budget,
		entries:    map[string]*entry{},
		renditions: map[string]*progress{},
		overflowed: map[string]bool{},
	}
}

// Put adds a segment, which may itself be among those evicted.
func (c *Cache) Put(s Segment, now time.Time) (evicted []string) {
	c.Remove(s.Path)
	if s.Size > c.budget {
		return []string{s.Path}
	}
	e := &entry{Segment: s}
	c.entries[s.Path] = e
	c.place(e, now)
	return c.prune()
}

// Touch records a request, which moves a segment that is not owned to the head
// of the list for its present age.
func (c *Cache) Touch(path string, now time.Time) {
	if e := c.entries[path]; e != nil && !e.Owned {
		e.unlink()
		c.place(e, now)
	}
}

// Remove forgets a segment.
func (c *Cache) Remove(path string) {
	if e := c.entries[path]; e != nil {
		e.unlink()
		delete(c.entries, path)
	}
}

// Sweep demotes the segments that have crossed their cutoff, and evicts those
// of events that are no longer running.
func (c *Cache) Sweep(now time.Time, running func(eventID string) bool) (evicted []string) {
	for element := c.near.Back(); element != nil; {
		e := entryOf(element)
		element = element.Prev()
		if !e.nearLive(now) {
			e.unlink()
			c.place(e, now)
		}
	}
	for path, e := range c.entries {
		if !running(e.EventID) {
			c.Remove(path)
			evicted = append(evicted, path)
		} else if e.Owned {
			c.observe(e.Segment, now)
		}
	}
	maps.DeleteFunc(c.renditions, func(_ string, p *progress) bool { return !p.newest.nearLive(now) })
	maps.DeleteFunc(c.overflowed, func(eventID string, _ bool) bool { return !running(eventID) })
	return append(evicted, c.prune()...)
}

// Overflowed reports whether a running event has lost an owned segment for lack of room.
func (c *Cache) Overflowed() bool { return len(c.overflowed) > 0 }

// IsRewind reports whether a path is known to lie past the cutoff of a rendition that is
// still growing. Keys and initialization segments are old too, but belong to no growing
// rendition, so they never count. created is zero if upstream has not told the time yet.
func (c *Cache) IsRewind(path string, created, now time.Time) bool {
	rendition, number := splitNumber(path)
	p := c.renditions[rendition]
	if p == nil || !p.newest.nearLive(now) || number >= p.number {
		return false
	}
	return number < p.aged || !created.IsZero() && now.Sub(created) >= p.newest.Cutoff
}

// place puts an entry into the tier for its present age.
func (c *Cache) place(e *entry, now time.Time) {
	c.observe(e.Segment, now)
	switch {
	case e.Owned:
		e.tier = &c.owned
	case e.nearLive(now):
		e.tier = &c.near
	default:
		e.tier = &c.rewind
	}
	e.element = e.tier.PushFront(e)
	e.tier.bytes += e.Size
	if !e.Owned {
		return
	}
	// An owned segment may arrive late, and then belongs behind the newer ones.
	for next := e.element.Next(); next != nil && entryOf(next).Created.After(e.Created); next = e.element.Next() {
		c.owned.MoveAfter(e.element, next)
	}
}

func (e *entry) unlink() {
	e.tier.Remove(e.element)
	e.tier.bytes -= e.Size
}

// observe updates the progress of a segment's rendition.
func (c *Cache) observe(s Segment, now time.Time) {
	rendition, number := splitNumber(s.Path)
	p := c.renditions[rendition]
	switch {
	case !s.nearLive(now):
		if p != nil && number < p.number {
			p.aged = max(p.aged, number+1)
		}
	case p == nil:
		c.renditions[rendition] = &progress{newest: s, number: number}
	case number > p.number:
		p.newest = s
		p.number = number
	}
}

// prune evicts until the cache fits its budget. Owned segments go last, because any other
// can be fetched again from its owner. For the same reason, the rewind tier never takes
// more space than the near tier, however large the budget.
func (c *Cache) prune() (evicted []string) {
	evict := func(t *tier) {
		e := entryOf(t.Back())
		if e.Owned {
			c.overflowed[e.EventID] = true
		}
		c.Remove(e.Path)
		evicted = append(evicted, e.Path)
	}
	for _, t := range []*tier{&c.rewind, &c.near, &c.owned} {
		for t.Len() > 0 && c.owned.bytes+c.near.bytes+c.rewind.bytes > c.budget {
			evict(t)
		}
	}
	for c.rewind.Len() > minRewindSegments && c.rewind.bytes > c.near.bytes {
		evict(&c.rewind)
	}
	return evicted
}
