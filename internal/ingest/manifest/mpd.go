package manifest

import (
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"golang.org/x/text/encoding/htmlindex"
)

// These types are the part of the MPD schema (ISO/IEC 23009-1) that names files.

type mpd struct {
	Type     string   `xml:"type,attr"`
	Duration string   `xml:"mediaPresentationDuration,attr"`
	BaseURLs []string `xml:"BaseURL"`
	Periods  []period `xml:"Period"`
}

// level is what a period, an adaptation set and a representation have in
// common. Each inherits from the one above.
type level struct {
	Href     string       `xml:"href,attr"` // xlink: the content is elsewhere
	BaseURLs []string     `xml:"BaseURL"`
	Base     *segmentInfo `xml:"SegmentBase"`
	List     *segmentInfo `xml:"SegmentList"`
	Template *segmentInfo `xml:"SegmentTemplate"`
}

type period struct {
	level
	Start    string          `xml:"start,attr"`
	Duration string          `xml:"duration,attr"`
	Sets     []adaptationSet `xml:"AdaptationSet"`
}

type adaptationSet struct {
	level
	ContentType     string           `xml:"contentType,attr"`
	MimeType        string           `xml:"mimeType,attr"`
	Codecs          string           `xml:"codecs,attr"`
	Lang            string           `xml:"lang,attr"`
	Essential       []descriptor     `xml:"EssentialProperty"`
	Representations []representation `xml:"Representation"`
}

type descriptor struct {
	Scheme string `xml:"schemeIdUri,attr"`
}

type representation struct {
	level
	ID        string `xml:"id,attr"`
	Bandwidth uint64 `xml:"bandwidth,attr"`
	MimeType  string `xml:"mimeType,attr"`
	Codecs    string `xml:"codecs,attr"`
}

// segmentInfo is a SegmentBase, a SegmentList or a SegmentTemplate.
type segmentInfo struct {
	Href        string  `xml:"href,attr"`
	Timescale   *uint64 `xml:"timescale,attr"`
	Offset      *uint64 `xml:"presentationTimeOffset,attr"`
	EPTDelta    *int64  `xml:"eptDelta,attr"` // where the first segment starts, from the start of the period
	Duration    *uint64 `xml:"duration,attr"`
	StartNumber *uint64 `xml:"startNumber,attr"`
	EndNumber   *uint64 `xml:"endNumber,attr"`
	IndexRange  string  `xml:"indexRange,attr"`

	Media             string `xml:"media,attr"`
	IndexTemplate     string `xml:"index,attr"`
	InitTemplate      string `xml:"initialization,attr"`
	SwitchingTemplate string `xml:"bitstreamSwitching,attr"`

	Init      *sourceURL      `xml:"Initialization"`
	Index     *sourceURL      `xml:"RepresentationIndex"`
	Switching *sourceURL      `xml:"BitstreamSwitching"`
	Timeline  []timelineEntry `xml:"SegmentTimeline>S"`
	URLs      []segmentURL    `xml:"SegmentURL"`
}

type sourceURL struct {
	URL   string `xml:"sourceURL,attr"`
	Range string `xml:"range,attr"`
}

type segmentURL struct {
	Media      string `xml:"media,attr"`
	MediaRange string `xml:"mediaRange,attr"`
	Index      string `xml:"index,attr"`
}

type timelineEntry struct {
	Time     *uint64 `xml:"t,attr"`
	Number   *uint64 `xml:"n,attr"`
	Duration uint64  `xml:"d,attr"`
	Repeat   int64   `xml:"r,attr"`
}

// inherit fills in what s leaves out from its parent. Either may be nil.
func (s *segmentInfo) inherit(parent *segmentInfo) *segmentInfo {
	if s == nil || parent == nil {
		return cmp.Or(s, parent)
	}
	merged := &segmentInfo{
		Href:              cmp.Or(s.Href, parent.Href),
		Timescale:         cmp.Or(s.Timescale, parent.Timescale),
		Offset:            cmp.Or(s.Offset, parent.Offset),
		EPTDelta:          cmp.Or(s.EPTDelta, parent.EPTDelta),
		Duration:          cmp.Or(s.Duration, parent.Duration),
		StartNumber:       cmp.Or(s.StartNumber, parent.StartNumber),
		EndNumber:         cmp.Or(s.EndNumber, parent.EndNumber),
		IndexRange:        cmp.Or(s.IndexRange, parent.IndexRange),
		Media:             cmp.Or(s.Media, parent.Media),
		IndexTemplate:     cmp.Or(s.IndexTemplate, parent.IndexTemplate),
		InitTemplate:      cmp.Or(s.InitTemplate, parent.InitTemplate),
		SwitchingTemplate: cmp.Or(s.SwitchingTemplate, parent.SwitchingTemplate),
		Init:              cmp.Or(s.Init, parent.Init),
		Index:             cmp.Or(s.Index, parent.Index),
		Switching:         cmp.Or(s.Switching, parent.Switching),
		Timeline:          s.Timeline,
		URLs:              s.URLs,
	}
	if s.Timeline == nil && s.Duration == nil {
		merged.Timeline = parent.Timeline
	}
	if s.URLs == nil {
		merged.URLs = parent.URLs
	}
	return merged
}

