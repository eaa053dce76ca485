package edge

import (
	"errors"
	"log/slog"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"cacheadvisor/internal/appliance/disk"
	"cacheadvisor/internal/appliance/edge/shelf"
	"cacheadvisor/internal/appliance/live"
	"cacheadvisor/internal/shared/protocol"
)

// maxSeals bounds the threads that wait for the disk. Past it, a copy is served
// like any other but does not survive a restart.
const maxSeals = 32

// copies is what is kept of misses: on-demand files as their budget decides, and
// live segments by their age, within a room of their own.
type copies struct {
	shelf    *shelf.Shelf
	headroom int64
	reserved atomic.Int64 // by the files that are arriving
	seals    *semaphore.Weighted

	// mu keeps the shelf, the budget and the live segments in step.
	mu       sync.Mutex
	budget   budget
	live     *live.Cache
	restored bool
	// events is kept under the lock, so that no sweep judges restored segments by an older list.
	events []protocol.LiveEvent
}

func openCopies(dir string, s Settings, d *disk.Disk) (c *copies, err error) {
	c = &copies{
		headroom: int64(s.DiskHeadroom),
		seals:    semaphore.NewWeighted(maxSeals),
		budget:   sharedDisk{d},
		live:     live.NewCache(int64(s.LiveSize)),
	}
	if s.hasOwnRoom() {
		c.budget, err = newOwnRoom(s, c.evict)
		if err != nil {
			return nil, err
		}
	}
	c.shelf, err = shelf.Open(dir)
	if err != nil {
		return nil, err
	}
	d.OnEvictCopies(func(keys []string) {
		for _, key := range keys {
			c.discard(key)
		}
	})
	return c, nil
}

// configure gives the appliance's capacity and the live events. The first call
// takes up the copies of the last run.
func (c *copies) configure(capacity int64, events []protocol.LiveEvent, now time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.events = events
	c.budget.setCapacity(capacity)
	if c.restored {
		return
	}
	c.restored = true
	for _, item := range c.shelf.Items(func(*shelf.Item) bool { return true }) {
		c.account(item, live.EventOf(events, item.Path, now), now)
	}
}

// get opens the copy of a path that a request selects, and counts the request
// unless the copy has expired. The file is nil if there is no such copy.
func (c *copies) get(path string, selects func(*shelf.Item) bool, now time.Time) (shelf.Item, *os.File) {
	item, file := c.shelf.Get(path, selects)
	if file != nil && item.Fresh(now) {
		c.touch(&item, now)
	}
	return item, file
}

func (c *copies) touch(item *shelf.Item, now time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if item.LiveEvent != "" {
		c.live.Touch(item.Key(), now)
	} else {
		c.budget.touch(item, now)
	}
}

// renew gives the copy in a file its new header and lifetime, and counts the request.
func (c *copies) renew(item shelf.Item, file string, now time.Time) {
	c.shelf.Renew(item, file)
	c.touch(&item, now)
}

// discard deletes a copy that upstream has replaced, or that has lost its place on the disk.
func (c *copies) discard(key string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if err := c.remove(key); err != nil {
		slog.Warn("cannot delete a copy", "error", err)
	}
}

// admit asks the budget whether to keep an on-demand file. A yes holds its
// room until keep or release.
func (c *copies) admit(item *shelf.Item, now time.Time) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.budget.admit(item, now)
}

// release gives back the room of a file that was admitted but not kept.
func (c *copies) release(item *shelf.Item) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if _, kept := c.shelf.Find(item.Key()); !kept {
		c.budget.remove(item)
	}
}

// keep shelves a whole file. It asks allowed under the lock, so a purge cannot slip between.
func (c *copies) keep(item shelf.Item, file *os.File, event *protocol.LiveEvent, now time.Time, allowed func() bool) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !allowed() || c.remove(item.Key()) != nil || c.remove(c.shelf.Displaced(&item)) != nil || c.shelf.Put(item, file) != nil {
		return false
	}
	c.account(item, event, now)
	return true
}

