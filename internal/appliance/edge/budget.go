package edge

import (
	"path"
	"time"

	"cacheadvisor/internal/appliance/disk"
	"cacheadvisor/internal/appliance/edge/shelf"
	"cacheadvisor/internal/shared/cachepolicy"
	"cacheadvisor/internal/shared/rendezvous"
	"cacheadvisor/internal/shared/score"
)

// budget decides which on-demand misses are kept. It is called with copies.mu held.
type budget interface {
	// admit reports whether to keep a file. If so, the file has its room until remove.
	admit(item *shelf.Item, now time.Time) bool
	// insert records a copy that is on the shelf, and reports false if it cannot stay.
	insert(item *shelf.Item) bool
	touch(item *shelf.Item, now time.Time)
	remove(item *shelf.Item)
	// setCapacity gives the appliance's capacity.
	setCapacity(bytes int64)
}

// chargedSize counts a response outside the catalogue as at least a block, which bounds their number.
func chargedSize(item *shelf.Item) int64 {
	if item.IsCatalogFile() {
		return item.Size
	}
	return max(item.Size, 4096)
}

// sharedDisk is the default budget: misses compete with planned files for the whole capacity.
type sharedDisk struct{ *disk.Disk }

// scored describes a response to the score. What the catalogue does not list is
// an item of its own, and all the queries of one path count toward it.
func scored(item *shelf.Item) score.File {
	size := chargedSize(item)
	switch {
	case !item.IsCatalogFile():
		return score.File{Item: score.ItemID(rendezvous.Key(item.Path)), Part: score.WholeItem, Size: size}
	case item.Rendition == nil: // The first release kept it, and did not note its place.
		return score.File{Item: score.ItemID(item.RenditionID), Part: score.WholeItem, Size: size}
	default:
		return score.FileOf(item.Rendition, item.Offset, size, item.Rendition.SizeBytes)
	}
}

func (d sharedDisk) admit(item *shelf.Item, now time.Time) bool {
	d.touch(item, now)
	return d.Keep(disk.Copy(item.Key()), scored(item))
}

func (d sharedDisk) insert(item *shelf.Item) bool {
	d.Insert(disk.Copy(item.Key()), scored(item))
	return true
}

// touch counts only what is outside the catalogue. The rest is counted by plays; see Edge.noteRequest.
func (d sharedDisk) touch(item *shelf.Item, now time.Time) {
	if !item.IsCatalogFile() {
		d.Played(scored(item).Item, now)
	}
}

func (d sharedDisk) remove(item *shelf.Item) { d.Remove(disk.Copy(item.Key())) }

// setCapacity has nothing to do, since the fill engine gives the disk its capacity.
func (sharedDisk) setCapacity(int64) {}

// ownRoom gives misses a room of their own, on top of the capacity and under a
// cache policy. --cache-size and --cache-policy choose it.
type ownRoom struct {
	settings Settings
	policy   cachepolicy.Policy
	keys     map[cachepolicy.Key]string // the shelf's key of each copy; the policy also counts those arriving
}

func newOwnRoom(s Settings, evict func(shelfKeys ...string)) (r *ownRoom, err error) {
	r = &ownRoom{settings: s, keys: map[cachepolicy.Key]string{}}
	r.policy, err = cachepolicy.New(s.CachePolicy, cachepolicy.Config{Capacity: 1, Alpha: s.CacheAlpha, OnEvict: func(key cachepolicy.Key) {
		if shelfKey, onShelf := r.keys[key]; onShelf {
			delete(r.keys, key)
			evict(shelfKey)
		}
	}})
	return r, err
}

func policyRequest(item *shelf.Item, now time.Time) cachepolicy.Request {
	video := uint64(item.RenditionID)
	if video == 0 {
		video = rendezvous.Key(path.Dir(item.Path))
	}
	key := cachepolicy.Key{Video: video, Chunk: rendezvous.Key(item.Key())}
	return cachepolicy.Request{Key: key, Size: chargedSize(item), At: time.Duration(now.UnixNano())}
}

func (r *ownRoom) admit(item *shelf.Item, now time.Time) bool {
	request := policyRequest(item, now)
	return r.policy.Contains(request.Key) || r.policy.Access(request).Decision != cachepolicy.Redirect
}

func (r *ownRoom) insert(item *shelf.Item) bool {
	request := policyRequest(item, item.Fetched)
	if !r.policy.Insert(request.Key, request.Size, request.At) {
		return false
	}
	r.keys[request.Key] = item.Key()
	return true
}

func (r *ownRoom) touch(item *shelf.Item, now time.Time) {
	if request := policyRequest(item, now); r.policy.Contains(request.Key) {
		r.policy.Access(request)
	}
}

func (r *ownRoom) remove(item *shelf.Item) {
	key := policyRequest(item, item.Fetched).Key
	delete(r.keys, key)
	r.policy.Remove(key)
}

func (r *ownRoom) setCapacity(bytes int64) { r.policy.Resize(max(r.settings.cacheBytes(bytes), 1)) }
