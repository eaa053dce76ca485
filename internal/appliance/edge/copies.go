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
	"cacheadvisor/internal/appliance/edge/copystore"
	"cacheadvisor/internal/appliance/live"
	"cacheadvisor/internal/shared/protocol"
)

// maxPersisting bounds the threads that wait for the disk to sync a copy. Past it, a copy
// is served like any other but does not survive a restart.
const maxPersisting = 32

// copies holds the misses that were kept. A budget decides which on-demand files stay. Live
// segments have a space of their own, and go by age.
type copies struct {
	files      *copystore.Store
	headroom   int64        // bytes to leave free on the disk
	reserved   atomic.Int64 // bytes set aside for the files that are arriving
	persisting *semaphore.Weighted

	// mu keeps files, budget and live in step with each other.
	mu       sync.Mutex
	budget   budget
	live     *live.Cache
	restored bool // the copies of the last run have been registered
	// events is set under the same lock that restores the copies. Otherwise tidy could see the
	// restored segments before their event, and delete them.
	events []protocol.LiveEvent
}

func openCopies(dir string, s Settings, d *disk.Disk) (c *copies, err error) {
	c = &copies{
		headroom:   int64(s.DiskHeadroom),
		persisting: semaphore.NewWeighted(maxPersisting),
		budget:     sharedDisk{d},
		live:       live.NewCache(int64(s.LiveSize)),
	}
	if s.hasSeparateCache() {
		c.budget, err = newSeparateCache(s, c.evict)
		if err != nil {
			return nil, err
		}
	}
	c.files, err = copystore.Open(dir)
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

// configure sets the appliance's capacity and the live events. The first call also
// registers the copies that the last run left, which cannot be judged before then.
func (c *copies) configure(capacity int64, events []protocol.LiveEvent, now time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.events = events
	c.budget.setCapacity(capacity)
	if c.restored {
		return
	}
	c.restored = true
	for _, item := range c.files.Items(func(*copystore.Item) bool { return true }) {
		c.register(item, live.EventOf(events, item.Path, now), now)
	}
}

// get opens the copy of a path that a request selects, and counts the request
// unless the copy has expired. The file is nil if there is no such copy.
func (c *copies) get(path string, selects func(*copystore.Item) bool, now time.Time) (copystore.Item, *os.File) {
	item, file := c.files.Get(path, selects)
	if file != nil && item.Fresh(now) {
		c.touch(&item, now)
	}
	return item, file
}

func (c *copies) touch(item *copystore.Item, now time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if item.LiveEvent != "" {
		c.live.Touch(item.Key(), now)
	} else {
		c.budget.touch(item, now)
	}
}

// renew gives a revalidated copy its new header and lifetime, and counts the request. The
// file's name identifies the copy, in case a newer one has replaced it.
func (c *copies) renew(item copystore.Item, file string, now time.Time) {
	c.files.Renew(item, file)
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

// admit asks the budget whether to keep an on-demand file. If so, the file's space is set
// aside until keep or release is called.
func (c *copies) admit(item *copystore.Item, now time.Time) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.budget.admit(item, now)
}

// release gives back the space of a file that was admitted. It does nothing if the file was
// kept.
func (c *copies) release(item *copystore.Item) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if _, kept := c.files.Find(item.Key()); !kept {
		c.budget.remove(item)
	}
}

// keep makes a whole file the copy of its key, and reports whether it did.
//
// It calls allowed, which checks the purges, under the lock that drop takes to list the
// copies. So a concurrent purge either makes allowed report false, or finds the copy.
func (c *copies) keep(item copystore.Item, file *os.File, event *protocol.LiveEvent, now time.Time, allowed func() bool) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !allowed() {
		return false
	}
	if err := c.remove(item.Key()); err != nil {
		return false
	}
	if err := c.remove(c.files.Displaced(&item)); err != nil {
		return false
	}
	if err := c.files.Put(item, file); err != nil {
		return false
	}
	c.register(item, event, now)
	return true
}

// register tells the budget or the live cache about a stored copy, and deletes whatever
// they evict. The event is nil unless the copy belongs to one that is running. The caller
// holds the lock.
func (c *copies) register(item copystore.Item, event *protocol.LiveEvent, now time.Time) {
	switch {
	case item.LiveEvent == "":
		if !c.budget.insert(&item) {
			c.evict(item.Key())
		}
	case event == nil:
		c.evict(item.Key())
	default:
		segment := live.Segment{
			Path: item.Key(), Size: item.Size, EventID: event.ID, Created: item.Fields.LastModified(),
			Cutoff: time.Duration(event.CutoffSeconds) * time.Second, Owned: item.Owned,
		}
		c.evict(c.live.Put(segment, now)...)
	}
}

// persist makes a copy survive a restart, unless too many others are waiting for the disk.
func (c *copies) persist(item copystore.Item, file *os.File) {
	if !c.persisting.TryAcquire(1) {
		return
	}
	defer c.persisting.Release(1)
	if err := copystore.Persist(item, file); err != nil {
		slog.Warn("a copy will not survive a restart", "error", err)
	}
}

// evict deletes copies that the budget or the live cache has already forgotten.
func (c *copies) evict(keys ...string) {
	for _, key := range keys {
		if err := c.files.Remove(key); err != nil {
			slog.Warn("cannot evict a copy", "error", err)
		}
	}
}

// remove deletes a copy, if there is one, and gives back its space. The caller holds the
// lock.
func (c *copies) remove(key string) error {
	item, ok := c.files.Find(key)
	if !ok {
		return nil
	}
	c.budget.remove(&item)
	c.live.Remove(key)
	return c.files.Remove(key)
}

// drop deletes the copies that match, and syncs the folder so that a power cut cannot bring
// them back.
func (c *copies) drop(match func(*copystore.Item) bool) error {
	c.mu.Lock()
	matching := c.files.Items(match)
	c.mu.Unlock()
	if len(matching) == 0 {
		return nil
	}
	return errors.Join(c.removeWhile(matching, func() bool { return true }), c.files.Sync())
}

// removeWhile deletes copies in order for as long as needed reports true. It takes the lock
// for one copy at a time, so that serving goes on.
func (c *copies) removeWhile(items []copystore.Item, needed func() bool) error {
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

// tidy deletes the live segments that are too old. If fills or other programs have used up
// the disk's headroom, it also deletes copies until the headroom is back: on-demand files
// before live segments, and the oldest first.
func (c *copies) tidy(now time.Time) error {
	c.sweepLive(now)
	lacksHeadroom := func() bool { return c.files.FreeBytes() < c.headroom }
	if !lacksHeadroom() {
		return nil
	}
	onDemand := c.files.Items(func(item *copystore.Item) bool { return item.LiveEvent == "" })
	segments := c.files.Items(func(item *copystore.Item) bool { return item.LiveEvent != "" })
	return c.removeWhile(append(onDemand, segments...), lacksHeadroom)
}

func (c *copies) sweepLive(now time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	isRunning := func(id string) bool {
		return slices.ContainsFunc(c.events, func(e protocol.LiveEvent) bool { return e.ID == id && live.Running(e, now) })
	}
	c.evict(c.live.Sweep(now, isRunning)...)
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
