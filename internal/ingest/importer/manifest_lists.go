package importer

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"regexp"
	"strings"
	"unicode/utf8"

	"cacheadvisor/internal/ingest/layout"
	"cacheadvisor/internal/ingest/lines"
	"cacheadvisor/internal/ingest/manifest"
	"cacheadvisor/internal/ingest/table"
)

// episodesIn finds the episodes in a folder, below an S3 prefix, or in a list.
func (m *Manifests) episodesIn(ctx context.Context, source string) ([]manifest.Episode, error) {
	pattern, err := layout.CompilePattern(m.Pattern)
	if err != nil {
		return nil, err
	}
	if isFolder(source) || strings.Contains(source, "://") {
		episodes, root, err := manifest.Find(ctx, source, pattern, m.Options)
		m.Options.Root = root
		return episodes, err
	}
	var list []byte
	if source == "-" {
		list, err = io.ReadAll(m.Stdin)
	} else {
		list, err = os.ReadFile(source)
	}
	if err != nil {
		return nil, err
	}
	locations, err := m.bareList(list)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", nameOf(source), err)
	}
	if len(locations) > 0 {
		return manifest.Group(locations, pattern)
	}
	return m.tableOfEpisodes(nameOf(source), list)
}

var manifestLocation = regexp.MustCompile(`(?i)^([a-z3]+://\S+|[^,;\t|]+)\.(m3u8|mpd)(\?\S*)?$`)

// bareList returns the lines of a list that has nothing but a manifest on each. For any other list it returns nil.
func (m *Manifests) bareList(list []byte) ([]string, error) {
	if table.IsBinary(bufio.NewReader(bytes.NewReader(list))) {
		return nil, nil
	}
	s, err := lines.NewScanner(bytes.NewReader(list), m.Reading.Options)
	if err != nil {
		return nil, err
	}
	defer s.Close()
	var locations []string
	for s.Scan() {
		line := strings.TrimSpace(string(s.Bytes()))
		switch {
		case line == "" || line[0] == '#':
		case len(locations) == 0 && !manifestLocation.MatchString(line):
			return nil, nil
		case !utf8.ValidString(line):
			return nil, fmt.Errorf("line %d is not UTF-8: name the list's code page with --encoding", s.Number())
		default:
			locations = append(locations, line)
		}
	}
	return locations, s.Err()
}

var listSchema = table.Schema{
	Required: [][]string{{"title_id", "manifest"}, {"title_id", "url"}, {"title_id", "source"}},
	Optional: []string{"episode_id"},
}

// tableOfEpisodes joins the rows of one episode, such as those for HLS and for DASH.
func (m *Manifests) tableOfEpisodes(name string, list []byte) (episodes []manifest.Episode, err error) {
	t, err := table.Open(name, bytes.NewReader(list), listSchema, m.Reading)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, t.Close()) }()
	column := "manifest"
	for _, other := range []string{"url", "source"} {
		if !t.Has(column) {
			column = other
		}
	}
	indexes := map[[2]string]int{}
	for t.Next() {
		t.Need("title_id", column)
		id := [2]string{t.ID("title_id"), t.ID("episode_id")}
		if _, found := indexes[id]; !found {
			indexes[id] = len(episodes)
			episodes = append(episodes, manifest.Episode{TitleID: id[0], EpisodeID: id[1]})
		}
		e := &episodes[indexes[id]]
		e.Sources = append(e.Sources, t.Verbatim(column))
	}
	if t.Err() == nil && len(episodes) == 0 {
		return nil, fmt.Errorf("%s lists no manifests", name)
	}
	return episodes, t.Err()
}
