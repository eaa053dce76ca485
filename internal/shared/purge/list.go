package purge

import (
	"slices"
	"time"
)

// Object is what is known of a file when it is requested, filled or planned.
type Object struct {
	Path    string
	TitleID string // empty if unknown
	Tag     string // catalog.File.Tag; empty if unknown
}

// List is an immutable index of purges. A check costs a few map lookups however
// many purges there are. A nil List blocks nothing.
type List struct {
	byTitle  map[string][]rule
	byPrefix map[string][]rule
	byPath   map[string][]rule
	// unlisted holds the purges of titles whose files are not known yet.
	unlisted []rule
}

// rule blocks one version of a file or, with no tag, all of them.
type rule struct {
	directive *Directive
	tag       string
	sizeBytes int64 // of that version, or 0 if it is not known
}

// NewList indexes the directives, which must not be changed afterwards.
func NewList(directives []Directive) *List {
	l := &List{byTitle: map[string][]rule{}, byPrefix: map[string][]rule{}, byPath: map[string][]rule{}}
	for i := range directives {
		d := &directives[i]
		for _, f := range d.Files {
			l.byPath[f.Path] = append(l.byPath[f.Path], rule{directive: d, tag: f.Tag, sizeBytes: f.SizeBytes})
		}
		if d.TitleID != "" && !d.ListsFiles() {
			l.unlisted = append(l.unlisted, rule{directive: d})
		}
		// Until it is known which versions are the old ones, a re-encode blocks them all.
		if d.Reason == Reencode && d.Seq > 0 && d.Complete() {
			continue
		}
		everyVersion := rule{directive: d}
		switch {
		case d.TitleID != "":
			l.byTitle[d.TitleID] = append(l.byTitle[d.TitleID], everyVersion)
		case d.Prefix != "":
			l.byPrefix[d.Prefix] = append(l.byPrefix[d.Prefix], everyVersion)
		default:
			l.byPath[d.Path] = append(l.byPath[d.Path], everyVersion)
		}
	}
	return l
}

// Decision is whether a file may be served.
type Decision int

const (
	// Allow means that no purge covers the file.
	Allow Decision = iota
	// Block means that a purge covers it. Viewers get 410.
	Block
	// CannotTell means that it may belong to a purged title. It must be neither
	// fetched nor served until its title is known. Viewers get 503.
	CannotTell
)

// Decide is the check that every request must pass. The caller sets uncatalogued
// if it knows that the file belongs to no title: the advisor has said so, or the
// file is part of a live event.
//
// Suppose that the advisor is down, and an operator publishes a takedown of title
// t1 straight to Kafka. The event names no files, because only the advisor can
// list them. The appliance deletes the files that it holds for t1, and a viewer
// then asks for /t1/0.ts. Nothing on the appliance ties that path to t1 any more,
// so a plain miss would fetch it again. Decide answers CannotTell for every file
// of unknown title until the advisor has listed the title's files.
func (l *List) Decide(o Object, uncatalogued bool, now time.Time) Decision {
	switch {
	case l == nil:
		return Allow
	case l.Blocking(o, now) != nil:
		return Block
	case o.TitleID == "" && !uncatalogued && firstBlocking(l.unlisted, o, now) != nil:
		return CannotTell
	default:
		return Allow
	}
}

// Blocking returns a directive that forbids the object at the given time, or
// nil. An object of unknown version is taken to be the purged one.
func (l *List) Blocking(o Object, now time.Time) *Directive {
	if l == nil {
		return nil
	}
	if d := firstBlocking(l.byPath[o.Path], o, now); d != nil {
		return d
	}
	if d := firstBlocking(l.byTitle[o.TitleID], o, now); d != nil {
		return d
	}
	for i := range len(o.Path) {
		if o.Path[i] != '/' {
			continue
		}
		if d := firstBlocking(l.byPrefix[o.Path[:i+1]], o, now); d != nil {
			return d
		}
	}
	return nil
}

// MayBlockSize reports whether a purged version of the file at a path may have the given size.
func (l *List) MayBlockSize(path string, size int64, now time.Time) bool {
	return l != nil && slices.ContainsFunc(l.byPath[path], func(r rule) bool {
		return (r.sizeBytes == 0 || r.sizeBytes == size) && r.directive.InForce(now)
	})
}

func firstBlocking(rules []rule, o Object, now time.Time) *Directive {
	for _, r := range rules {
		if (r.tag == "" || o.Tag == "" || r.tag == o.Tag) && r.directive.InForce(now) {
			return r.directive
		}
	}
	return nil
}
