package records

import (
	"crypto/md5"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"fmt"
	"iter"
	"math"
	"slices"
	"strings"

	"cacheadvisor/internal/ingest/table"
	"cacheadvisor/internal/ingest/value"
	"cacheadvisor/internal/shared/catalog"
)

var titleSchema = table.Schema{
	Required:   [][]string{{"title_id"}},
	Optional:   []string{"name", "size_bytes"},
	Counts:     []string{"size_bytes"},
	KeepOthers: true,
}

var segmentSchema = table.Schema{
	Required: [][]string{{"title_id", "path", "size_bytes"}},
	Optional: []string{"episode_id", "bitrate_kbps", "sequence", "sha256", "md5", "kind", "track"},
	Counts:   []string{"size_bytes", "bitrate_kbps", "sequence"},
}

var releaseSchema = table.Schema{
	Required: [][]string{{"title_id", "release_date"}},
	Optional: []string{"episode_id", "region", "force", "expected_views"},
	Numbers:  []string{"expected_views"},
	Dates:    []string{"release_date"},
}

// Titles reads a catalog file.
func (f *File) Titles() iter.Seq2[catalog.Title, error] {
	for _, column := range f.table.Others() {
		if strings.Contains(column, "size") && !f.table.Has("size_bytes") {
			f.table.Note("column %s is taken as an attribute; a title's size goes in size_bytes, and may have a unit, as in 1.5 GB", column)
		}
	}
	seen := newRepeats()
	return rows(f, func(t *table.Reader) (catalog.Title, bool) {
		t.Need("title_id")
		title := catalog.Title{
			ID:         t.ID("title_id"),
			Name:       t.Text("name"),
			SizeBytes:  t.Count("size_bytes", value.Size, maxBytes),
			Attributes: attributes(t),
		}
		return title, isNew(seen, t, "title_id", title.ID, fmt.Sprint(title))
	})
}

func attributes(t *table.Reader) map[string][]string {
	all := map[string][]string{}
	for _, column := range t.Others() {
		for v := range strings.SplitSeq(t.Text(column), "|") {
			v = strings.TrimSpace(v)
			if v != "" && !slices.Contains(all[column], v) {
				all[column] = append(all[column], v)
			}
		}
	}
	return all
}

// Segments reads a segments file. The Kind of a file with neither a kind nor a
// bitrate is left empty, because it depends on the other files; see Renditions.
func (f *File) Segments() iter.Seq2[catalog.Segment, error] {
	seen := newRepeats()
	return rows(f, func(t *table.Reader) (catalog.Segment, bool) {
		t.Need(segmentSchema.Required[0]...)
		var s catalog.Segment
		s.RenditionKey = catalog.RenditionKey{
			TitleID:     t.ID("title_id"),
			EpisodeID:   t.ID("episode_id"),
			Kind:        oneOf(t, "kind", catalog.Video, catalog.Audio, catalog.Subtitle, catalog.Common),
			Track:       t.ID("track"),
			BitrateKbps: bitrate(t),
		}
		if s.Kind == "" && s.BitrateKbps > 0 {
			s.Kind = catalog.Video
		}
		path, err := catalog.CleanPath(t.Verbatim("path"))
		t.Fail("path", err)
		s.File = catalog.File{
			Path:      path,
			SizeBytes: t.Count("size_bytes", value.Size, maxFileBytes),
			Sequence:  int(t.Count("sequence", value.Int, math.MaxInt32)),
			SHA256:    checksum(t, "sha256", sha256.Size),
			MD5:       checksum(t, "md5", md5.Size),
		}
		return s, isNew(seen, t, "path", s.Path, s)
	})
}

// checksum reads hex, or the base64 in which object stores list checksums.
func checksum(t *table.Reader, column string, size int) string {
	if t.Empty(column) {
		return ""
	}
	s := strings.TrimPrefix(t.Text(column), column+":")
	sum, err := hex.DecodeString(s)
	if err != nil {
		sum, err = base64.StdEncoding.DecodeString(s)
	}
	if err != nil || len(sum) != size {
		t.Fail(column, fmt.Errorf("%s is not a checksum of %d hex digits", value.Quote(s), 2*size))
	}
	return hex.EncodeToString(sum)
}

// Releases reads a releases file.
func (f *File) Releases() iter.Seq2[catalog.Release, error] {
	seen := newRepeats()
	return rows(f, func(t *table.Reader) (catalog.Release, bool) {
		t.Need(releaseSchema.Required[0]...)
		r := catalog.Release{
			TitleID:       t.ID("title_id"),
			EpisodeID:     t.ID("episode_id"),
			Region:        t.ID("region"),
			Day:           t.Date("release_date"),
			Force:         t.Bool("force"),
			ExpectedViews: t.Float("expected_views", 0, maxCount),
		}
		return r, isNew(seen, t, "title_id", releaseKey(r), r)
	})
}

// releaseKey is the same for two releases of which one replaces the other.
func releaseKey(r catalog.Release) string {
	return r.TitleID + "\x00" + r.EpisodeID + "\x00" + r.Region
}