// account tells the budget or the live cache of a copy on the shelf, and evicts what that calls for.
func (c *copies) account(item shelf.Item, event *protocol.LiveEvent, now time.Time) {
	switch {
	case item.LiveEvent == "" && c.budget.insert(&item):
	case item.LiveEvent != "" && event != nil:
		c.evict(c.live.Put(live.Segment{
			Path: item.Key(), Size: item.Size, EventID: event.ID, Created: item.Fields.LastModified(),
			Cutoff: time.Duration(event.CutoffSeconds) * time.Second, Owned: item.Owned,
		}, now)...)
	default:
		c.evict(item.Key())
	}
}

func (c *copies) seal(item shelf.Item, file *os.File) {
	if !c.seals.TryAcquire(1) {
		return
	}
	defer c.seals.Release(1)
	if err := shelf.Seal(item, file); err != nil {
		slog.Warn("a copy will not survive a restart", "error", err)
	}
}

// evict deletes copies that their policy has let go of.
func (c *copies) evict(keys ...string) {
	for _, key := range keys {
		if err := c.shelf.Remove(key); err != nil {
			slog.Warn("cannot evict a copy", "error", err)
		}
	}
}

// remove deletes a copy and gives back its room. The caller holds the lock.
func (c *copies) remove(key string) error {
	item, ok := c.shelf.Find(key)
	if !ok {
		return nil
	}
	c.budget.remove(&item)
	c.live.Remove(key)
	return c.shelf.Remove(key)
}

// drop deletes the copies that match, for good.
func (c *copies) drop(match func(*shelf.Item) bool) error {
	c.mu.Lock()
	doomed := c.shelf.Items(match)
	c.mu.Unlock()
	if len(doomed) == 0 {
		return nil
	}
	return errors.Join(c.removeWhile(doomed, func() bool { return true }), c.shelf.Sync())
}

// removeWhile takes the lock for one copy at a time, so that serving goes on.
func (c *copies) removeWhile(items []shelf.Item, needed func() bool) error {
	for _, item := range items {
		if !needed() {
			break
		}
		c.mu.Lock()
		err := c.remove(item.Key())
		c.mu.Unlock()
		if err != nil {
			return err
		}
	}
	return nil
}

// tidy ages the live segments, and gives room back when fills or anything else
// have eaten into the headroom: on-demand copies first, the oldest first.
func (c *copies) tidy(now time.Time) error {
	c.mu.Lock()
	c.evict(c.live.Sweep(now, func(id string) bool {
		return slices.ContainsFunc(c.events, func(e protocol.LiveEvent) bool { return e.ID == id && live.Running(e, now) })
	})...)
	c.mu.Unlock()
	cramped := func() bool { return c.shelf.FreeBytes() < c.headroom }
	if !cramped() {
		return nil
	}
	onDemand := c.shelf.Items(func(item *shelf.Item) bool { return item.LiveEvent == "" })
	segments := c.shelf.Items(func(item *shelf.Item) bool { return item.LiveEvent != "" })
	return c.removeWhile(append(onDemand, segments...), cramped)
}

func (c *copies) isRewind(path string, created, now time.Time) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.live.IsRewind(path, created, now)
}

func (c *copies) liveOverflowed() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.live.Overflowed()
}

// room is the disk space set aside for one file while it arrives.
type room struct {
	copies *copies
	bytes  int64
}

func (c *copies) room() *room { return &room{copies: c} }

// reserve sets more aside, if the disk has it. A file that will not be kept may
// borrow half of the headroom, so that a full cache still merges its misses.
func (r *room) reserve(bytes int64, kept bool) bool {
	c := r.copies
	floor := c.headroom
	if !kept {
		floor /= 2
	}
	free := c.shelf.FreeBytes()
	if bytes > free {
		return false
	}
	if free-c.reserved.Add(bytes) < floor {
		c.reserved.Add(-bytes)
		return false
	}
	r.bytes += bytes
	return true
}

func (r *room) release() { r.copies.reserved.Add(-r.bytes) }
