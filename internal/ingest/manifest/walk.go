package manifest

import (
	"bytes"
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
	order  []*file // files as first mentioned, for stable messages
	// loaded holds the manifests that have been read, by path. loadedWith has their queries too.
	loaded, loadedWith map[string]bool

	tracks   []*track
	common   []*file
	warnings []string

	// These are for the warnings at the end.
	outside      int // references that lead outside the origin
	firstOutside string
	hasQueries   bool
	queryOnly    []string // playlists that the origin sends only with their query
}

func newWalker(s *source) *walker {
	return &walker{
		parser: parser{inOrigin: s.contains}, source: s, files: map[string]*file{}, loaded: map[string]bool{}, loadedWith: map[string]bool{},
	}
}

func (w *walker) warn(format string, args ...any) {
	w.warnings = append(w.warnings, fmt.Sprintf(format, args...))
}

func (w *walker) walk(ctx context.Context) error {
	names := append([]string{w.source.path}, w.source.others...)
	if w.source.isFolder {
		var err error
		names, err = w.list(ctx)
		if err != nil {
			return err
		}
	}
	if err := w.walkAll(ctx, names); err != nil {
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
	if len(w.queryOnly) > 0 {
		w.warn("left out %d playlists that the origin sends only with their query, such as %s: their segments are listed", len(w.queryOnly), w.queryOnly[0])
	}
	if w.hasQueries {
		w.warn("some URLs have a query, which is no part of a catalogue path: caches must leave it out of their key")
	}
	return nil
}

// walkAll reads master playlists and MPDs, and then any playlist that none of them named.
func (w *walker) walkAll(ctx context.Context, names []string) error {
	if len(names) == 1 {
		return w.walkManifest(ctx, names[0])
	}
	var tops, playlists []string
	for _, name := range names {
		data, _, err := w.fetch(ctx, name, "")
		if err != nil {
			return err
		}
		text, _ := decodeText(data)
		if strings.Contains(text, "#EXTINF") || strings.Contains(text, "#EXT-X-ENDLIST") {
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
		names = nil
		w.listed = map[string]int64{}
		var foreseen budget // lets a folder that is too large be refused before any manifest is read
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
			w.listed[entry.Path] = entry.Size
			if len(w.listed) > maxReferences {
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
	doc, own, err := w.load(ctx, name, w.source.urlOf(name), nil)
	if err != nil {
		return err
	}
	if first := doc.streams[0]; first.isMediaPlaylist {
		first.refs = append(own, first.refs...)
		own = nil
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
		s.refs = nil
		if len(files) > 0 {
			w.tracks = append(w.tracks, &track{stream: s, files: files})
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
	if err != nil {
		return err
	}
	if name == "" {
		s.refs = []reference{{url: s.playlist}} // toFiles counts it as outside.
		return nil
	}
	isMaster := slices.Contains(w.common, w.files[name])
	if w.loadedWith[name+"?"+w.source.ownQuery(s.playlist)] && !isMaster {
		return nil
	}
	doc, own, err := w.load(ctx, name, s.playlist, variables)
	if err != nil {
		return err
	}
	media := doc.streams[0]
	if !media.isMediaPlaylist {
		return fmt.Errorf("%s is not a media playlist, and master playlists cannot be nested", name)
	}
	if len(media.refs) == 0 && s.kind != catalog.Subtitle {
		w.warn("%s lists no segments", name)
	}
	s.refs = slices.Concat(own, media.refs)
	s.seconds = media.seconds
	return nil
}

// load reads the manifest at a URL, whose path in the origin is name. own is the
// reference under which the manifest itself is to be listed, if any.
func (w *walker) load(ctx context.Context, name string, at *url.URL, imports map[string]string) (doc *document, own []reference, err error) {
	query := w.source.ownQuery(at)
	w.loaded[name] = true
	w.loadedWith[name+"?"+query] = true
	data, redirectedTo, err := w.fetch(ctx, name, query)
	if err != nil {
		return nil, nil, err
	}
	if redirectedTo != nil {
		// Players resolve references against where the manifest was found, so that is
		// where it is listed. A copy at the first address would send them astray.
		found, err := w.source.pathOf(redirectedTo)
		if found == "" || err != nil {
			return nil, nil, cmp.Or(err, fmt.Errorf("%s redirects to %s, which is outside the root", name, describeURL(redirectedTo)))
		}
		name = found
		at = w.source.urlOf(name)
		at.RawQuery = redirectedTo.RawQuery
		query = w.source.ownQuery(at)
		w.loaded[name] = true
	}
	if err := w.budget.addManifest(len(data)); err != nil {
		return nil, nil, fmt.Errorf("%s: %w", name, err)
	}
	doc, err = w.parse(data, at, imports)
	if err != nil {
		return nil, nil, fmt.Errorf("%s: %w", name, err)
	}
	for _, warning := range doc.warnings {
		w.warn("%s: %s", name, warning)
	}
	if query != "" {
		// A fill asks by path alone. It may be refused, or get another variant's playlist.
		if plain, _, err := w.fetch(ctx, name, ""); err != nil || !bytes.Equal(plain, data) {
			w.queryOnly = append(w.queryOnly, name)
			return doc, nil, nil
		}
	}
	f := w.file(name)
	f.SizeBytes = int64(len(data))
	f.sized = true
	return doc, []reference{{url: w.source.urlOf(name)}}, nil
}

// fetch reads a manifest. It stops one byte past the limit, so that the caller sees the excess.
func (w *walker) fetch(ctx context.Context, name, query string) (data []byte, redirectedTo *url.URL, err error) {
	err = withRetries(ctx, func() error {
		object, err := w.source.with(query).Open(ctx, name, origin.Request{})
		if err != nil {
			return err
		}
		defer object.Close()
		redirectedTo = object.RedirectedTo
		data, err = io.ReadAll(io.LimitReader(object, maxManifestBytes+1))
		return err
	})
	return data, redirectedTo, err
}
