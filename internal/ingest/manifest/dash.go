package manifest

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"cacheadvisor/internal/shared/catalog"
)

// dashParser turns an MPD's representations into streams.
type dashParser struct {
	*parser
	at       *url.URL
	doc      document
	inPeriod []*stream // the representations of the current period
	remote   int       // elements that are left out because they are elsewhere
}

// scope is what a level of the MPD inherits from those above it.
type scope struct {
	bases                []*url.URL // alternatives, in order of preference
	base, list, template *segmentInfo
	length               time.Duration
}

func (p *parser) parseDASH(text string, at *url.URL) (*document, error) {
	m, err := decodeMPD(text)
	switch {
	case err != nil:
		return nil, err
	case m.Type == "dynamic":
		return nil, errors.New(`the manifest is live (type="dynamic"): only on-demand content can be imported`)
	case m.Type != "" && m.Type != "static":
		return nil, fmt.Errorf(`the manifest has type=%.40q, and only "static" lists files: import the manifests it refers to`, m.Type)
	}
	lengths, err := m.periodLengths()
	if err != nil {
		return nil, err
	}
	d := &dashParser{parser: p, at: at}
	top, err := d.enter(scope{bases: []*url.URL{at}}, level{BaseURLs: m.BaseURLs})
	if err != nil {
		return nil, err
	}
	for i, period := range m.Periods {
		top.length = lengths[i]
		if err := d.period(top, period); err != nil {
			return nil, fmt.Errorf("period %d: %w", i+1, err)
		}
	}
	if len(d.doc.streams) == 0 {
		return nil, errors.New("the manifest has no Representation of its own")
	}
	if d.remote > 0 {
		d.doc.warnings = []string{fmt.Sprintf("left out %d remote (xlink) elements, which players fetch for themselves", d.remote)}
	}
	return &d.doc, nil
}

// maxBases bounds the product of the alternatives at four levels.
const maxBases = 32

// enter returns the scope inside a level.
func (d *dashParser) enter(outer scope, l level) (scope, error) {
	inner := outer
	inner.base = l.Base.inherit(outer.base)
	inner.list = l.List.inherit(outer.list)
	inner.template = l.Template.inherit(outer.template)
	if len(l.BaseURLs) == 0 {
		return inner, nil
	}
	inner.bases = nil
	for _, base := range outer.bases {
		for _, text := range l.BaseURLs[:min(len(l.BaseURLs), maxBases-len(inner.bases))] {
			u, err := d.resolve(base, text)
			if err != nil {
				return inner, fmt.Errorf("BaseURL: %w", err)
			}
			inner.bases = append(inner.bases, u)
		}
	}
	return inner, nil
}

// isRemote reports whether an element has an xlink. It counts the element for a warning,
// unless the link says to drop it.
func (d *dashParser) isRemote(href string) bool {
	if href != "" && href != "urn:mpeg:dash:resolve-to-zero:2013" {
		d.remote++
	}
	return href != ""
}

func (d *dashParser) period(outer scope, p period) error {
	if d.isRemote(p.Href) || outer.length == 0 {
		return nil
	}
	inPeriod, err := d.enter(outer, p.level)
	if err != nil {
		return err
	}
	for _, set := range p.Sets {
		if d.isRemote(set.Href) {
			continue
		}
		inSet, err := d.enter(inPeriod, set.level)
		if err != nil {
			return err
		}
		for _, r := range set.Representations {
			if err := d.representation(inSet, set, r); err != nil {
				return fmt.Errorf("representation %.60q: %w", r.ID, err)
			}
		}
	}
	return d.joinPeriod()
}

func (d *dashParser) representation(outer scope, set adaptationSet, r representation) error {
	s, err := d.enter(outer, r.level)
	if err != nil || s.list != nil && d.isRemote(s.list.Href) {
		return err
	}
	if r.Bandwidth >= maxBandwidth {
		return fmt.Errorf("bandwidth %d is not a number of bits per second", r.Bandwidth)
	}
	// Of several BaseURLs, take the first that is in the origin, or else the first of all.
	preferred := max(slices.IndexFunc(s.bases, d.inOrigin), 0)
	files := dashFiles{parser: d.parser, base: s.bases[preferred]}
	overridesTemplate := r.Template == nil && (r.List != nil || r.Base != nil)
	switch {
	case s.template != nil && !overridesTemplate:
		err = files.addTemplate(s.template, r, s.length)
	case s.list != nil && len(s.list.URLs) > 0:
		err = files.addList(s.list.inherit(s.base), s.length)
	case files.base.Path == d.at.Path || files.base.Path == "" || strings.HasSuffix(files.base.Path, "/"):
		err = errors.New("it names no file: it needs a SegmentTemplate, a SegmentList or a BaseURL of its own")
	default:
		err = files.addSingle(cmp.Or(s.list.inherit(s.base), &segmentInfo{}))
	}
	if err != nil {
		return err
	}
	kind, track := classify(set, r)
	hints := []string{codecFamily(cmp.Or(r.Codecs, set.Codecs)), r.ID}
	d.inPeriod = append(d.inPeriod, &stream{kind: kind, track: track, bandwidth: r.Bandwidth, hints: hints, refs: files.refs})
	if len(d.inPeriod) > maxStreams {
		return errTooManyStreams
	}
	return nil
}

