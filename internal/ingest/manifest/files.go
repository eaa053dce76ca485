package manifest

import (
	"cmp"
	"fmt"
	"slices"

	"cacheadvisor/internal/shared/catalog"
)

// file is one path of the origin, however often it is mentioned.
type file struct {
	catalog.File
	sized    bool  // SizeBytes is known
	missing  bool  // the origin lacks it
	required bool  // some mention is not optional
	media    bool  // some mention is as a media segment
	end      int64 // of the furthest byte range
	// unlessExists is as in reference.
	unlessExists *file
	// queries holds the first two different queries with which it is mentioned.
	queries []string
}

func (w *walker) file(path string) *file {
	f := w.files[path]
	if f == nil {
		f = &file{File: catalog.File{Path: path}}
		w.files[path] = f
		w.order = append(w.order, f)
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
			if ref.url.Scheme != "data" && ref.unlessExists == nil {
				w.outside++
				w.firstOutside = cmp.Or(w.firstOutside, describeURL(ref.url))
			}
			continue
		}
		f := w.file(path)
		w.noteMention(f, ref)
		if query, seen := queries[f]; !seen {
			queries[f] = ref.url.RawQuery
			files = append(files, f)
		} else if query != ref.url.RawQuery && ref.media && ref.end == 0 {
			return nil, differsByQuery(path)
		}
	}
	return files, nil
}

// noteMention adds to a file what one reference says about it.
func (w *walker) noteMention(f *file, ref reference) {
	f.required = f.required || !ref.optional
	f.media = f.media || ref.media
	f.end = max(f.end, ref.end)
	if query := w.source.ownQuery(ref.url); len(f.queries) < 2 && !slices.Contains(f.queries, query) {
		f.queries = append(f.queries, query)
	}
	if ref.unlessExists != nil {
		if next, _ := w.source.pathOf(ref.unlessExists); next != "" {
			f.unlessExists = w.file(next)
		}
	}
	if ref.media && ref.url.RawQuery != "" && ref.url.RawQuery != w.source.query {
		w.hasQueries = true
	}
}

func differsByQuery(path string) error {
	return fmt.Errorf("the segments at %s differ only in their query, and the catalogue tells files apart by path", path)
}
