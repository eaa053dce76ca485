package manifest

import (
	"cmp"
	"compress/gzip"
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/origin"
	"cacheadvisor/internal/testenv"
)

type tree map[string]string

// with adds files of 1,000 bytes.
func (files tree) with(paths ...string) tree {
	for _, path := range paths {
		files[path] = strings.Repeat("x", 1000)
	}
	return files
}

func (files tree) write(t *testing.T) string {
	dir := t.TempDir()
	for path, content := range files {
		name := filepath.Join(dir, path)
		if err := cmp.Or(os.MkdirAll(filepath.Dir(name), 0o755), os.WriteFile(name, []byte(content), 0o644)); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func serve(t *testing.T, handler http.Handler) string {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.URL
}

func mustRead(t *testing.T, location string, opts Options) *Result {
	t.Helper()
	opts.TitleID = "t"
	result, err := Read(t.Context(), location, opts)
	if err != nil {
		t.Fatal(err)
	}
	return result
}

func expect(t *testing.T, result *Result, want ...string) {
	t.Helper()
	var lines []string
	for _, r := range result.Renditions {
		line := r.String() + ":"
		for _, f := range r.Files {
			line += " " + strings.TrimPrefix(f.Path, "/t/")
		}
		lines = append(lines, line)
	}
	if got, want := strings.Join(lines, "\n"), strings.Join(want, "\n"); got != want {
		t.Errorf("got:\n%s\nwant:\n%s", got, want)
	}
}

func expectError(t *testing.T, location string, opts Options, want string) {
	t.Helper()
	if _, err := Read(t.Context(), location, opts); err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got %v, want %q", err, want)
	}
}

func ladder() tree {
	return tree{
		"/t/master.m3u8": `#EXTM3U
			#EXT-X-DEFINE:NAME="logo",VALUE="logo.ts"
			#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",NAME="English",LANGUAGE="en",URI="en.m3u8"
			#EXT-X-MEDIA:TYPE=SUBTITLES,GROUP-ID="s",NAME="Deutsch",LANGUAGE="de",URI="de.m3u8"
			#EXT-X-STREAM-INF:BANDWIDTH=800000,CODECS="avc1.1",AUDIO="a"
			avc/v.m3u8
			#EXT-X-STREAM-INF:BANDWIDTH=900000,CODECS="avc1.1",AUDIO="surround"
			avc/v.m3u8
			#EXT-X-STREAM-INF:BANDWIDTH=800000,CODECS="hvc1.1",AUDIO="a"
			hevc.m3u8
			#EXT-X-I-FRAME-STREAM-INF:BANDWIDTH=1000,URI="avc/i.m3u8"`,
		"/t/avc/v.m3u8": playlistOf(`#EXT-X-DEFINE:IMPORT="logo"`, "#EXTINF:1,", "../{$logo}", `#EXT-X-KEY:METHOD=AES-128,URI="../key"`, "#EXTINF:1,", "1.ts"),
		"/t/avc/i.m3u8": playlistOf("#EXTINF:1,", "#EXT-X-BYTERANGE:10@0", "1.ts"),
		"/t/hevc.m3u8":  playlistOf("#EXTINF:1,", "/t/logo.ts", "#EXTINF:1,", "#EXT-X-BYTERANGE:600@0", "hevc.ts", "#EXTINF:1,", "#EXT-X-BYTERANGE:400", "hevc.ts"),
		"/t/en.m3u8":    playlistOf("#EXTINF:2,", "en.aac"),
		"/t/de.m3u8":    playlistOf("#EXTINF:2,", "de.vtt"),
	}.with("/t/logo.ts", "/t/avc/1.ts", "/t/hevc.ts", "/t/en.aac", "/t/de.vtt", "/t/key", "/t/._master.m3u8")
}

func TestEveryKindOfSourceGivesTheSameRenditions(t *testing.T) {
	files := ladder()
	dir, backend := files.write(t), s3mem.New()
	backend.CreateBucket("media")
	for path, content := range files {
		backend.PutObject("media", path[1:], map[string]string{"Last-Modified": "Thu, 01 Jan 2026 00:00:00 GMT"}, strings.NewReader(content), int64(len(content)), nil)
	}
	t.Setenv("AWS_ACCESS_KEY_ID", "key")
	t.Setenv("AWS_SECRET_ACCESS_KEY", "secret")
	opts := Options{Origin: origin.Config{S3Endpoint: serve(t, gofakes3.New(backend).Server()), S3Region: "us-east-1"}}
	web := serve(t, http.FileServer(http.Dir(dir)))
	for _, location := range []string{dir + "/t", dir + "/t/master.m3u8", "file://" + dir + "/t/", web + "/t/master.m3u8?token=1", "s3://media/t", "s3://media/t/master.m3u8"} {
		result := mustRead(t, location, opts)
		expect(t, result,
			"t common: master.m3u8 logo.ts",
			"t 800k: avc/v.m3u8 avc/1.ts avc/i.m3u8",
			"t hvc1 800k: hevc.m3u8 hevc.ts",
			"t audio en 4k: en.m3u8 en.aac",
			"t subtitle de: de.m3u8 de.vtt")
		for _, s := range result.Segments() {
			if s.SizeBytes != int64(len(files[s.Path])) || s.MD5 != "" || len(result.Warnings) > 0 {
				t.Errorf("%s: %+v; warnings %q", location, s.File, result.Warnings)
			}
		}
	}
	opts.Checksums = true
	for _, s := range mustRead(t, "s3://media/t/", opts).Segments() {
		if s.SHA256 != fmt.Sprintf("%x", sha256.Sum256([]byte(files[s.Path]))) {
			t.Errorf("%s has the checksum %q", s.Path, s.SHA256)
		}
	}
}

func TestRoot(t *testing.T) {
	dir := tree{"/vod/film/v.m3u8": playlistOf("#EXTINF:8,", "1.ts")}.with("/vod/film/1.ts").write(t)
	web := serve(t, http.FileServer(http.Dir(dir)))
	expect(t, mustRead(t, dir+"/vod/film", Options{}), "t 1k: /v.m3u8 /1.ts")
	expect(t, mustRead(t, dir+"/vod/film", Options{Root: dir}), "t 1k: /vod/film/v.m3u8 /vod/film/1.ts")
	expect(t, mustRead(t, web+"/vod/film/v.m3u8", Options{Root: web + "/vod/"}), "t 1k: /film/v.m3u8 /film/1.ts")
	expectError(t, web+"/vod/film/v.m3u8", Options{Root: web + "/vo"}, "not inside the root")
	expectError(t, web, Options{}, "cannot be listed")
}

func TestNothingOutsideTheOriginIsFetched(t *testing.T) {
	other := serve(t, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { t.Errorf("fetched %s", r.URL) }))
	dir := tree{
		"/t/ad.m3u8":     playlistOf("#EXTINF:8,", other+"/ad.ts?sig=secret", "#EXTINF:8,", "1.ts"),
		"/t/master.m3u8": "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=2000\n" + other + "/cdn/t/ad.m3u8",
		"/t/sub/up.m3u8": playlistOf("#EXTINF:8,", "../1.ts"),
	}.with("/t/1.ts", "/t/sub/1.ts").write(t)

	result := mustRead(t, dir+"/t/ad.m3u8", Options{})
	if text := strings.Join(result.Warnings, ""); !strings.Contains(text, "/ad.ts") || strings.Contains(text, "secret") {
		t.Errorf("warnings: %q", text)
	}
	expectError(t, dir+"/t/master.m3u8", Options{}, "--base-url")
	expectError(t, dir+"/t/sub/up.m3u8", Options{}, "lies outside")
	expect(t, mustRead(t, dir+"/t/master.m3u8", Options{BaseURLs: []string{other + "/cdn"}}), "t common: master.m3u8", "t 2k: ad.m3u8 1.ts")
}