func classify(set adaptationSet, r representation) (kind catalog.Kind, track string) {
	mime := cmp.Or(r.MimeType, set.MimeType)
	major, _, _ := strings.Cut(cmp.Or(set.ContentType, mime), "/")
	if set.Lang != "und" {
		track = set.Lang
	}
	kind = kindOfCodecs(cmp.Or(r.Codecs, set.Codecs))
	switch {
	case major == "audio":
		return catalog.Audio, track
	case major == "text", major == "font", strings.Contains(mime, "ttml"):
		return catalog.Subtitle, track
	case major == "image":
		return catalog.Video, "thumbnails"
	case slices.Contains(set.Essential, descriptor{Scheme: "http://dashif.org/guidelines/trickmode"}):
		return catalog.Video, "iframes"
	case kind == catalog.Video:
		return kind, ""
	default:
		return kind, track
	}
}

// joinPeriod adds each of the period's representations to the stream that it
// continues from earlier periods, or else starts a new stream. An id means nothing
// outside its period, so a stream goes on with the nearest bandwidth. Exact matches
// are made first, so that a near one cannot take their place.
func (d *dashParser) joinPeriod() error {
	const nearEnough = 0.1
	free := slices.Clone(d.doc.streams)
	for _, tolerance := range []float64{0, nearEnough} {
		d.inPeriod = slices.DeleteFunc(d.inPeriod, func(next *stream) bool {
			if len(free) == 0 {
				return false
			}
			nearest := slices.MinFunc(free, func(a, b *stream) int { return cmp.Compare(distance(a, next), distance(b, next)) })
			if distance(nearest, next) > tolerance {
				return false
			}
			nearest.refs = append(nearest.refs, next.refs...)
			free = slices.DeleteFunc(free, func(s *stream) bool { return s == nearest })
			return true
		})
	}
	d.doc.streams = append(d.doc.streams, d.inPeriod...)
	d.inPeriod = nil
	if len(d.doc.streams) > maxStreams {
		return errTooManyStreams
	}
	return nil
}

// distance is the difference of two streams' bandwidths, as a share of the later
// one's. It is infinite if they differ in any other way.
func distance(earlier, later *stream) float64 {
	earlierCodec := earlier.hints[0] // A representation's first hint is its codec.
	laterCodec := later.hints[0]
	switch {
	case earlier.kind != later.kind || earlier.track != later.track:
		return math.Inf(1)
	case earlierCodec != laterCodec && earlierCodec != "" && laterCodec != "":
		return math.Inf(1)
	case later.kind == catalog.Subtitle || earlier.bandwidth == later.bandwidth:
		return 0
	}
	return math.Abs(float64(earlier.bandwidth)-float64(later.bandwidth)) / float64(later.bandwidth)
}

// dashFiles collects the references of one representation.
type dashFiles struct {
	*parser
	base *url.URL
	refs []reference
}

// add adds a reference. Empty text stands for the BaseURL itself.
func (f *dashFiles) add(text, byteRange string, media bool) error {
	u, err := f.resolve(f.base, text)
	if err != nil {
		return err
	}
	ref := reference{url: u, media: media}
	if _, last, _ := strings.Cut(strings.TrimSpace(byteRange), "-"); last != "" {
		end, err := strconv.ParseUint(last, 10, 50)
		if err != nil {
			return fmt.Errorf("the byte range %.60q is not FIRST-LAST", byteRange)
		}
		ref.end = int64(end) + 1
	}
	f.refs = append(f.refs, ref)
	return nil
}

// addSupport adds the init segment and the like, where elements name them.
func (f *dashFiles) addSupport(info *segmentInfo) error {
	for _, source := range []*sourceURL{info.Init, info.Index, info.Switching} {
		if source == nil || source.URL == "" && source.Range == "" {
			continue
		}
		if err := f.add(source.URL, source.Range, false); err != nil {
			return err
		}
	}
	return nil
}

func (f *dashFiles) addSingle(info *segmentInfo) error {
	if err := f.addSupport(info); err != nil {
		return err
	}
	return f.add("", info.IndexRange, true)
}

func (f *dashFiles) addList(info *segmentInfo, length time.Duration) error {
	err := f.addSupport(info)
	for _, segment := range info.played(length) {
		if err == nil {
			err = f.add(segment.Media, segment.MediaRange, true)
		}
		if err == nil && segment.Index != "" {
			err = f.add(segment.Index, "", false)
		}
	}
	return err
}