func decodeMPD(text string) (*mpd, error) {
	source := xml.NewDecoder(strings.NewReader(text))
	source.CharsetReader = func(label string, input io.Reader) (io.Reader, error) {
		// UTF-16 is decoded by now, and editors that re-save as UTF-8 leave the label.
		if utf8.ValidString(text) {
			return input, nil
		}
		encoding, err := htmlindex.Get(label)
		if err != nil {
			return nil, err
		}
		return encoding.NewDecoder().Reader(input), nil
	}
	var m mpd
	err := xml.NewTokenDecoder(&boundedXML{source: source}).Decode(&m)
	if number, ok := errors.AsType[*strconv.NumError](err); ok {
		line, _ := source.InputPos()
		return nil, fmt.Errorf("line %d: %.40q is not a valid whole number", line, number.Num)
	}
	if errors.Is(err, io.EOF) {
		return nil, errors.New("not a DASH manifest: it has no MPD element")
	}
	return &m, err
}

// boundedXML passes on the tokens of an MPD that stays within the limits.
type boundedXML struct {
	source          *xml.Decoder
	depth, elements int
}

var wholeAttributes = map[string]bool{
	"bandwidth": true, "timescale": true, "duration": true, "presentationTimeOffset": true, "t": true, "d": true,
}

func (b *boundedXML) Token() (xml.Token, error) {
	token, err := b.source.Token()
	switch t := token.(type) {
	case xml.EndElement:
		b.depth--
	case xml.StartElement:
		b.depth++
		b.elements++
		// Players accept a whole number written as 4.0, which the schema does not.
		for i, a := range t.Attr {
			if whole, fraction, found := strings.Cut(a.Value, "."); found && wholeAttributes[a.Name.Local] && strings.Trim(fraction, "0") == "" {
				t.Attr[i].Value = whole
			}
		}
		switch {
		case b.depth == 1 && t.Name.Local != "MPD":
			return nil, fmt.Errorf("not a DASH manifest: its root element is %.40q, not MPD", t.Name.Local)
		case b.depth > maxXMLDepth:
			return nil, fmt.Errorf("elements are nested more than %d deep", maxXMLDepth)
		case b.elements > maxXMLElements:
			return nil, fmt.Errorf("more than %d elements", maxXMLElements)
		}
	}
	return token, err
}

// maxDuration keeps sums of periods far from overflow.
const maxDuration = 100_000 * time.Hour

// unknown stands for a time that the manifest does not give.
const unknown time.Duration = -1

var isoDuration = regexp.MustCompile(`^P(?:0+Y)?(?:0+M)?(?:(\d{1,4})D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:(\d*\.?\d*)S)?)?$`)

// parseDuration reads an xs:duration such as PT1H2M3.5S. Months and years
// have no fixed length, so they must be zero.
func parseDuration(text string) (time.Duration, error) {
	text = strings.TrimSpace(text)
	if text == "" {
		return unknown, nil
	}
	if m := isoDuration.FindStringSubmatch(strings.Replace(text, ",", ".", 1)); m != nil {
		days, _ := strconv.Atoi(m[1])
		// A leading 0 makes a number of each part that is left out.
		d, err := time.ParseDuration(fmt.Sprintf("%dh0%sh0%sm0%ss", 24*days, m[2], m[3], m[4]))
		if err == nil && d < maxDuration {
			return d, nil
		}
	}
	return 0, fmt.Errorf("%.40q is not a duration such as PT1H2M3.5S", text)
}

// periodLengths works out how long each period lasts, as far as can be told.
func (m *mpd) periodLengths() ([]time.Duration, error) {
	n := len(m.Periods)
	starts := make([]time.Duration, n+1) // the last is the end of the presentation
	lengths := make([]time.Duration, n)
	var err error
	starts[n], err = parseDuration(m.Duration)
	if err != nil {
		return nil, err
	}
	for i, p := range m.Periods {
		starts[i], err = parseDuration(p.Start)
		if err != nil {
			return nil, err
		}
		lengths[i], err = parseDuration(p.Duration)
		if err != nil {
			return nil, err
		}
		if starts[i] == unknown && i == 0 {
			starts[i] = 0
		} else if starts[i] == unknown && starts[i-1] != unknown && lengths[i-1] != unknown {
			starts[i] = starts[i-1] + lengths[i-1]
		}
	}
	// What is still unknown may follow from the next period's start, or from the end.
	for i := n - 1; i >= 0; i-- {
		end := starts[i+1]
		switch {
		case lengths[i] == unknown && starts[i] != unknown && end >= starts[i]:
			lengths[i] = end - starts[i]
		case starts[i] == unknown && lengths[i] != unknown && end >= lengths[i]:
			starts[i] = end - lengths[i]
		}
	}
	return lengths, nil
}