func TestHLSAndDASHOverTheSameSegmentsShareRenditions(t *testing.T) {
	dir := tree{
		"/t/a.mpd":       videoOf("PT4S", `<SegmentTemplate initialization="i.mp4" media="$Number$.m4s" duration="2"/>`),
		"/t/master.m3u8": "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=928000\nv.m3u8",
		"/t/v.m3u8":      playlistOf(`#EXT-X-MAP:URI="i.mp4"`, "#EXTINF:2,", "1.m4s", "#EXTINF:2,", "2.m4s"),
	}.with("/t/i.mp4", "/t/1.m4s", "/t/2.m4s").write(t)
	expect(t, mustRead(t, dir+"/t", Options{}), "t common: a.mpd master.m3u8", "t 800k: i.mp4 1.m4s 2.m4s v.m3u8")
}

func TestACountFromNominalDurationsMayBeOneOff(t *testing.T) {
	for _, c := range []struct{ duration, present, want string }{
		{"PT4.1S", "1 2", "1 2"},
		{"PT4S", "1 2 3", "1 2 3"},
		{"PT4S", "1 2 3 4", "1 2"},
	} {
		files := tree{"a.mpd": videoOf(c.duration, `<SegmentTemplate media="t/$Number$" duration="2"/>`)}
		for name := range strings.FieldsSeq(c.present) {
			files.with("t/" + name)
		}
		expect(t, mustRead(t, files.write(t), Options{}), "t common: /a.mpd", "t 800k: "+c.want)
	}
}

