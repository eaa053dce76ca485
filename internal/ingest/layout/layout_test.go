package layout

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"cacheadvisor/internal/shared/catalog"
)

// describe returns "title|episode|kind|track|bitrate" by path, or "" for what is not content.
func describe(paths []string) map[string]string {
	files := make([]catalog.File, len(paths))
	for i, p := range paths {
		files[i] = catalog.File{Path: p, SizeBytes: 500_000}
		if typeOf(p) == otherFile {
			files[i].SizeBytes = 30
		}
	}
	found := map[string]string{}
	for i, k := range infer(files) {
		if k.TitleID != "" {
			found[paths[i]] = fmt.Sprintf("%s|%s|%s|%s|%d", k.TitleID, k.EpisodeID, k.Kind, k.Track, k.BitrateKbps)
		}
	}
	return found
}

func TestPartsOfATitleAreNamed(t *testing.T) {
	want := map[string]string{
		"/vod/dune/master.m3u8":         "dune||common||0",
		"/vod/dune/hls/master.m3u8":     "dune||common|hls|0",
		"/vod/dune/3000k/index.m3u8":    "dune||video||3000",
		"/vod/dune/3000/seg-1.ts":       "dune||video||3000",
		"/vod/dune/1080p/init.mp4":      "dune||video|1080p|0",
		"/vod/dune/video_800k_17.ts":    "dune||video||800",
		"/vod/dune/audio/en/1.m4s":      "dune||audio|audio/en|0",
		"/vod/dune/subs/en.vtt":         "dune||subtitle|subs/en|0",
		"/vod/12340/1.ts":               "12340||video||0",
		"/vod/lost_s01e02_720p_007.ts":  "lost|s01e02|video|720p|0",
		"/shows/lost/s01/e02/720p/1.ts": "shows/lost|s01/e02|video|720p|0",
		"/movies/1000/800k/1.ts":        "movies/1000||video||800",
		"/films/infinity-war.mp4":       "films/infinity-war.mp4||video||0",
		"/archive/2020/up/800k/1.ts":    "archive/2020/up||video||800",
		"/healthz":                      "",
		"/robots.txt":                   "",
		"/player/app.js":                "",

		"/v/up.ism/up-audio_eng=64000-video_eng=800000-1.ts":     "v/up.ism||video|eng_eng|800",
		"/v/up.ism/QualityLevels(64000)/Fragments(audio=200000)": "v/up.ism||audio|QualityLevels(64000)|64",
	}
	got := describe(slices.Sorted(maps.Keys(want)))
	for p := range want {
		if got[p] != want[p] {
			t.Errorf("%s: got %q, want %q", p, got[p], want[p])
		}
	}
}

// expand makes a film's paths from forms in which F is the film, # a counter, and {a,b} a choice.
func expand(film string, forms []string) []string {
	var paths []string
	for _, form := range forms {
		form = strings.Replace(form, "#", "{1,2,13}", 1)
		before, rest, found := strings.Cut(form, "{")
		if !found {
			paths = append(paths, strings.ReplaceAll(form, "FILM", film))
			continue
		}
		choices, after, _ := strings.Cut(rest, "}")
		for choice := range strings.SplitSeq(choices, ",") {
			paths = append(paths, expand(film, []string{before + choice + after})...)
		}
	}
	return paths
}

// checkTitles wants one title for each film, whose id has the film's name in it.
func checkTitles(pathsOf map[string][]string) error {
	var all []string
	for _, film := range slices.Sorted(maps.Keys(pathsOf)) {
		all = append(all, pathsOf[film]...)
	}
	got := describe(all)
	filmOf := map[string]string{}
	for film, paths := range pathsOf {
		first, _, _ := strings.Cut(got[paths[0]], "|")
		for _, p := range paths {
			title, _, _ := strings.Cut(got[p], "|")
			if other := filmOf[title]; title != first || !strings.Contains(title, film) || other != "" && other != film {
				return fmt.Errorf("%s is in title %q, and %s in %q", p, title, paths[0], first)
			}
			filmOf[title] = film
		}
	}
	return nil
}

