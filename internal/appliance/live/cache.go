package live

import (
	"container/list"
	"maps"
	"time"
)

// minLowSegments lets an appliance that has no viewers at the live edge still
// share old segments among viewers who rewind together.
const minLowSegments = 8

// Segment is a file of a live event.
type Segment struct {
	Path    string
	Size    int64
	EventID string
	Created time.Time
	Cutoff  time.Duration
	Owned   bool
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
	owned      tier // by age
	high, low  tier // by last request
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
	for element := c.high.Back(); element != nil; {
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

// IsRewind reports whether a path is known to lie past the cutoff of a rendition
// that is still growing, which spares keys and initialization segments. The
// time of creation is zero until upstream has told it.
func (c *Cache) IsRewind(path string, created, now time.Time) bool {
	rendition, number := parse(path)
	p := c.renditions[rendition]
	if p == nil || !p.newest.nearLive(now) || number >= p.number {
		return false
	}
	return number < p.aged || !created.IsZero() && now.Sub(created) >= p.newest.Cutoff
}

func (c *Cache) place(e *entry, now time.Time) {
	c.observe(e.Segment, now)
	switch {
	case e.Owned:
		e.tier, e.element = &c.owned, c.owned.PushFront(e)
		for next := e.element.Next(); next != nil && entryOf(next).Created.After(e.Created); next = e.element.Next() {
			c.owned.MoveAfter(e.element, next)
		}
	case e.nearLive(now):
		e.tier, e.element = &c.high, c.high.PushFront(e)
	default:
		e.tier, e.element = &c.low, c.low.PushFront(e)
	}
	e.tier.bytes += e.Size
}

func (e *entry) unlink() {
	e.tier.Remove(e.element)
	e.tier.bytes -= e.Size
}

func (c *Cache) observe(s Segment, now time.Time) {
	rendition, number := parse(s.Path)
	p := c.renditions[rendition]
	switch {
	case !s.nearLive(now):
		if p != nil && number < p.number {
			p.aged = max(p.aged, number+1)
		}
	case p == nil:
		c.renditions[rendition] = &progress{newest: s, number: number}
	case number > p.number:
		p.newest, p.number = s, number
	}
}

// prune evicts copies before owned segments, as a copy can be had again from
// its owner. For the same reason old copies never take more room than near-live
// ones, however large the budget.
func (c *Cache) prune() (evicted []string) {
	evict := func(t *tier) {
		e := entryOf(t.Back())
		if e.Owned {
			c.overflowed[e.EventID] = true
		}
		c.Remove(e.Path)
		evicted = append(evicted, e.Path)
	}
	for _, t := range []*tier{&c.low, &c.high, &c.owned} {
		for t.Len() > 0 && c.owned.bytes+c.high.bytes+c.low.bytes > c.budget {
			evict(t)
		}
	}
	for c.low.Len() > minLowSegments && c.low.bytes > c.high.bytes {
		evict(&c.low)
	}
	return evicted
}