func TestFaultsOfTheContent(t *testing.T) {
	for want, change := range map[string]func(tree){
		"lacks 1 of the files that the manifest names, starting with /t/en.aac":   func(f tree) { delete(f, "/t/en.aac") },
		"/t/hevc.ts has 999 bytes, but a byte range in the manifest ends at 1000": func(f tree) { f["/t/hevc.ts"] = f["/t/hevc.ts"][1:] },
		"lists a playlist that cannot be read":                                    func(f tree) { delete(f, "/t/de.m3u8") },
		"/t/de.m3u8 is not a media playlist":                                      func(f tree) { f["/t/de.m3u8"] = f["/t/master.m3u8"] },
		"/t/master.m3u8 is not a media playlist":                                  func(f tree) { f["/t/master.m3u8"] += "\n#EXT-X-STREAM-INF:BANDWIDTH=1\nmaster.m3u8" },
		"differ only in their query":                                              func(f tree) { f["/t/de.m3u8"] = playlistOf("#EXTINF:1,", "s?n=1", "#EXTINF:1,", "s?n=2") },
		"larger than 32 MiB":                                                      func(f tree) { f["/t/de.m3u8"] = strings.Repeat("#", maxManifestBytes+1) },
	} {
		files := ladder()
		change(files)
		expectError(t, files.write(t)+"/t/master.m3u8", Options{TitleID: "t"}, want)
	}
}

func TestSkipMissingAndRetries(t *testing.T) {
	files := http.FileServer(http.Dir(tree{"/t/v.m3u8": playlistOf("#EXTINF:4,", "1.ts", "#EXTINF:4,", "2.ts")}.with("/t/2.ts").write(t)))
	var requests atomic.Int32
	web := serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if n := requests.Add(1); n == 1 || n == 3 {
			w.WriteHeader(http.StatusServiceUnavailable)
			return
		}
		files.ServeHTTP(w, r)
	}))
	result := mustRead(t, web+"/t/v.m3u8", Options{SkipMissing: true})
	expect(t, result, "t 1k: v.m3u8 2.ts")
	if len(result.Warnings) != 1 {
		t.Errorf("warnings: %q", result.Warnings)
	}
}

// quirkyOrigin serves answers by path and query, and any other .ts or .m4s file with 1,000 bytes.
func quirkyOrigin(t *testing.T, answers map[string]string) string {
	return serve(t, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		text, found := answers[r.RequestURI]
		target, isRedirect := strings.CutPrefix(text, "moved to ")
		switch {
		case isRedirect:
			http.Redirect(w, r, target, http.StatusFound)
		case r.Method == http.MethodHead:
			w.Header().Set("Content-Length", "0") // as a server that packages on demand may answer
		case found:
			w.Header().Set("Content-Encoding", "gzip")
			packed := gzip.NewWriter(w)
			packed.Write([]byte(text))
			packed.Close()
		case strings.HasSuffix(r.URL.Path, ".m3u8"):
			w.WriteHeader(http.StatusForbidden)
		default:
			w.Write(make([]byte, 1000))
		}
	}))
}

