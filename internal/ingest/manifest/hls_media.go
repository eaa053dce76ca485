package manifest

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/bluenviron/gohlslib/v2/pkg/playlist/primitives"

	"cacheadvisor/internal/shared/catalog"
)

// mediaPlaylist collects the tags of a playlist of segments.
type mediaPlaylist struct {
	refs       []reference
	segments   int
	seconds    float64
	ended, vod bool

	// What the tags since the last segment say about the next.
	hasDuration, gap bool
	byteRange        *primitives.ByteRange

	last reference // the segment that a range with no offset follows on from
}

func (m *mediaPlaylist) tag(name, value string) error {
	switch name {
	case "EXTINF":
		duration, _, _ := strings.Cut(value, ",")
		seconds, err := strconv.ParseFloat(strings.TrimSpace(duration), 64)
		if err != nil || !(seconds >= 0 && seconds <= math.MaxInt32) {
			return fmt.Errorf("EXTINF %.40q is not a number of seconds", duration)
		}
		m.hasDuration = true
		m.seconds += seconds
	case "EXT-X-BYTERANGE":
		var err error
		m.byteRange, err = parseByteRange(value)
		return err
	case "EXT-X-GAP":
		m.gap = true
	case "EXT-X-ENDLIST":
		m.ended = true
	case "EXT-X-PLAYLIST-TYPE":
		m.vod = value == "VOD"
	case "EXT-X-SKIP":
		return errors.New("this is an update to a live playlist (EXT-X-SKIP): only on-demand content can be imported")
	}
	return nil
}

// maxFileBytes keeps sums of offsets far from overflow.
const maxFileBytes = 1 << 50

func parseByteRange(value string) (*primitives.ByteRange, error) {
	var r primitives.ByteRange
	if err := r.Unmarshal(value); err != nil || r.Length > maxFileBytes || r.Start != nil && *r.Start > maxFileBytes {
		return nil, fmt.Errorf("the byte range %.60q is not LENGTH or LENGTH@OFFSET", value)
	}
	return &r, nil
}

func (h *hlsParser) initSegment(a primitives.Attributes) error {
	u, err := h.uri(a["URI"])
	if err != nil {
		return err
	}
	ref := reference{url: u}
	if a["BYTERANGE"] != "" {
		r, err := parseByteRange(a["BYTERANGE"])
		if err != nil {
			return err
		}
		ref.end = int64(r.Length)
		if r.Start != nil {
			ref.end += int64(*r.Start)
		}
	}
	h.media.refs = append(h.media.refs, ref)
	return nil
}

func (h *hlsParser) segment(uri string) error {
	m := &h.media
	if !m.hasDuration {
		return errors.New("a segment has no EXTINF before it")
	}
	u, err := h.uri(uri)
	if err != nil {
		return err
	}
	ref := reference{url: u, media: true}
	r := m.byteRange
	switch {
	case r == nil:
		// The segment is the whole file.
	case r.Start != nil:
		ref.end = int64(*r.Start + r.Length)
	case m.last.end > 0 && m.last.url.Path == u.Path:
		ref.end = min(m.last.end+int64(r.Length), 2*maxFileBytes)
	default:
		return errors.New("a byte range has no offset, and the segment before it is not a range of the same file")
	}
	if !m.gap {
		m.refs = append(m.refs, ref)
	}
	m.segments++
	m.last = ref
	m.hasDuration = false
	m.gap = false
	m.byteRange = nil
	return nil
}

func (m *mediaPlaylist) document() (*document, error) {
	switch {
	case !m.ended && !m.vod && m.segments > 0:
		return nil, errors.New("the playlist is live or unfinished (it has no EXT-X-ENDLIST): only on-demand content can be imported")
	case m.hasDuration:
		return nil, errors.New("the playlist is cut short: its last EXTINF has no segment")
	case m.segments == 0 && !m.ended:
		return nil, errors.New("the playlist lists no segments and no variants")
	}
	doc := &document{streams: []*stream{{kind: catalog.Video, isMediaPlaylist: true, seconds: m.seconds, refs: m.refs}}}
	if !m.ended {
		doc.warnings = []string{"the playlist has no EXT-X-ENDLIST: check that it is not cut short"}
	}
	return doc, nil
}
