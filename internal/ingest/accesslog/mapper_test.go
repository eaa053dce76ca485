package accesslog

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"cacheadvisor/internal/ingest/records"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/testenv"
)

// expectKeys takes "title|episode|kind|track|bitrate" by path, or "" for unmapped.
func expectKeys(t *testing.T, m *Mapper, cases map[string]string) {
	t.Helper()
	for path, want := range cases {
		got := ""
		if k, err := m.key(&Request{Path: path, Bytes: 1}); err == nil {
			got = fmt.Sprintf("%s|%s|%s|%s|%d", k.TitleID, k.EpisodeID, k.Kind, k.Track, k.BitrateKbps)
		}
		if got != want {
			t.Errorf("%s: got %q, want %q", path, got, want)
		}
	}
}

func newMapper(t *testing.T, pattern string, titleIDs ...string) *Mapper {
	t.Helper()
	m, err := NewMapper(Options{Pattern: pattern}, titleIDs, len(titleIDs) == 0)
	if err != nil {
		t.Fatal(err)
	}
	return m
}

func TestCatalogueMapsPaths(t *testing.T) {
	m := newMapper(t, "", "t1", "t2")
	m.List(catalog.Segment{RenditionKey: catalog.RenditionKey{TitleID: "t1", Kind: catalog.Video, BitrateKbps: 800}, File: catalog.File{Path: "/x/1.ts"}}, true)
	expectKeys(t, m, map[string]string{
		"//x/1.ts": "t1||video||800", "/t1/unlisted.ts": "",
		"/vod/t2/1.ts": "t2||video||0", "/films/t2.mp4": "t2||video||0", "/vod/t20/1.ts": "", "/t2/../x": "",
	})
}

func TestPatternsMapPaths(t *testing.T) {
	expectKeys(t, newMapper(t, "vod/{title}/{episode}/{bitrate}", "t"), map[string]string{
		"/vod/a.b/e1/800k/1.ts": "a.b|e1|video||800", "/vod/a/e1/800x/1.ts": "", "/x/vod/a/e1/800/1.ts": "",
	})
	expectKeys(t, newMapper(t, "/**/{title}_*.mp4", "t"), map[string]string{"/a/b/c_hd.mp4": "c||video||0", "/a/c_hd.mp4x": ""})
	expectKeys(t, newMapper(t, `/(?P<title_id>\d+)-(?<track>..)\.`, "t"), map[string]string{"/a/42-en.vtt": "42||video|en|0"})
	for _, pattern := range []string{"/vod/*", "/{title}/{colour}", "(?P<title>"} {
		if _, err := NewMapper(Options{Pattern: pattern}, nil, false); err == nil || !strings.Contains(err.Error(), "--path-pattern") {
			t.Errorf("%s: %v", pattern, err)
		}
	}
}

func TestTitlesAreInferredFromUsualLayouts(t *testing.T) {
	expectKeys(t, newMapper(t, ""), map[string]string{
		"/vod/dune/master.m3u8":            "dune||common||0",
		"/vod/dune/hls/master.m3u8":        "dune||common|hls|0",
		"/vod/dune/3000k/index.m3u8":       "dune||video||3000",
		"/vod/dune/3000/seg-1.ts":          "dune||video||3000",
		"/vod/dune/1080p/init.mp4":         "dune||video|1080p|0",
		"/vod/dune/video_800k_17.ts":       "dune||video||800",
		"/vod/dune/audio/en/1.m4s":         "dune||audio|audio/en|0",
		"/vod/dune/subs/en.vtt":            "dune||subtitle|subs|0",
		"/vod/12340/1.ts":                  "12340||video||0",
		"/shows/lost/s01/e02/720p/1.ts":    "shows/lost|s01/e02|video|720p|0",
		"/movies/1000/800k/1.ts":           "movies/1000||video||800",
		"/films/infinity-war.mp4":          "films/infinity-war.mp4||video||0",
		"/downloads/game.iso":              "downloads/game.iso||video||0",
		"/":                                "",
		"/" + strings.Repeat("long/", 100): "",
	})
}

func TestHistoryInfersSizesAndCountsCopiesOnce(t *testing.T) {
	var folder records.Folder
	log := combinedLine + "\n" + strings.Replace(combinedLine, " 1500 ", " 20 ", 1) + "\n" + strings.Replace(combinedLine, "1.ts", "2.ts", 1)
	copied := filepath.Join(t.TempDir(), "access.log")
	if err := os.WriteFile(copied, []byte(log), 0o600); err != nil {
		t.Fatal(err)
	}
	stats, err := ReadHistory(t.Context(), []string{"-", filepath.Dir(copied)}, strings.NewReader(log), Options{}, &folder)
	if err != nil {
		t.Fatal(err)
	}
	got := fmt.Sprintln(stats.Requests, stats.CountedBefore, folder.PoPs[0].ID, folder.PoPs[0].Timezone, folder.Views, folder.Renditions[0].SizeBytes)
	if want := "3 3 default UTC [{{default a é  0} 2026-03-04 3 3020}] 3000\n"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestRealLogsAreRead(t *testing.T) {
	var folder records.Folder
	stats, err := ReadHistory(t.Context(), []string{testenv.RealData(t, "access-logs")}, nil, Options{}, &folder)
	// Counted apart with awk: GETs with content, of any path but the root.
	if err != nil || stats.Lines != 10_005 || stats.Unreadable.Count != 0 || stats.Requests != 8388 || stats.Bytes != 2_727_763_211 {
		t.Errorf("got %+v, %v", stats, err)
	}
}