func TestOriginIsReadAsAPlayerWouldReadIt(t *testing.T) {
	const variant = "\n#EXT-X-STREAM-INF:BANDWIDTH="
	web := quirkyOrigin(t, map[string]string{
		"/t/master.m3u8": "moved to /t/v2/master.m3u8",
		"/t/v2/master.m3u8": "#EXTM3U\n" + `#EXT-X-MEDIA:TYPE=SUBTITLES,GROUP-ID="s",NAME="en",URI="en.m3u8"` +
			variant + "800000\nv.m3u8?rate=800" + variant + "3000000\nv.m3u8?rate=3000" + variant + "5000000\nw.m3u8?token=1",
		"/t/v2/en.m3u8":          playlistOf(),
		"/t/v2/v.m3u8":           playlistOf("#EXTINF:4,", "800.ts"),
		"/t/v2/v.m3u8?rate=800":  playlistOf("#EXTINF:4,", "800.ts"),
		"/t/v2/v.m3u8?rate=3000": playlistOf("#EXTINF:4,", "3000.ts"),
		"/t/v2/w.m3u8?token=1":   playlistOf("#EXTINF:4,", "5000.ts"),
	})
	result := mustRead(t, web+"/t/master.m3u8", Options{})
	expect(t, result, "t common: v2/master.m3u8", "t 800k: v2/v.m3u8 v2/800.ts", "t 3000k: v2/3000.ts", "t 5000k: v2/5000.ts", "t subtitle en: v2/en.m3u8")
	if size := result.Renditions[2].SizeBytes; size != 1000 || !strings.Contains(fmt.Sprint(result.Warnings), "left out 2 playlists") {
		t.Errorf("a segment has %d bytes; warnings: %q", size, result.Warnings)
	}
}

func TestVariantsWhoseSegmentsDifferOnlyByQueryAreRefused(t *testing.T) {
	web := quirkyOrigin(t, map[string]string{
		"/master.m3u8": "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1000\na.m3u8\n#EXT-X-STREAM-INF:BANDWIDTH=2000\nb.m3u8",
		"/a.m3u8":      playlistOf("#EXTINF:4,", "1.ts?rate=1"),
		"/b.m3u8":      playlistOf("#EXTINF:4,", "1.ts?rate=2"),
		"/1.ts?rate=2": "another size",
	})
	expectError(t, web+"/master.m3u8", Options{}, "differ only in their query")
}

func TestCede(t *testing.T) {
	result, other := mustRead(t, ladder().write(t)+"/t", Options{}), catalog.RenditionKey{TitleID: "other"}
	if err := result.LeaveOut(map[string]catalog.RenditionKey{"/t/en.m3u8": other}); err == nil {
		t.Error("another title's playlist was accepted")
	}
	err := result.LeaveOut(map[string]catalog.RenditionKey{"/t/logo.ts": other})
	if common := result.Renditions[0]; err != nil || common.FileCount != 1 || common.SizeBytes != common.Files[0].SizeBytes {
		t.Errorf("got %+v, %v", common, err)
	}
}

// The fixtures of Eyevinn's parsers point at other hosts, so they are only parsed.
func TestPublicFixtures(t *testing.T) {
	unreadable := map[string]string{
		"bad-media-playlist-with-gap.m3u8":              "no EXTINF",
		"media-playlist-with-iframes-only.m3u8":         "no EXTINF",
		"media-playlist-with-iframes-only-and-map.m3u8": "no EXTINF",
		"master-with-defines-invalid.m3u8":              "IMPORT",
		"master-with-i-frame-stream-inf.m3u8":           `BANDWIDTH "INVALIDBW"`,
		"invalid.mpd":                                   "XML syntax error",
		"newperiod.mpd":                                 "no Representation",
		"inband_event_stream.mpd":                       "names no file",
		"example_G8.mpd":                                "names no file",
		"example_G29-2.mpd":                             `type="list"`,
	}
	dir := testenv.RealData(t, "manifests")
	playlists, _ := filepath.Glob(dir + "/hls/*.m3u8")
	mpds, _ := filepath.Glob(dir + "/dash/*/*.mpd")
	if len(playlists) == 0 || len(mpds) == 0 {
		t.Fatal("no fixtures")
	}
	for _, name := range append(playlists, mpds...) {
		data, _ := os.ReadFile(name)
		text, want := string(data), unreadable[filepath.Base(name)]
		if want == "" && (strings.Contains(text, `type="dynamic"`) || strings.Contains(text, "#EXTINF") && !strings.Contains(text, "ENDLIST")) {
			want = "live"
		}
		if _, err := Parse(t.Context(), name, Options{}); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", name, err, want)
		}
	}
}
