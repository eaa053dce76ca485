// Package manifest turns HLS playlists and DASH manifests into the renditions
// and files of the catalogue. An import has three steps: follow the manifests
// (walk.go), ask the origin about each file (measure.go), and give each file
// to one rendition (assign.go). Start at Read.
//
// Parsing does no I/O. hls*.go and dash*.go each turn one manifest into a document, which
// is a list of streams and of the URLs that they refer to. The walker then maps those
// URLs to the origin's files. A stream with its files is a track, and becomes a rendition.
package manifest

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/origin"
)

// Options says what a source is, and how to read it.
type Options struct {
	TitleID   string
	EpisodeID string
	// Others are more manifests of the same episode, such as an MPD beside an HLS playlist.
	Others []string
	// Root is the location that paths are relative to, which fillers are given
	// as their origin. If empty, it is derived from the source.
	Root string
	// BaseURLs are other URLs of the root, as manifests spell it. They are never fetched.
	BaseURLs []string
	// Checksums reads every file to record its SHA-256.
	Checksums bool
	// SkipMissing leaves out, with a warning, segments that the origin lacks.
	SkipMissing bool
	Origin      origin.Config
}

// Result is one episode or film.
type Result struct {
	Root       string      `json:"root"`
	Renditions []Rendition `json:"renditions"`
	Warnings   []string    `json:"warnings"`

	manifests map[string]bool // by path
}

// Rendition is a rendition with its files, in order of play.
type Rendition struct {
	catalog.Rendition
	Files []catalog.File `json:"files"`
}

// Segments returns every file with the key of its rendition.
func (r *Result) Segments() []catalog.Segment {
	var segments []catalog.Segment
	for _, rendition := range r.Renditions {
		for _, file := range rendition.Files {
			segments = append(segments, catalog.Segment{RenditionKey: rendition.RenditionKey, File: file})
		}
	}
	return segments
}

// Paths returns the path of every file.
func (r *Result) Paths() []string {
	var paths []string
	for _, segment := range r.Segments() {
		paths = append(paths, segment.Path)
	}
	return paths
}

// LeaveOut drops the files that other episodes have, such as a studio's logo.
// owners gives the episode that has each. A manifest among them is an error,
// because then the root is too low or the title is wrong.
func (r *Result) LeaveOut(owners map[string]catalog.RenditionKey) error {
	if len(owners) == 0 {
		return nil
	}
	paths := slices.Sorted(maps.Keys(owners))
	if i := slices.IndexFunc(paths, func(path string) bool { return r.manifests[path] }); i >= 0 {
		return fmt.Errorf("%s already belongs to %s: if that is another file, give --root the folder that fillers have as their origin; if it is this one, use --move",
			paths[i], owners[paths[i]])
	}
	var kept []Rendition
	for _, rendition := range r.Renditions {
		files := slices.DeleteFunc(rendition.Files, func(f catalog.File) bool { return owners[f.Path].TitleID != "" })
		if len(files) > 0 {
			kept = append(kept, summarize(rendition.RenditionKey, files))
		}
	}
	r.Renditions = kept
	r.Warnings = append(r.Warnings, fmt.Sprintf("%d files stay with the episodes that already have them, such as %s with %s", len(paths), paths[0], owners[paths[0]]))
	return nil
}

// Read imports the manifest at a URL or path, or all those in a folder or below
// a bucket prefix.
func Read(ctx context.Context, location string, opts Options) (*Result, error) {
	src, err := openSource(ctx, location, opts)
	if err != nil {
		return nil, err
	}
	defer src.Close()
	w := newWalker(src)
	if err := w.walk(ctx); err != nil {
		return nil, err
	}
	if err := w.measure(ctx, opts); err != nil {
		return nil, err
	}
	renditions := assign(w.tracks, w.common, catalog.RenditionKey{TitleID: opts.TitleID, EpisodeID: opts.EpisodeID})
	return &Result{Root: src.String(), Renditions: renditions, Warnings: append([]string{}, w.warnings...), manifests: w.loaded}, nil
}

// Outline is what one manifest says, whether or not its files exist.
type Outline struct {
	Streams  []OutlineStream `json:"streams"`
	Warnings []string        `json:"warnings"`
}

// OutlineStream lists a stream's files or, in a master playlist, its playlist.
type OutlineStream struct {
	Kind        catalog.Kind `json:"kind"`
	Track       string       `json:"track,omitempty"`
	BitrateKbps int          `json:"bitrate_kbps,omitempty"`
	URLs        []string     `json:"urls"` // a path if inside the root
}

// Parse reads one manifest and fetches nothing that it refers to.
func Parse(ctx context.Context, location string, opts Options) (*Outline, error) {
	src, err := openSource(ctx, location, opts)
	if err != nil {
		return nil, err
	}
	defer src.Close()
	if src.isFolder {
		return nil, errors.New("--parse-only takes one manifest, not a folder")
	}
	w := newWalker(src)
	doc, _, err := w.load(ctx, src.path, src.urlOf(src.path), nil)
	if err != nil {
		return nil, err
	}
	outline := &Outline{Warnings: append([]string{}, w.warnings...)}
	for _, s := range doc.streams {
		outline.Streams = append(outline.Streams, OutlineStream{
			Kind: s.kind, Track: label(s.track), BitrateKbps: kilobits(s.bandwidth), URLs: src.outlineURLs(s),
		})
	}
	return outline, nil
}

func (s *source) outlineURLs(st *stream) []string {
	refs := slices.DeleteFunc(slices.Clone(st.refs), func(r reference) bool { return r.unlessExists != nil || r.url.Scheme == "data" })
	if st.playlist != nil {
		refs = []reference{{url: st.playlist}}
	}
	urls := []string{}
	seen := map[string]bool{}
	for _, ref := range refs {
		text, _ := s.pathOf(ref.url)
		if !strings.HasPrefix(text, "/") {
			text = describeURL(ref.url)
		}
		if !seen[text] {
			seen[text] = true
			urls = append(urls, text)
		}
	}
	return urls
}
