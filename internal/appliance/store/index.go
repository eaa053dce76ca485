package store

import (
	"crypto/md5"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"slices"
	"strconv"
	"time"
	"unique"

	"cacheadvisor/internal/appliance/httpcache"
	"cacheadvisor/internal/shared/catalog"
)

// digest is a file's hash from the catalogue: SHA-256, MD5 or none, told apart by length.
type digest struct {
	sum    [sha256.Size]byte
	length uint8
}

func parseDigest(text []byte) (d digest, err error) {
	if n := len(text); n != 0 && n != 2*md5.Size && n != 2*sha256.Size {
		return d, fmt.Errorf("%q is not a SHA-256 or MD5 sum", text)
	}
	n, err := hex.Decode(d.sum[:], text)
	d.length = uint8(n)
	return d, err
}

func (d *digest) bytes() []byte { return d.sum[:d.length] }

// entry is one stored file. There are millions, so it is kept small.
type entry struct {
	path      string
	rendition *rendition
	summary   *catalog.Rendition // as it was when the file was filled; may be read without a lock
	offset    int64              // see Placed
	size      int64
	stored    int64 // Unix seconds
	changed   int64 // see stamp; as of the last time the content was checked
	modified  int64 // the origin's Last-Modified in Unix seconds, or 0
	// fields is the rest of the origin's header, which many files have in common. It is zero if none was kept.
	fields  unique.Handle[httpcache.Fields]
	crc     uint32
	digest  digest
	removed bool
}

// tag is catalog.File.Tag.
func (e *entry) tag() string {
	text := make([]byte, 0, len("sha256:")+2*sha256.Size)
	switch e.digest.length {
	case sha256.Size:
		text = append(text, "sha256:"...)
	case md5.Size:
		text = append(text, "md5:"...)
	default:
		text = strconv.AppendInt(append(text, "size:"...), e.size, 10)
	}
	return string(hex.AppendEncode(text, e.digest.bytes()))
}

type rendition struct {
	Holding
	summary *catalog.Rendition // a copy of Holding.Rendition that is never changed
	entries []*entry           // some may be removed
}

// live returns the rendition's files in a slice of the caller's own.
func (r *rendition) live() []*entry {
	return slices.DeleteFunc(slices.Clone(r.entries), func(e *entry) bool { return e.removed })
}

// index is what the store holds. It does no I/O and no locking.
type index struct {
	renditions map[catalog.RenditionID]*rendition
	byPath     map[string]*entry
	bytes      int64
	observer   Observer // may be nil
}

func newIndex(files int) index {
	return index{renditions: map[catalog.RenditionID]*rendition{}, byPath: make(map[string]*entry, files)}
}

func (x *index) declare(summary catalog.Rendition) *rendition {
	r := x.renditions[summary.ID]
	if r == nil {
		r = &rendition{}
		r.Rendition = summary
		x.renditions[summary.ID] = r
	}
	// The id and the key never change, so they may be read without a lock.
	r.SizeBytes = summary.SizeBytes
	r.FileCount = summary.FileCount
	r.Version = summary.Version
	r.summary = &summary
	return r
}

func (x *index) account(r *rendition, bytes int64) {
	r.Bytes += bytes
	x.bytes += bytes
}

func (x *index) add(e *entry) {
	x.remove(x.byPath[e.path])
	r := e.rendition
	x.byPath[e.path] = e
	r.entries = append(r.entries, e)
	r.Files++
	x.account(r, e.size)
	if x.observer != nil {
		x.observer.Added(e.placed())
	}
	if e.stored > r.Since.Unix() {
		r.Since = time.Unix(e.stored, 0)
	}
}

// remove accepts nil.
func (x *index) remove(e *entry) {
	if e == nil || e.removed {
		return
	}
	r := e.rendition
	e.removed = true
	delete(x.byPath, e.path)
	r.Files--
	x.account(r, -e.size)
	if x.observer != nil {
		x.observer.Removed(e.path)
	}
	if len(r.entries) > 2*r.Files {
		r.entries = r.live()
	}
}

func (x *index) drop(r *rendition) {
	for _, e := range r.live() {
		x.remove(e)
	}
	delete(x.renditions, r.ID)
}
