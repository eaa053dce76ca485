// Package disk shares one appliance's room and upstream link between its fills
// and its misses. Package score makes the decisions. This one makes them safe for
// concurrent use, gives them the time, and has the evicted files deleted.
//
// Planned files are in the store and kept misses are in the copy store, so a file's
// key says which of the two holds it.
package disk

import (
	"context"
	"strings"
	"sync"
	"time"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/plays"
	"cacheadvisor/internal/shared/score"
)

// Key names a file on the disk.
type Key string

// copyMark sets the copy store's keys apart from the store's, which start with a slash.
const copyMark = "+"

// Stored is the key of the planned file at a catalogue path.
func Stored(path string) Key { return Key(path) }

// Copy is the key of the kept miss that has the given key in the copy store.
func Copy(copyKey string) Key { return Key(copyMark + copyKey) }

// Disk is safe for concurrent use. Its lock is never held while it calls out, so
// its methods may be called with any other lock held, unless they say otherwise.
type Disk struct {
	now func() time.Time

	mu          sync.Mutex
	scores      *score.Disk[Key]
	sample      time.Time // the start of the 5-minute sample that the model has reached
	viewers     plays.Counter
	capacity    int64
	hasCapacity bool
	hasForecast bool
	upstream    catalog.Upstream
	pacer       score.Pacer
	evicted     []Key // have lost their place, and are yet to be deleted
	wake        chan struct{}

	// deleting is held while evicted files are deleted.
	deleting                   sync.Mutex
	deleteStored, deleteCopies func(keys []string)
}

// New returns an empty disk with no capacity.
func New(model *score.Model, now func() time.Time) *Disk {
	ignore := func([]string) {}
	d := &Disk{now: now, wake: make(chan struct{}, 1), deleteStored: ignore, deleteCopies: ignore}
	d.scores = score.NewDisk(model, 0, d.noteEvicted)
	return d
}

// OnEvictStored names the function that deletes planned files, given their paths.
func (d *Disk) OnEvictStored(remove func(paths []string)) {
	d.deleting.Lock()
	defer d.deleting.Unlock()
	d.deleteStored = remove
}

// OnEvictCopies names the function that deletes kept misses, given their keys in the copy store.
func (d *Disk) OnEvictCopies(remove func(copyKeys []string)) {
	d.deleting.Lock()
	defer d.deleting.Unlock()
	d.deleteCopies = remove
}

// lock takes mu. Once in each sample it also decays the model's counts, as the backtest does.
func (d *Disk) lock(now time.Time) {
	d.mu.Lock()
	if now.Sub(d.sample) >= score.Sample {
		d.sample = now.Truncate(score.Sample)
		d.scores.Advance(d.sample)
	}
}

// SetCapacity sets the room for planned files and kept misses together.
func (d *Disk) SetCapacity(bytes int64) {
	d.lock(d.now())
	defer d.mu.Unlock()
	d.capacity = bytes
	d.hasCapacity = true
	d.fit()
}

// SetForecast takes the forecast, and the upstream level to stay under, from the appliance's plan.
func (d *Disk) SetForecast(forecast catalog.Forecast, siblings score.Siblings, upstream catalog.Upstream) {
	d.lock(d.now())
	defer d.mu.Unlock()
	d.scores.SetForecast(forecast, siblings)
	d.hasForecast = true
	d.upstream = upstream
	d.pacer.SetLevel(upstream)
	d.fit()
}

// fit evicts what is over the capacity. After a restart it waits for the
// forecast, without which it could not tell a pinned title from any other.
func (d *Disk) fit() {
	switch {
	case d.hasCapacity && d.hasForecast:
		d.scores.Resize(d.capacity)
	case d.hasCapacity:
		d.scores.Resize(max(d.capacity, d.scores.Used()))
	}
}

