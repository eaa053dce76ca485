package purge

import (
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
}

// rule blocks one version of a file or, with no tag, all of them.
type rule struct {
	directive *Directive
	tag       string
}

// NewList indexes the directives, which must not be changed afterwards.
func NewList(directives []Directive) *List {
	l := &List{map[string][]rule{}, map[string][]rule{}, map[string][]rule{}}
	for i := range directives {
		d := &directives[i]
		for _, f := range d.Files {
			l.byPath[f.Path] = append(l.byPath[f.Path], rule{d, f.Tag})
		}
		// Until it is known which versions are the old ones, a re-encode blocks them all.
		if d.Reason == Reencode && d.Seq > 0 && d.Complete() {
			continue
		}
		index, key := l.byPath, d.Path
		if d.TitleID != "" {
			index, key = l.byTitle, d.TitleID
		} else if d.Prefix != "" {
			index, key = l.byPrefix, d.Prefix
		}
		index[key] = append(index[key], rule{directive: d})
	}
	return l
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

func firstBlocking(rules []rule, o Object, now time.Time) *Directive {
	for _, r := range rules {
		if (r.tag == "" || o.Tag == "" || r.tag == o.Tag) && r.directive.InForce(now) {
			return r.directive
		}
	}
	return nil
}
