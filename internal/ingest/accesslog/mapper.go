package accesslog

import (
	"errors"
	"hash/maphash"
	"path"
	"slices"
	"strings"
	"unicode/utf8"

	"cacheadvisor/internal/ingest/layout"
	"cacheadvisor/internal/shared/catalog"
)

// maxRemembered bounds the answers that are kept for paths that the catalogue lacks.
const maxRemembered = 1 << 17

// unknownOffset marks a file whose place in its rendition is not known.
const unknownOffset = -1

// errUnrelated is a request for something that is not content, such as /healthz.
var errUnrelated = errors.New("the path is not content")

// Mapper says which rendition a path belongs to. It tries three rules in order:
//
//  1. The catalogue lists the path.
//  2. The user's pattern finds a title in the path.
//  3. There is no pattern, and a folder or the file's name is the id of a title that has no files.
type Mapper struct {
	pattern *layout.Pattern

	// listed is keyed by the hash of a path, because a catalogue may list many millions.
	seed       maphash.Seed
	listed     map[uint64]*file
	unlisted   map[string]*file // nil for a path that belongs to no title
	renditions map[catalog.RenditionKey]*rendition
	hasFiles   map[string]bool // by title: whether the operator has stated its files

	// lastRendition saves a look-up, since a catalogue lists a rendition's files together.
	lastRendition *rendition

	// inferred is nil unless the catalogue is inferred from the logs; see infer.go.
	inferred *inferredCatalogue
}

// file is what is known of a path.
type file struct {
	rendition *rendition
	size      int64 // 0 if it is not known
	// place orders the files of a rendition: by the catalogue's sequence, and then
	// by the number in the name.
	place  [2]int64
	offset int64 // where it starts in its rendition, or unknownOffset
	// startsPlayback means that it is video, which a player fetches only to play it.
	startsPlayback bool
}

type rendition struct {
	key    catalog.RenditionKey
	number int64 // no other rendition has it
	// files is emptied once their offsets and the size have been worked out.
	files []*file
	size  int64
}

// NewMapper returns a Mapper for the given titles, to which List adds their files.
// If infer is set, Counter.Survey adds the files that the logs show.
func NewMapper(o Options, titleIDs []string, infer bool) (*Mapper, error) {
	m := &Mapper{
		seed: maphash.MakeSeed(), listed: map[uint64]*file{}, unlisted: map[string]*file{},
		renditions: map[catalog.RenditionKey]*rendition{}, hasFiles: map[string]bool{},
	}
	for _, id := range titleIDs {
		m.hasFiles[id] = false
	}
	if infer {
		m.inferred = &inferredCatalogue{files: map[string]*inferredFile{}}
	}
	var err error
	m.pattern, err = layout.CompilePattern(o.Pattern)
	return m, err
}

// List adds a file of the catalogue. stated is false for one that was inferred
// or replaced, which does not keep its title from taking other paths.
func (m *Mapper) List(s catalog.Segment, stated bool) {
	if m.inferred != nil {
		m.inferred.files[s.Path] = &inferredFile{stored: s.RenditionKey, storedSize: s.SizeBytes, size: s.SizeBytes}
		return
	}
	m.list(s, stated)
	if stated {
		m.hasFiles[s.TitleID] = true
	}
}

// list adds a file. Only a current one has an offset in its rendition.
func (m *Mapper) list(s catalog.Segment, isCurrent bool) *file {
	f := m.newFile(s.Path, s.RenditionKey)
	f.size = s.SizeBytes
	if isCurrent {
		f.place = [2]int64{int64(s.Sequence), layout.Sequence(s.Path)}
		f.rendition.files = append(f.rendition.files, f)
	}
	m.listed[maphash.String(m.seed, s.Path)] = f
	return f
}

func (m *Mapper) newFile(p string, key catalog.RenditionKey) *file {
	r := m.lastRendition
	if r == nil || r.key != key {
		r = m.renditions[key]
	}
	if r == nil {
		r = &rendition{key: key, number: int64(len(m.renditions))}
		m.renditions[key] = r
	}
	m.lastRendition = r
	isVideo := key.Kind == catalog.Video
	return &file{rendition: r, offset: unknownOffset, startsPlayback: isVideo && layout.StartsPlayback(p)}
}

// layOut works out the files' offsets, unless that is done or nothing tells their order.
func (r *rendition) layOut() {
	if len(r.files) == 0 {
		return
	}
	slices.SortFunc(r.files, func(a, b *file) int { return slices.Compare(a.place[:], b.place[:]) })
	haveOrder := len(r.files) == 1 || r.files[0].place != r.files[len(r.files)-1].place
	if haveOrder {
		for _, f := range r.files {
			f.offset = r.size
			r.size += f.size
		}
	}
	r.files = nil
}

// preload looks up the paths of a batch, and lays out their renditions. It changes no
// answer of find. A large catalogue is not in the processor's cache, and look-ups in a
// tight loop wait for memory together, where those of find would wait one by one.
func (m *Mapper) preload(batch []line) {
	var hashes [linesPerBatch]uint64
	var files [linesPerBatch]*file
	for i := range batch {
		hashes[i] = maphash.String(m.seed, batch[i].Path)
	}
	for i := range batch {
		files[i] = m.listed[hashes[i]]
	}
	for _, f := range files {
		if f != nil {
			f.rendition.layOut()
		}
	}
}

// find returns the file at a logged path and the path's clean form, or why it belongs to no title.
func (m *Mapper) find(logged string, bytesSent int64) (f *file, clean string, err error) {
	// Listed paths are clean, so most requests need no cleaning.
	clean = logged
	f = m.listed[maphash.String(m.seed, logged)]
	if f == nil {
		clean, err = catalog.CleanPath(logged)
		if err != nil {
			return nil, "", explainBadPath(logged, bytesSent)
		}
		f = m.listed[maphash.String(m.seed, clean)]
	}
	if f == nil && m.inferred == nil {
		f = m.findUnlisted(clean)
	}
	switch {
	case f != nil:
		f.rendition.layOut()
		return f, clean, nil
	case !layout.IsContent(clean, bytesSent):
		return nil, "", errUnrelated
	case m.pattern != nil:
		return nil, "", errors.New("the path does not match --path-pattern")
	}
	return nil, "", errors.New("the path is not in the catalogue")
}

// explainBadPath returns the error for a path that no file can have.
func explainBadPath(logged string, bytesSent int64) error {
	switch {
	case !utf8.ValidString(logged):
		return errors.New("the path is not UTF-8; if the log is not, give --encoding")
	case !layout.IsContent(logged, bytesSent):
		return errUnrelated
	}
	return errors.New("the path cannot be that of a file")
}

func (m *Mapper) findUnlisted(p string) *file {
	f, known := m.unlisted[p]
	if known {
		return f
	}
	p = strings.Clone(p) // so that it does not keep the log's text in memory
	var key catalog.RenditionKey
	if m.pattern != nil {
		key = m.pattern.Key(p)
	} else {
		key = m.namedTitle(p)
	}
	if key.TitleID != "" {
		f = m.newFile(p, key)
	}
	if len(m.unlisted) >= maxRemembered {
		clear(m.unlisted)
	}
	m.unlisted[p] = f
	return f
}

func (m *Mapper) namedTitle(p string) catalog.RenditionKey {
	for name := range strings.SplitSeq(strings.TrimSuffix(p, path.Ext(p)), "/") {
		if hasFiles, listed := m.hasFiles[name]; listed && !hasFiles {
			return catalog.RenditionKey{TitleID: name, Kind: catalog.Video}
		}
	}
	return catalog.RenditionKey{}
}
