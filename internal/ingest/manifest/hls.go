package manifest

import (
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"strings"
	"unicode/utf8"

	"github.com/bluenviron/gohlslib/v2/pkg/playlist/primitives"
)

// hlsParser walks a playlist's tags, and leaves their syntax to gohlslib. That
// library's own playlist types would lose files: they keep one EXT-X-MAP, skip
// I-frame playlists and variables, and refuse versions after 10.
type hlsParser struct {
	*parser
	at        *url.URL
	imports   map[string]string
	variables map[string]string
	imported  bool // an EXT-X-DEFINE has IMPORT

	master masterPlaylist
	media  mediaPlaylist
}

func (p *parser) parseHLS(text string, at *url.URL, imports map[string]string) (*document, error) {
	h := &hlsParser{parser: p, at: at, imports: imports, variables: map[string]string{}}
	number := 0
	started := false
	for line := range strings.Lines(text) {
		number++
		var err error
		line = strings.TrimSpace(line)
		switch {
		case len(line) > maxLineBytes:
			err = errLineTooLong
		case line == "", line[0] == '#' && !strings.HasPrefix(line, "#EXT"):
			continue
		case line == "#EXTM3U":
			started = true
		case !started:
			err = errors.New("not an HLS playlist: #EXTM3U must come first")
		case line[0] == '#':
			err = h.tag(line)
		case h.master.pending != nil:
			err = h.variant(line)
		default:
			err = h.segment(line)
		}
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", number, err)
		}
	}
	switch {
	case !started:
		return nil, errors.New("not an HLS playlist: it has no #EXTM3U")
	case !h.master.seen:
		return h.media.document()
	case h.media.segments > 0:
		return nil, errors.New("the playlist lists both variants and segments")
	case h.imported:
		return nil, errors.New("a master playlist cannot have EXT-X-DEFINE with IMPORT")
	default:
		return h.master.document(h.variables)
	}
}

// tag reads one tag. It ignores those that name no file, and also keys, which must never be cached.
func (h *hlsParser) tag(line string) error {
	name, value, _ := strings.Cut(line[1:], ":")
	var handle func(primitives.Attributes) error
	switch name {
	case "EXT-X-DEFINE":
		handle = h.define
	case "EXT-X-MAP":
		handle = h.initSegment
	case "EXT-X-STREAM-INF":
		handle = h.master.expectVariant
	case "EXT-X-MEDIA":
		handle = h.alternative
	case "EXT-X-I-FRAME-STREAM-INF":
		handle = func(a primitives.Attributes) error { return h.trickPlay("iframes", a) }
	case "EXT-X-IMAGE-STREAM-INF":
		handle = func(a primitives.Attributes) error { return h.trickPlay("thumbnails", a) }
	case "EXT-X-SESSION-DATA":
		handle = h.sessionData
	default:
		return h.media.tag(name, strings.TrimSpace(value))
	}
	if !utf8.ValidString(value) {
		return errNotUTF8
	}
	var attributes primitives.Attributes
	if err := attributes.Unmarshal(strings.Trim(withoutSpaces(value), ",")); err != nil {
		return fmt.Errorf("%s has malformed attributes: %w", name, err)
	}
	if err := handle(attributes); err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	return nil
}

// withoutSpaces removes the spaces outside quotes. RFC 8216 allows none, but players pass over them.
func withoutSpaces(attributes string) string {
	inQuotes := false
	return strings.Map(func(r rune) rune {
		inQuotes = inQuotes != (r == '"')
		if !inQuotes && (r == ' ' || r == '\t') {
			return -1
		}
		return r
	}, attributes)
}

func (h *hlsParser) define(a primitives.Attributes) error {
	switch {
	case a["NAME"] != "":
		h.variables[a["NAME"]] = a["VALUE"]
	case a["IMPORT"] != "":
		h.imported = true
		if value, ok := h.imports[a["IMPORT"]]; ok {
			h.variables[a["IMPORT"]] = value
		}
	case a["QUERYPARAM"] != "":
		if query := h.at.Query(); query.Has(a["QUERYPARAM"]) {
			h.variables[a["QUERYPARAM"]] = query.Get(a["QUERYPARAM"])
		}
	default:
		return errors.New("it needs NAME, IMPORT or QUERYPARAM")
	}
	return nil
}

var hlsVariable = regexp.MustCompile(`\{\$[\w-]+\}`)

// uri substitutes variables and resolves the result. A variable with no value is allowed
// in the query, where it is a viewer's token and does not change which file is meant.
func (h *hlsParser) uri(text string) (*url.URL, error) {
	if strings.TrimSpace(text) == "" {
		return nil, errors.New("the URI is missing")
	}
	var expanded strings.Builder
	done := 0
	for _, span := range hlsVariable.FindAllStringIndex(text, -1) {
		expanded.WriteString(text[done:span[0]])
		name := text[span[0]+2 : span[1]-1]
		value, ok := h.variables[name]
		if !ok && !strings.Contains(expanded.String(), "?") {
			return nil, fmt.Errorf("the variable %.100q has no value", name)
		}
		expanded.WriteString(value)
		if expanded.Len() > maxLineBytes {
			return nil, errLineTooLong
		}
		done = span[1]
	}
	return h.resolve(h.at, expanded.String()+text[done:])
}
