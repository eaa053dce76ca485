package manifest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net/url"
	"path"
	"slices"
	"strings"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/origin"
)

// file is one path of the origin, however often it is mentioned.
type file struct {
	catalog.File
	sized    bool
	missing  bool
	required bool  // some mention is not optional
	media    bool  // some mention is as a media segment
	end      int64 // of the furthest byte range
	unless   *file // see reference
}

// track is a stream whose references have become files.
type track struct {
	*stream
	files []*file
}

// walker follows manifests to the files that they name.
type walker struct {
	parser
	source *source
	listed map[string]int64 // sizes from the listing of a folder
	files  map[string]*file
	order  []*file         // files as first mentioned, for stable messages
	loaded map[string]bool // manifests

	tracks   []*track
	common   []*file
	warnings []string

	outside      int
	firstOutside string
	hasQueries   bool
}

func newWalker(s *source) *walker {
	return &walker{parser: parser{inOrigin: s.contains}, source: s, files: map[string]*file{}, loaded: map[string]bool{}}
}

func (w *walker) warn(format string, args ...any) {
	w.warnings = append(w.warnings, fmt.Sprintf(format, args...))
}

func (w *walker) walk(ctx context.Context) error {
	var err error
	if w.source.isFolder {
		err = w.walkFolder(ctx)
	} else {
		err = w.walkManifest(ctx, w.source.path)
	}
	if err != nil {
		return err
	}
	const remedy = "if they are the origin's, give --root a higher folder or name their server with --base-url"
	hasMedia := slices.ContainsFunc(w.order, func(f *file) bool { return f.media })
	switch {
	case !hasMedia && w.outside > 0:
		return fmt.Errorf("the media lies outside %s, starting with %s, and was not fetched: %s", w.source, w.firstOutside, remedy)
	case !hasMedia:
		return errors.New("the manifest names no media files")
	case w.outside > 0:
		w.warn("left out %d references that lead outside %s, such as %s: %s", w.outside, w.source, w.firstOutside, remedy)
	}
	if w.hasQueries {
		w.warn("some URLs have a query, which is no part of a catalogue path: caches must leave it out of their key")
	}
	return nil
}

// walkFolder reads master playlists and MPDs, then any playlist that none of them named.
func (w *walker) walkFolder(ctx context.Context) error {
	names, err := w.list(ctx)
	if err != nil {
		return err
	}
	var tops, playlists []string
	for _, name := range names {
		data, err := w.fetch(ctx, name)
		if err != nil {
			return err
		}
		if text, _ := decodeText(data); strings.Contains(text, "#EXTINF") {
			playlists = append(playlists, name)
		} else {
			tops = append(tops, name)
		}
	}
	folders := map[string]string{} // of the first manifest with each extension
	for _, name := range slices.Concat(tops, playlists) {
		if w.loaded[name] {
			continue
		}
		if err := w.walkManifest(ctx, name); err != nil {
			return err
		}
		if first, ok := folders[path.Ext(name)]; !ok {
			folders[path.Ext(name)] = path.Dir(name)
		} else if first != path.Dir(name) {
			w.warn("%s is taken as the same episode as the manifest in %s: if it is another, import each with --episode", name, first)
		}
	}
	return nil
}

func (w *walker) list(ctx context.Context) (names []string, err error) {
	err = withRetries(ctx, func() error {
		names, w.listed = nil, map[string]int64{}
		var foreseen budget // refuses the folder before any manifest is read
		for entry, err := range w.source.List(ctx, w.source.path) {
			if err != nil {
				return err
			}
			if isManifestName(entry.Path) {
				if err := foreseen.addManifest(int(entry.Size)); err != nil {
					return fmt.Errorf("%s: %w", entry.Path, err)
				}
				names = append(names, entry.Path)
			}
			if w.listed[entry.Path] = entry.Size; len(w.listed) > maxReferences {
				return fmt.Errorf("the folder holds more than %d files: give the folder of one episode", maxReferences)
			}
		}
		return nil
	})
	if err == nil && len(names) == 0 {
		err = fmt.Errorf("no .m3u8 or .mpd file in %s%s", w.source, strings.TrimSuffix(w.source.path, "/"))
	}
	slices.Sort(names)
	return names, err
}