// Requested records a viewer's request for a file of the catalogue, which may start a play.
func (d *Disk) Requested(item score.ItemID, request plays.Request) {
	d.lock(request.At)
	defer d.mu.Unlock()
	if d.viewers.Starts(request) {
		d.scores.Played(item)
	}
}

// Played records a request for a file outside the catalogue, which is an item of its own.
func (d *Disk) Played(item score.ItemID, now time.Time) {
	d.lock(now)
	defer d.mu.Unlock()
	d.scores.Played(item)
}

// Served records that a viewer was sent the given share of a rendition's bytes.
func (d *Disk) Served(item score.ItemID, share float64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.scores.Served(item, share)
}

// PlayedInFleet records the plays of one sample in the whole fleet.
func (d *Disk) PlayedInFleet(renditions []catalog.RenditionPlays) {
	d.lock(d.now())
	defer d.mu.Unlock()
	d.scores.PlayedInFleet(renditions)
}

// Keep reports whether a miss is worth keeping. If so, it has its place until Remove.
func (d *Disk) Keep(key Key, file score.File) bool {
	d.lock(d.now())
	defer d.mu.Unlock()
	return d.scores.Keep(key, file)
}

// Fill reports whether a planned file is worth fetching. If so, it has its place
// until Remove, and what it pushed out has been deleted. No lock may be held.
func (d *Disk) Fill(key Key, file score.File) bool {
	d.lock(d.now())
	admitted := d.scores.Fill(key, file)
	d.mu.Unlock()
	d.DeleteEvicted()
	return admitted
}

// FreeFor deletes files that score lower than the given one, because the file
// system is full. It reports whether there were any. No lock may be held.
func (d *Disk) FreeFor(file score.File) bool {
	d.lock(d.now())
	freed := d.scores.FreeFor(file)
	d.mu.Unlock()
	d.DeleteEvicted()
	return freed
}

// Grow prepares for the Insert of so many files.
func (d *Disk) Grow(files int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.scores.Grow(files)
}

// Insert records a file that is on the disk, whatever its score. A planned file
// takes the place of the kept miss that it was copied from.
func (d *Disk) Insert(key Key, file score.File) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.hasCapacity && d.scores.Has(Copy(string(key))) {
		d.scores.Remove(Copy(string(key)))
		d.noteEvicted(Copy(string(key)))
	}
	d.scores.Insert(key, file)
	d.fit()
}

// Remove gives up a file's place, if it has one.
func (d *Disk) Remove(key Key) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.scores.Remove(key)
}

// Has reports whether a file has a place.
func (d *Disk) Has(key Key) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.scores.Has(key)
}

// Used is the size of all the files that have a place.
func (d *Disk) Used() int64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.scores.Used()
}

// noteEvicted is called with mu held. The file is deleted later, since the store
// may be busy with a sync, and a viewer's miss should not wait for that.
func (d *Disk) noteEvicted(key Key) {
	d.evicted = append(d.evicted, key)
	select {
	case d.wake <- struct{}{}:
	default:
	}
}

// Run deletes evicted files until ctx is done.
func (d *Disk) Run(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-d.wake:
			d.DeleteEvicted()
		}
	}
}

// DeleteEvicted returns once all that has been evicted so far is deleted. No lock may be held.
func (d *Disk) DeleteEvicted() {
	d.deleting.Lock()
	defer d.deleting.Unlock()
	var paths, copyKeys []string
	d.mu.Lock()
	for _, key := range d.evicted {
		copyKey, isCopy := strings.CutPrefix(string(key), copyMark)
		switch {
		case d.scores.Has(key):
			// It has been admitted again since it was evicted.
		case isCopy:
			copyKeys = append(copyKeys, copyKey)
		default:
			paths = append(paths, string(key))
		}
	}
	d.evicted = nil
	d.mu.Unlock()
	if len(paths) > 0 {
		d.deleteStored(paths)
	}
	if len(copyKeys) > 0 {
		d.deleteCopies(copyKeys)
	}
}
