package edge

import (
	"path"
	"time"

	"cacheadvisor/internal/appliance/disk"
	"cacheadvisor/internal/appliance/edge/copystore"
	"cacheadvisor/internal/shared/cachepolicy"
	"cacheadvisor/internal/shared/rendezvous"
	"cacheadvisor/internal/shared/score"
)

// budget decides which on-demand misses are kept. sharedDisk is the default, and
// separateCache is the alternative. Its methods are called with copies.mu held.
type budget interface {
	// admit reports whether to keep a file. If so, the file's space is set aside until remove
	// is called.
	admit(item *copystore.Item, now time.Time) bool
	// insert records a copy that has been stored, and reports false if it cannot stay.
	insert(item *copystore.Item) bool
	// touch records a request for a copy.
	touch(item *copystore.Item, now time.Time)
	remove(item *copystore.Item)
	// setCapacity passes on the appliance's capacity.
	setCapacity(bytes int64)
}

// diskBlockBytes is the least space that a file takes on a usual file system.
const diskBlockBytes = 4096

// chargedSize returns the size that a copy counts for. A response outside the catalogue
// counts as at least one block, so that tiny responses cannot pile up without limit.
func chargedSize(item *copystore.Item) int64 {
	if item.IsCatalogFile() {
		return item.Size
	}
	return max(item.Size, diskBlockBytes)
}

// sharedDisk is the default budget: misses compete with planned files for the whole capacity.
type sharedDisk struct{ *disk.Disk }

// scoreFile describes a response to package score. A path outside the catalogue is an item
// of its own, and requests for it count together whatever their query.
func scoreFile(item *copystore.Item) score.File {
	size := chargedSize(item)
	switch {
	case !item.IsCatalogFile():
		return score.File{Item: score.ItemID(rendezvous.Key(item.Path)), Part: score.WholeItem, Size: size}
	case item.Rendition == nil: // A copy made by the first release does not record its place in the rendition.
		return score.File{Item: score.ItemID(item.RenditionID), Part: score.WholeItem, Size: size}
	default:
		return score.FileOf(item.Rendition, item.Offset, size, item.Rendition.SizeBytes)
	}
}

func (d sharedDisk) admit(item *copystore.Item, now time.Time) bool {
	d.touch(item, now)
	return d.Keep(disk.Copy(item.Key()), scoreFile(item))
}

func (d sharedDisk) insert(item *copystore.Item) bool {
	d.Insert(disk.Copy(item.Key()), scoreFile(item))
	return true
}

// touch counts only requests outside the catalogue. Edge.noteRequest counts the others, as
// plays.
func (d sharedDisk) touch(item *copystore.Item, now time.Time) {
	if !item.IsCatalogFile() {
		d.Played(scoreFile(item).Item, now)
	}
}

func (d sharedDisk) remove(item *copystore.Item) { d.Remove(disk.Copy(item.Key())) }

// setCapacity has nothing to do, since the fill engine gives the disk its capacity.
func (sharedDisk) setCapacity(int64) {}

// separateCache keeps misses in space of their own, on top of the appliance's capacity, and
// under a classic cache policy. An operator chooses it with --cache-size or --cache-policy.
type separateCache struct {
	settings Settings
	policy   cachepolicy.Policy
	// keys holds the Item.Key of each stored copy. The policy also counts files that are still
	// arriving, which are not here.
	keys map[cachepolicy.Key]string
}

func newSeparateCache(s Settings, evict func(itemKeys ...string)) (*separateCache, error) {
	c := &separateCache{settings: s, keys: map[cachepolicy.Key]string{}}
	onEvict := func(key cachepolicy.Key) {
		if itemKey, stored := c.keys[key]; stored {
			delete(c.keys, key)
			evict(itemKey)
		}
	}
	// The capacity is a placeholder until setCapacity is called.
	policy, err := cachepolicy.New(s.CachePolicy, cachepolicy.Config{Capacity: 1, Alpha: s.CacheAlpha, OnEvict: onEvict})
	c.policy = policy
	return c, err
}

// policyRequest describes a response to the policy. Outside the catalogue, the files of one
// folder count as one video.
func policyRequest(item *copystore.Item, now time.Time) cachepolicy.Request {
	video := uint64(item.RenditionID)
	if video == 0 {
		video = rendezvous.Key(path.Dir(item.Path))
	}
	key := cachepolicy.Key{Video: video, Chunk: rendezvous.Key(item.Key())}
	return cachepolicy.Request{Key: key, Size: chargedSize(item), At: time.Duration(now.UnixNano())}
}

func (c *separateCache) admit(item *copystore.Item, now time.Time) bool {
	request := policyRequest(item, now)
	return c.policy.Contains(request.Key) || c.policy.Access(request).Decision != cachepolicy.Redirect
}

func (c *separateCache) insert(item *copystore.Item) bool {
	request := policyRequest(item, item.Fetched)
	if !c.policy.Insert(request.Key, request.Size, request.At) {
		return false
	}
	c.keys[request.Key] = item.Key()
	return true
}

func (c *separateCache) touch(item *copystore.Item, now time.Time) {
	if request := policyRequest(item, now); c.policy.Contains(request.Key) {
		c.policy.Access(request)
	}
}

func (c *separateCache) remove(item *copystore.Item) {
	key := policyRequest(item, item.Fetched).Key
	delete(c.keys, key)
	c.policy.Remove(key)
}

func (c *separateCache) setCapacity(bytes int64) {
	c.policy.Resize(max(c.settings.cacheBytes(bytes), 1))
}