// walkManifest starts from a manifest that no other has named.
func (w *walker) walkManifest(ctx context.Context, name string) error {
	name, err := catalog.CleanPath(name)
	if err != nil {
		return err
	}
	at := w.source.urlOf(name)
	doc, err := w.load(ctx, name, at, nil)
	if err != nil {
		return err
	}
	own := []reference{{url: at}}
	if first := doc.streams[0]; first.isMediaPlaylist {
		first.refs, own = append(own, first.refs...), nil
	}
	shared, err := w.toFiles(append(own, doc.shared...))
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	w.common = append(w.common, shared...)
	for _, s := range doc.streams {
		if s.playlist != nil {
			if err := w.followPlaylist(ctx, s, doc.variables); err != nil {
				return fmt.Errorf("%s lists a playlist that cannot be read: %w", name, err)
			}
		}
		files, err := w.toFiles(s.refs)
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		if s.refs = nil; len(files) > 0 {
			w.tracks = append(w.tracks, &track{s, files})
		}
	}
	if len(w.tracks) > maxStreams {
		return errTooManyStreams
	}
	return nil
}

// followPlaylist fills in a stream of a master playlist. A playlist that was
// read before leaves it empty.
func (w *walker) followPlaylist(ctx context.Context, s *stream, variables map[string]string) error {
	name, err := w.source.pathOf(s.playlist)
	if err != nil || w.loaded[name] && !slices.Contains(w.common, w.files[name]) {
		return err
	}
	s.refs = []reference{{url: s.playlist}}
	if name == "" {
		return nil // toFiles counts it as outside.
	}
	doc, err := w.load(ctx, name, s.playlist, variables)
	if err != nil {
		return err
	}
	media := doc.streams[0]
	if !media.isMediaPlaylist {
		return fmt.Errorf("%s is not a media playlist, and master playlists cannot be nested", name)
	}
	s.refs, s.seconds = append(s.refs, media.refs...), media.seconds
	return nil
}

func (w *walker) load(ctx context.Context, name string, at *url.URL, imports map[string]string) (*document, error) {
	data, err := w.fetch(ctx, name)
	if err != nil {
		return nil, err
	}
	if err := w.spent.addManifest(len(data)); err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	doc, err := w.parse(data, at, imports)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	for _, warning := range doc.warnings {
		w.warn("%s: %s", name, warning)
	}
	w.loaded[name] = true
	f := w.file(name)
	f.SizeBytes, f.sized = int64(len(data)), true
	return doc, nil
}

// fetch stops one byte past the limit for a manifest.
func (w *walker) fetch(ctx context.Context, name string) (data []byte, err error) {
	err = withRetries(ctx, func() error {
		object, err := w.source.Open(ctx, name, origin.Request{})
		if err != nil {
			return err
		}
		defer object.Close()
		data, err = io.ReadAll(io.LimitReader(object, maxManifestBytes+1))
		return err
	})
	return data, err
}

func (w *walker) file(path string) *file {
	f := w.files[path]
	if f == nil {
		f = &file{File: catalog.File{Path: path}}
		f.SizeBytes, f.sized = w.listed[path]
		w.files[path], w.order = f, append(w.order, f)
	}
	return f
}

// toFiles returns each file of the origin that the references name, once.
func (w *walker) toFiles(refs []reference) ([]*file, error) {
	var files []*file
	queries := map[*file]string{}
	for _, ref := range refs {
		path, err := w.source.pathOf(ref.url)
		if err != nil {
			return nil, err
		}
		if path == "" {
			if ref.url.Scheme != "data" && ref.unless == nil {
				w.outside, w.firstOutside = w.outside+1, cmp.Or(w.firstOutside, describeURL(ref.url))
			}
			continue
		}
		f := w.file(path)
		f.required, f.media, f.end = f.required || !ref.optional, f.media || ref.media, max(f.end, ref.end)
		if ref.unless != nil {
			if next, _ := w.source.pathOf(ref.unless); next != "" {
				f.unless = w.file(next)
			}
		}
		w.hasQueries = w.hasQueries || ref.media && ref.url.RawQuery != "" && ref.url.RawQuery != w.source.query
		if query, seen := queries[f]; !seen {
			queries[f], files = ref.url.RawQuery, append(files, f)
		} else if query != ref.url.RawQuery && ref.media && ref.end == 0 {
			return nil, fmt.Errorf("the segments at %s differ only in their query, and the catalogue tells files apart by path", path)
		}
	}
	return files, nil
}