func TestPackagersLayoutsGiveOneTitleForEachFilm(t *testing.T) {
	for name, forms := range map[string]string{
		"under a prefix":      "/acme/prod/FILM/{800,3000}/seg#.ts",
		"flat":                "/vod/FILM_{360p,720p}_0000#.ts /vod/FILM.m3u8 /vod/FILM_{360p,720p}.m3u8",
		"flat, with words":    "/acme/FILM-{low,high}-#.ts",
		"flat, with bitrates": "/acme/FILM_{800,3000}_#.ts",
		"flat, own names":     "/acme/FILM_{phone,telly}_#.ts",
		"flat, one rendition": "/acme/FILM-#.ts",
		"counter first":       "/acme/FILM_#_{800k,3000k}.m4s",
		"own names":           "/acme/FILM/{phone,tablet,telly,cinema}/#.ts",
		"bitrate first":       "/acme/{800k,3000k}/FILM/#.ts",
		"bare bitrate first":  "/vod/{800,3000}/FILM/#.ts",
		"format first":        "/acme/hls/FILM/720p/#.ts /acme/dash/FILM/720p/#.m4s",
		"rendition in folder": "/acme/FILM_{360p,720p}/#.ts",
		"unknown extension":   "/acme/FILM/{360p,720p}/seg#.bin",
		"flat, no separators": "/acme/FILM{360p,720p}00#.ts",
		"hashed segments":     "/acme/FILM/720p/{8f3a9c,77b0e2,c41d07}.ts",
		"progressive":         "/acme/FILM_{360p,720p}.mp4",
		"progressive folders": "/acme/FILM/{360p,720p}.mp4",
		"fragmented MP4":      "/acme/FILM_{360p,720p}_000#.mp4 /acme/FILM_{360p,720p}_init.mp4",
		"Unified":             "/video/FILM/FILM.ism/{.mpd,.m3u8,dash/FILM-video_eng=800000.dash} /video/FILM/FILM.ism/FILM-video_eng=800000-#.ts",
		"Smooth":              "/acme/FILM.ism/Manifest /acme/FILM.ism/QualityLevels({800000,3000000})/Fragments(video=#)",
		"Wowza":               "/vod/_definst_/mp4:FILM.mp4/{playlist,chunklist_w1234567}.m3u8 /vod/_definst_/mp4:FILM.mp4/media_w1234567_#.ts",
		"nginx-vod-module":    "/hls/FILM_{360p,720p}.mp4/seg-#-v1-a1.ts /hls/FILM_{360p,720p}.mp4/index-v1-a1.m3u8",
		"Bento4":              "/out/FILM/stream.mpd /out/FILM/{video/avc1/1,video/avc1/2,audio/en/mp4a}/seg-#.m4s",
		"Shaka":               "/out/FILM/{h264_360p,h264_720p,audio}/{init.mp4,1.m4s,2.m4s}",
		"FFmpeg":              "/out/FILM/chunk-stream{0,1}-0000#.m4s /out/FILM/init-stream{0,1}.m4s /out/FILM/out.mpd",
		"Bitmovin":            "/out/FILM/video/{1080_4800000,720_2400000}/fmp4/segment_#.m4s",
		"MediaConvert":        "/out/FILM/AppleHLS1/FILM_Ott_Hls_Ts_Avc_Aac_16x9_{640x360p,1280x720p}_0000#.ts /out/FILM/AppleHLS1/FILM.m3u8",
		"MediaPackage":        "/out/v1/FILM/6a1f/index.m3u8 /out/v1/FILM/77c0/e2b9/index_{1,2}_#.ts",
	} {
		for _, films := range [][]string{
			{"heron", "otter", "lynx"}, {"night_train", "night-owl", "blade-runner-2049"}, {"film1", "film2", "film12"}, {"1000", "1001", "2417"},
		} {
			pathsOf := map[string][]string{}
			for _, film := range films {
				pathsOf[film] = expand(film, strings.Fields(forms))
			}
			if err := checkTitles(pathsOf); err != nil {
				t.Errorf("%s: %v", name, err)
			}
		}
	}
}

