package refill

import (
	"bytes"
	"net/url"
	"strconv"
	"time"
)

// playlist indexes an HLS media playlist. Changes are made to its text, never
// by writing it anew, so that every tag of the origin's reaches the viewer.
type playlist struct {
	text     []byte
	target   time.Duration
	segments []segment
	ended    bool
}

type segment struct {
	sequence int64
	uri      string
	duration time.Duration
	gap      bool // the origin marked it so
	// start is the offset in the text of its EXTINF line, and end that of the end of its URI line.
	start, end int
}

// noStart is the start of a segment whose EXTINF line has not been read yet.
const noStart = -1

// parsePlaylist returns nil for what refill must leave alone: a multivariant
// playlist, one whose segments are byte ranges, or one that it cannot read.
func parsePlaylist(text []byte) *playlist {
	p := &playlist{text: text}
	next := segment{start: noStart}
	offset := 0
	for line := range bytes.Lines(text) {
		start := offset
		offset += len(line)
		line = bytes.TrimSpace(line)
		tag, value, _ := bytes.Cut(line, []byte(":"))
		var err error
		switch string(tag) {
		case "#EXT-X-BYTERANGE", "#EXT-X-SKIP":
			return nil
		case "#EXT-X-TARGETDURATION":
			p.target, err = parseSeconds(value)
		case "#EXT-X-MEDIA-SEQUENCE":
			next.sequence, err = strconv.ParseInt(string(value), 10, 63)
		case "#EXTINF":
			length, _, _ := bytes.Cut(value, []byte(","))
			next.start = start
			next.duration, err = parseSeconds(length)
		case "#EXT-X-GAP":
			next.gap = true
		case "#EXT-X-ENDLIST":
			p.ended = true
		}
		// The first line is #EXTM3U, even if a byte order mark comes before it.
		isURI := len(line) > 0 && line[0] != '#' && start > 0
		if err != nil || isURI && next.start == noStart {
			return nil
		}
		if isURI {
			next.uri = string(line)
			next.end = offset
			p.segments = append(p.segments, next)
			next = segment{sequence: next.sequence + 1, start: noStart}
		}
	}
	if p.target <= 0 || len(p.segments) == 0 {
		return nil
	}
	return p
}

func parseSeconds(text []byte) (time.Duration, error) {
	return time.ParseDuration(string(bytes.TrimSpace(text)) + "s")
}

func (p *playlist) first() int64 { return p.segments[0].sequence }
func (p *playlist) last() int64  { return p.segments[len(p.segments)-1].sequence }

// split returns the segments up to and including a sequence number, and the rest.
func (p *playlist) split(sequence int64) (upTo, after []segment) {
	n := max(min(sequence, p.last())-p.first()+1, 0)
	return p.segments[:n], p.segments[n:]
}

// render writes the playlist as far as a sequence number, with EXT-X-GAP on the
// segments that isGap picks. Skipped segments keep their place, so sequence
// numbers and the timeline stay those of the origin.
func (p *playlist) render(through int64, isGap func(segment) bool) []byte {
	shown, cut := p.split(through)
	end := len(p.text)
	if len(cut) > 0 {
		end = shown[len(shown)-1].end
	}
	var out []byte
	from := 0
	for _, s := range shown {
		if !s.gap && isGap(s) {
			out = append(out, p.text[from:s.start]...)
			out = append(out, "#EXT-X-GAP\n"...)
			from = s.start
		}
	}
	if out == nil {
		return p.text[:end]
	}
	return append(out, p.text[from:end]...)
}

// canEndAt reports whether the playlist is still valid if it stops at a
// sequence number. One that has dropped segments must keep three target
// durations (RFC 8216, section 6.2.2).
func (p *playlist) canEndAt(sequence int64) bool {
	shown, cut := p.split(sequence)
	switch {
	case len(cut) == 0:
		return true
	case len(shown) == 0:
		return false
	default:
		return p.first() == 0 || totalDuration(shown) >= 3*p.target
	}
}

func totalDuration(segments []segment) (total time.Duration) {
	for _, s := range segments {
		total += s.duration
	}
	return total
}

// urlFrom resolves the segment against its playlist's path. It reports false
// for a segment on another host, which viewers do not get from this edge.
func (s segment) urlFrom(playlistPath string) (*url.URL, bool) {
	ref, err := url.Parse(s.uri)
	if err != nil || ref.Scheme != "" || ref.Host != "" {
		return nil, false
	}
	resolved := (&url.URL{Path: playlistPath}).ResolveReference(ref)
	if playlistPath[0] != '/' {
		resolved.Path = resolved.Path[1:]
	}
	return resolved, true
}
