package manifest

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net/url"
	"strings"
	"unicode/utf8"

	"cacheadvisor/internal/ingest/lines"
	"cacheadvisor/internal/shared/catalog"
)

// document is what one manifest says. Making one takes no I/O.
type document struct {
	streams   []*stream
	shared    []reference       // files that every stream needs
	variables map[string]string // a master playlist's, for its media playlists to import
	warnings  []string
}

// stream is one variant, alternative or representation.
type stream struct {
	kind      catalog.Kind
	track     string
	bandwidth uint64   // stated bits per second; 0 if not stated
	hints     []string // words that may tell it from a stream with the same key, best first

	// A media playlist makes one stream, which knows how long it plays.
	isMediaPlaylist bool
	seconds         float64

	playlist *url.URL // where a master playlist says the references are
	refs     []reference
}

// reference is a mention of a file.
type reference struct {
	url   *url.URL
	media bool  // a media segment, unlike a playlist, an init segment or an index
	end   int64 // of the byte range that is used; 0 for the whole file

	// Where only a nominal duration gives the number of segments, packagers write one
	// more or one fewer. So a segment at the end is optional, and counts if it exists.
	optional bool
	// unlessExists is the segment after an optional one. If that exists too, the manifest is
	// a clip of something longer, and the optional segment is not part of it.
	unlessExists *url.URL
}

// parser holds what the manifests of one import share.
type parser struct {
	inOrigin func(*url.URL) bool
	budget   budget
}

// parse reads the manifest found at a URL. For an HLS media playlist, imports
// are the variables of its master.
func (p *parser) parse(data []byte, at *url.URL, imports map[string]string) (*document, error) {
	text, err := decodeText(data)
	trimmed := strings.TrimSpace(text)
	switch {
	case err != nil:
		return nil, err
	case trimmed == "":
		return nil, errors.New("the file is empty")
	case trimmed[0] == '#':
		return p.parseHLS(text, at, imports)
	case trimmed[0] == '<':
		return p.parseDASH(text, at)
	default:
		return nil, errors.New("not a manifest: an HLS playlist starts with #EXTM3U, and a DASH manifest is XML")
	}
}

// decodeText undoes what editors do: byte-order marks, UTF-16, other line ends.
func decodeText(data []byte) (string, error) {
	if bytes.HasPrefix(data, []byte("\x1f\x8b")) {
		return "", errors.New("the file is compressed with gzip: players need it as plain text")
	}
	decoded, err := lines.Decode(bytes.NewReader(data), "")
	if err != nil {
		return "", err
	}
	data, err = io.ReadAll(decoded)
	text := strings.TrimLeft(string(data), "\ufeff") // Some editors add a second byte-order mark.
	text = strings.TrimRight(text, "\x1a")           // DOS's end-of-file mark
	return strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text), err
}

var errNotUTF8 = errors.New("the text is not UTF-8: save the manifest as UTF-8")

// resolve turns a reference in a manifest into a URL as a player would, and counts it against the limits.
func (p *parser) resolve(base *url.URL, text string) (*url.URL, error) {
	text = strings.TrimSpace(text)
	if !utf8.ValidString(text) {
		return nil, errNotUTF8
	}
	if strings.EqualFold(text[:min(len(text), len("data:"))], "data:") {
		return &url.URL{Scheme: "data"}, p.budget.addReference(len(text))
	}
	if err := p.budget.addReference(len(base.Path) + len(text)); err != nil {
		return nil, err
	}
	ref, err := url.Parse(text)
	if _, isBadEscape := errors.AsType[url.EscapeError](err); isBadEscape {
		// Packagers do not escape file names, and players take "100%.ts" as it stands.
		text = strings.ReplaceAll(text, "%", "%25")
		ref, err = url.Parse(text)
	}
	if err != nil && !strings.Contains(text, "//") {
		// Browsers take "2026-03-04T20:15:00.ts" as relative, though RFC 3986 does not.
		ref, err = url.Parse("./" + text)
	}
	if err != nil {
		path, _, _ := strings.Cut(text, "?")
		return nil, fmt.Errorf("%.200q is not a URL", path)
	}
	if base.Scheme == localScheme && ref.Scheme == "" && ref.Host == "" && strings.HasPrefix(ref.Path, "/") {
		ref.Path = localRoot + ref.Path
		ref.RawPath = ""
	}
	return base.ResolveReference(ref), nil
}

// codecFamily turns "avc1.640020,mp4a.40.2" into "avc1".
func codecFamily(codecs string) string {
	first, _, _ := strings.Cut(codecs, ",")
	family, _, _ := strings.Cut(strings.TrimSpace(first), ".")
	return family
}

// kindOfCodecs is Video unless every codec is audio, or every one is text.
func kindOfCodecs(codecs string) catalog.Kind {
	var kind catalog.Kind
	for codec := range strings.SplitSeq(strings.ToLower(codecs), ",") {
		next := catalog.Video
		switch codecFamily(codec) {
		case "mp4a", "ac-3", "ec-3", "ac-4", "opus", "vorbis", "flac", "alac", "mp3", "mha1", "mhm1", "dtsc", "dtse", "dtsx":
			next = catalog.Audio
		case "wvtt", "stpp", "tx3g":
			next = catalog.Subtitle
		}
		if kind != "" && kind != next {
			return catalog.Video
		}
		kind = next
	}
	return kind
}
