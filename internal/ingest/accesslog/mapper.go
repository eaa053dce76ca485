package accesslog

import (
	"cmp"
	"errors"
	"fmt"
	"hash/maphash"
	"maps"
	"path"
	"slices"
	"strings"
	"unicode/utf8"

	"cacheadvisor/internal/shared/catalog"
)

const (
	maxInferredFiles = 5_000_000
	// maxRemembered bounds the answers kept for paths that the catalogue lacks.
	maxRemembered = 1 << 17
)

var errNoTitle = errors.New("the path is not in the catalogue")

// Mapper says which rendition a path belongs to: the one that the catalogue
// lists it under, or else the one that the pattern finds. With no pattern, a
// title with no files takes the paths that have its id as a folder or file name.
// Without a catalogue, one is inferred.
type Mapper struct {
	pattern *pattern
	infer   bool

	// listed is by the hash of a path, as a catalogue may list many millions.
	seed   maphash.Seed
	listed map[uint64]listedFile
	keys   map[catalog.RenditionKey]*catalog.RenditionKey
	titles map[string]bool // whether the title has stated files

	remembered map[string]*catalog.RenditionKey
	learned    map[string]listedFile
}

type listedFile struct {
	key  *catalog.RenditionKey
	size int64
}

// NewMapper returns a Mapper for the given titles, to which List adds their files.
// infer says to add the files that the logs show; see Inferred.
func NewMapper(o Options, titleIDs []string, infer bool) (m *Mapper, err error) {
	m = &Mapper{
		infer: infer, seed: maphash.MakeSeed(), listed: map[uint64]listedFile{},
		keys: map[catalog.RenditionKey]*catalog.RenditionKey{}, titles: map[string]bool{},
		remembered: map[string]*catalog.RenditionKey{}, learned: map[string]listedFile{},
	}
	for _, id := range titleIDs {
		m.titles[id] = false
	}
	if o.Pattern != "" {
		if m.pattern, err = compilePattern(o.Pattern); err != nil {
			return nil, fmt.Errorf("--path-pattern: %w", err)
		}
	}
	return m, nil
}

// List adds a file of the catalogue. stated is false for one that was inferred
// or replaced, which does not keep its title from taking other paths.
func (m *Mapper) List(s catalog.Segment, stated bool) {
	m.listed[maphash.String(m.seed, s.Path)] = listedFile{key: m.intern(s.RenditionKey), size: s.SizeBytes}
	m.titles[s.TitleID] = m.titles[s.TitleID] || stated
}

func (m *Mapper) intern(key catalog.RenditionKey) *catalog.RenditionKey {
	if m.keys[key] == nil {
		m.keys[key] = &key
	}
	return m.keys[key]
}

// errTooManyFiles stops a log, where other errors only leave a line unmapped.
var errTooManyFiles = fmt.Errorf("the logs name more files than the limit of %d for an inferred catalogue: import a catalogue first", maxInferredFiles)

// key returns the rendition that a request is for, or why there is none.
func (m *Mapper) key(req *Request) (*catalog.RenditionKey, error) {
	p, err := catalog.CleanPath(req.Path)
	if err != nil {
		if !utf8.ValidString(req.Path) {
			return nil, errors.New("the path is not UTF-8; if the log is not, give --encoding")
		}
		return nil, errors.New("the path cannot be that of a file")
	}
	hash := maphash.String(m.seed, p)
	file := m.listed[hash]
	if file.key == nil {
		if file.key, err = m.unlisted(p); err != nil {
			return nil, err
		}
	}
	// A transfer may be cut short, so the largest is the nearest to the file's size.
	if size := cmp.Or(req.FileSize, req.Offset+req.Bytes); m.infer && size > file.size {
		if len(m.learned) >= maxInferredFiles {
			return nil, errTooManyFiles
		}
		file.size = size
		m.listed[hash], m.learned[p] = file, file
	}
	return file.key, nil
}

func (m *Mapper) unlisted(p string) (*catalog.RenditionKey, error) {
	key, known := m.remembered[p]
	if !known {
		if found, ok := m.find(p); ok {
			key = m.intern(found)
		}
		if len(m.remembered) >= maxRemembered {
			clear(m.remembered)
		}
		m.remembered[p] = key
	}
	switch {
	case key != nil:
		return key, nil
	case m.pattern != nil:
		return nil, errors.New("the path does not match --path-pattern")
	}
	return nil, errNoTitle
}

func (m *Mapper) find(p string) (key catalog.RenditionKey, ok bool) {
	switch {
	case m.pattern != nil:
		key, ok = m.pattern.key(p)
	case m.infer:
		key, ok = guessKey(p), true
	default:
		key, ok = m.namedTitle(p)
	}
	for _, id := range []*string{&key.TitleID, &key.EpisodeID, &key.Track} {
		if *id != "" {
			var err error
			*id, err = catalog.CleanID(*id)
			ok = ok && err == nil
		}
	}
	return key, ok
}

func (m *Mapper) namedTitle(p string) (catalog.RenditionKey, bool) {
	for name := range strings.SplitSeq(strings.TrimSuffix(p, path.Ext(p)), "/") {
		if hasFiles, listed := m.titles[name]; listed && !hasFiles {
			return catalog.RenditionKey{TitleID: name, Kind: catalog.Video}, true
		}
	}
	return catalog.RenditionKey{}, false
}

// Inferred returns, in order, the titles that are new since the last call, and
// the files that are new or were seen to be larger.
func (m *Mapper) Inferred() (titles []catalog.Title, segments []catalog.Segment) {
	for _, p := range slices.Sorted(maps.Keys(m.learned)) {
		file := m.learned[p]
		segments = append(segments, catalog.Segment{RenditionKey: *file.key, File: catalog.File{Path: p, SizeBytes: file.size}})
		if _, listed := m.titles[file.key.TitleID]; !listed {
			m.titles[file.key.TitleID] = false
			titles = append(titles, catalog.Title{ID: file.key.TitleID})
		}
	}
	clear(m.learned)
	slices.SortFunc(titles, func(a, b catalog.Title) int { return strings.Compare(a.ID, b.ID) })
	return titles, segments
}