// The names of folders, films and renditions are made up, so no list of words can know them.
func TestRandomLayoutsGiveBackTheirTitles(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		names := rapid.SliceOfNDistinct(rapid.StringMatching(`[bkz][aou][lmr][aou][bkz]`), 24, 24, rapid.ID).Draw(t, "names")
		prefix := strings.Join(append([]string{""}, names[:rapid.IntRange(0, 3).Draw(t, "depth")]...), "/")
		groups := rapid.SampledFrom([][]string{{""}, {"/2019", "/2020"}, {"/" + names[3], "/" + names[4]}, {"/2026/03/04", "/2026/04/04"}}).Draw(t, "groups")
		ladder := rapid.SampledFrom([][]string{
			{"800k", "3000k"}, {"360p", "720p", "1080p"}, {"800", "1600", "3000"}, {"800000", "3000000"}, {"low", "high"}, names[5:8],
		}).Draw(t, "ladder")
		form := rapid.SampledFrom([]string{
			"/FILM/RUNG/#.ts", "/FILM/RUNG/" + names[8] + "#.m4s", "/FILM/hls/RUNG/seg-#.ts", "/FILM/" + names[9] + "/RUNG/#.ts",
			"/FILM/RUNG_#.ts", "/FILM/FILM_RUNG_#.ts", "/FILM_RUNG_000#.ts", "/FILM-RUNG-#.m4s",
		}).Draw(t, "form")

		pathsOf := map[string][]string{}
		for i, film := range names[10:rapid.IntRange(14, 24).Draw(t, "end")] {
			// The first few films are watched at every bitrate, and the long tail at only some.
			rungs := ladder
			if i >= 4 {
				rungs = ladder[rapid.IntRange(0, len(ladder)-1).Draw(t, "lowest"):]
			}
			whole := prefix + groups[i%len(groups)] + strings.Replace(form, "RUNG", "{"+strings.Join(rungs, ",")+"}", 1)
			pathsOf[film] = expand(film, []string{whole})
		}
		if err := checkTitles(pathsOf); err != nil {
			t.Fatal(err)
		}
	})
}

func TestBitratesChosenForEachTitleAreKnownBySize(t *testing.T) {
	var files []catalog.File
	for folder, kbps := range map[string]int64{"heron/1837": 1837, "heron/4210": 4210, "otter/911": 911, "otter/2764": 2764} {
		files = append(files, catalog.File{Path: "/vod/" + folder + "/1.ts", SizeBytes: kbps * 500})
	}
	for i, key := range infer(files) {
		if want := fmt.Sprintf("/vod/%s/%d/1.ts", key.TitleID, key.BitrateKbps); files[i].Path != want {
			t.Errorf("%s is in %v", files[i].Path, key)
		}
	}
}

func TestGeneratedIDsAreRenditionsOnlyIfTheirSizesFormALadder(t *testing.T) {
	for wantTitles, step := range map[int]int64{3: 400_000, 9: 10_000} {
		var files []catalog.File
		for outer := range 3 {
			for inner := range int64(3) {
				p := fmt.Sprintf("/media/7c1e94a%d/sep/5b0f3d%d%d/segment-1.ts", outer, outer, inner)
				files = append(files, catalog.File{Path: p, SizeBytes: 400_000 + inner*step})
			}
		}
		titles := map[string]bool{}
		for _, key := range infer(files) {
			titles[key.TitleID] = true
		}
		if len(titles) != wantTitles {
			t.Errorf("with sizes %d apart: got the titles %v, want %d", step, titles, wantTitles)
		}
	}
}

func TestSegmentsAreOrderedByTheirCounters(t *testing.T) {
	for p, want := range map[string]int64{
		"/a/init-1.mp4": 0, "/a/720p.m3u8": 0, "/a/0.ts": 1, "/a/seg-10-v1-a1.ts": 11, "/a/film2_0007_720p.ts": 8, "/a/s12.m4s": 13,
	} {
		if got := Sequence(p); got != want {
			t.Errorf("%s: got %d, want %d", p, got, want)
		}
	}
}
