package edge

import (
	"errors"
	"math"
	"net/url"
	"path"
	"strings"
	"time"

	"cacheadvisor/internal/appliance/edge/shelf"
	"cacheadvisor/internal/shared/purge"
)

// anyReencode is the Item.Reencode of a planned file, whose tag is always known.
const anyReencode = math.MaxInt64

// ApplyPurges puts a set of purges in force, in place of the last one. When it
// returns nil, no fetch, response or copy of a purged file is left. The
// directives must not be changed afterwards.
func (e *Edge) ApplyPurges(directives []purge.Directive) error {
	p := newPurges(directives)
	now := e.config.Now()
	// From here on nothing purged can start, so one pass over each of the rest is enough.
	e.purges.Store(p)
	e.listings.Expire()
	e.flights.Abort(func(key flightKey) error {
		return p.check(&shelf.Item{
			Path: key.Path, TitleID: key.TitleID, Tag: key.Tag, Reencode: key.reencode, Uncatalogued: key.uncatalogued,
		}, now)
	})
	e.deliveries.cut(func(item *shelf.Item) bool { return p.check(item, now) != nil })
	// A copy that only may belong to a purged title stays on the disk, where check hides it.
	return e.copies.drop(func(item *shelf.Item) bool { return errors.Is(p.check(item, now), errPurged) })
}

// purges is an immutable view of the purges in force.
//
// The list blocks the old versions of a re-encode by their tags. A file outside
// the catalogue has no tag, so each copy also carries the number of the newest
// re-encode that covered it when its fetch began, and a newer one voids it.
type purges struct {
	list      *purge.List // nil if there are none
	reencodes map[purge.Target]int64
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
func (p *purges) check(item *shelf.Item, now time.Time) error {
	decision := p.list.Decide(objectOf(item), item.Uncatalogued, now)
	switch {
	case decision == purge.Block, p.blocksAlias(item, now), item.Reencode < anyReencode && p.reencode(item.Path, item.TitleID) > item.Reencode:
		return errPurged
	case decision == purge.CannotTell:
		return errCannotTell
	default:
		return nil
	}
}

// blocksAlias reports whether a purge covers the other path that a file is known
// by. A fill notes it as Content-Location when it has followed a redirect.
func (p *purges) blocksAlias(item *shelf.Item, now time.Time) bool {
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

// reencode returns the number of the newest re-encode that covers a file, or 0.
func (p *purges) reencode(path, titleID string) int64 {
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

func objectOf(item *shelf.Item) purge.Object {
	return purge.Object{Path: item.Path, TitleID: item.TitleID, Tag: item.Tag}
}
