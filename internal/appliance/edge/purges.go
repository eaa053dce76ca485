package edge

import (
	"errors"
	"math"
	"net/url"
	"path"
	"strings"
	"time"

	"cacheadvisor/internal/appliance/edge/copystore"
	"cacheadvisor/internal/shared/purge"
)

// anyReencode is the Item.Reencode of a planned file. Its tag is always known, so the list
// alone decides whether a re-encode covers it.
const anyReencode = math.MaxInt64

// ApplyPurges puts a set of purges in force, in place of the last set. When it returns nil,
// no fetch, response or copy of a purged file is left. The directives must not be changed
// afterwards.
//
// Suppose that a fetch of /t1/5.ts is about to finish when a takedown of t1 arrives. If the
// purge deleted the copies first and blocked afterwards, the fetch could store its file in
// between. So the order is fixed on both sides:
//
//   - ApplyPurges publishes the new list first. Then it goes through the flights, the
//     responses and the copies.
//   - A response adds itself to deliveries first, and then checks the list. A fetch checks
//     the list and stores its copy under one lock.
//
// Whichever comes first, either the request sees the new list, or ApplyPurges sees the
// request.
func (e *Edge) ApplyPurges(directives []purge.Directive) error {
	p := newPurges(directives)
	now := e.config.Now()
	e.purges.Store(p)
	e.listings.Expire()
	e.flights.Abort(func(key flightKey) error {
		return p.check(&copystore.Item{
			Path: key.Path, TitleID: key.TitleID, Tag: key.Tag, Reencode: key.reencode, Uncatalogued: key.uncatalogued,
		}, now)
	})
	e.deliveries.cut(func(item *copystore.Item) bool { return p.check(item, now) != nil })
	// A copy whose title is unknown stays on the disk. check hides it until the purged title's
	// files are listed.
	return e.copies.drop(func(item *copystore.Item) bool { return errors.Is(p.check(item, now), errPurged) })
}

// purges is an immutable view of the purges in force.
//
// The list blocks the old versions of a re-encode by their tags. A file outside the
// catalogue has no tag. So each copy also records the number of the newest re-encode that
// covered its path when its fetch began, and any newer re-encode purges it.
type purges struct {
	list      *purge.List            // nil if there are none
	reencodes map[purge.Target]int64 // the Seq of each target's newest re-encode
}

func newPurges(directives []purge.Directive) *purges {
	p := &purges{reencodes: map[purge.Target]int64{}}
	if len(directives) > 0 {
		p.list = purge.NewList(directives)
	}
	for _, d := range directives {
		if d.Reason != purge.Reencode || d.Revoked {
			continue
		}
		p.reencodes[d.Target] = max(p.reencodes[d.Target], d.Seq)
		for _, f := range d.Files {
			file := purge.Target{Path: f.Path}
			p.reencodes[file] = max(p.reencodes[file], d.Seq)
		}
	}
	return p
}

// check returns the refusal for a file that may not be served or fetched, or nil.
func (p *purges) check(item *copystore.Item, now time.Time) error {
	decision := p.list.Decide(objectOf(item), item.Uncatalogued, now)
	switch {
	case decision == purge.Block, p.blocksAlias(item, now), p.predatesReencode(item):
		return errPurged
	case decision == purge.CannotTell:
		return errCannotTell
	default:
		return nil
	}
}

// predatesReencode reports whether a response was fetched before a re-encode that covers it.
func (p *purges) predatesReencode(item *copystore.Item) bool {
	return item.Reencode < anyReencode && p.newestReencode(item.Path, item.TitleID) > item.Reencode
}

// blocksAlias reports whether a purge covers the path that a file really came from. A fill
// that follows a redirect records that path as Content-Location.
func (p *purges) blocksAlias(item *copystore.Item, now time.Time) bool {
	if p.list == nil {
		return false
	}
	location := item.Fields.Get("Content-Location")
	if !strings.HasPrefix(location, "/") {
		return false
	}
	alias, err := url.Parse(location)
	return err == nil && p.list.Blocking(purge.Object{Path: path.Clean(alias.Path), Tag: item.Tag}, now) != nil
}

// newestReencode returns the number of the newest re-encode that covers a file, or 0.
func (p *purges) newestReencode(path, titleID string) int64 {
	if len(p.reencodes) == 0 {
		return 0
	}
	seq := max(p.reencodes[purge.Target{Path: path}], p.reencodes[purge.Target{TitleID: titleID}])
	for i := range len(path) {
		if path[i] == '/' {
			seq = max(seq, p.reencodes[purge.Target{Prefix: path[:i+1]}])
		}
	}
	return seq
}

func objectOf(item *copystore.Item) purge.Object {
	return purge.Object{Path: item.Path, TitleID: item.TitleID, Tag: item.Tag}
}
