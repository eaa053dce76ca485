package importer

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"

	"cacheadvisor/internal/ingest/manifest"
	"cacheadvisor/internal/ingest/records"
	"cacheadvisor/internal/shared/origin"
)

// fakeBucket is called media, and lists two objects to a page.
type fakeBucket struct {
	backend *s3mem.Backend
	config  origin.Config
	reads   atomic.Int32
}

func TestMain(m *testing.M) {
	os.Setenv("AWS_ACCESS_KEY_ID", "key")
	os.Setenv("AWS_SECRET_ACCESS_KEY", "secret")
	m.Run()
}

func newBucket(t *testing.T) *fakeBucket {
	b := &fakeBucket{backend: s3mem.New()}
	b.backend.CreateBucket("media")
	s3 := gofakes3.New(b.backend).Server()
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if query := r.URL.Query(); query.Has("prefix") {
			query.Set("max-keys", "2")
			r.URL.RawQuery = query.Encode()
		} else {
			b.reads.Add(1)
		}
		s3.ServeHTTP(w, r)
	}))
	t.Cleanup(server.Close)
	b.config = origin.Config{S3Endpoint: server.URL, S3Region: "us-east-1"}
	return b
}

func (b *fakeBucket) put(key, text, encoding string) {
	content := bytes.NewBufferString(text)
	if strings.Contains(encoding, "gzip") {
		content.Reset()
		w := gzip.NewWriter(content)
		w.Write([]byte(text))
		w.Close()
	}
	meta := map[string]string{"Last-Modified": "Thu, 01 Jan 2026 00:00:00 GMT", "Content-Encoding": encoding}
	b.backend.PutObject("media", key, meta, content, int64(content.Len()), nil)
}

func TestLogsInS3AreReadOnce(t *testing.T) {
	s := newLogSite(t)
	s.table(records.KindSegments, "title_id,path,size_bytes\nt,/t/1.ts,10")
	b := newBucket(t)
	s.Options.Origin = b.config
	for i, encoding := range []string{"", "gzip", "aws-chunked", "gzip, aws-chunked", ""} {
		b.put(fmt.Sprintf("logs/E2.2026-03-04-%d", i), requests("/t/1.ts", 10*i, 10*i+10), encoding)
	}
	b.put("logs/E3.2026-03-04-0", requests("/t/1.ts", 100, 110), "")
	for _, want := range []int{5, 0} {
		results, err := s.Logs(t.Context(), []string{"s3://media/logs/E2"})
		if reads := b.reads.Swap(0); err != nil || len(results) != want || int(reads) != want {
			t.Errorf("got %d results from %d reads, %v; want %d", len(results), reads, err, want)
		}
	}
	b.put("logs/E2.2026-03-04-0", requests("/t/1.ts", 0, 10)+requests("/t/1.ts", 60, 62), "")
	_, err := s.Logs(t.Context(), []string{"s3://media/logs/E2"})
	s.must(err)
	s.expect("sum(bytes)", "view_event", "520")
}

func TestGrowingLogCountsEachPlayOnce(t *testing.T) {
	s := newLogSite(t)
	log := ""
	for n := range 40 {
		log += requests(fmt.Sprintf("/vod/t/800k/%d.ts", n), 2*n, 2*n+1)
		if n%15 == 9 {
			s.log("access.log", log)
		}
	}
	s.must(s.Store.RollUpViews(t.Context(), time.Now()))
	s.expect("views, bytes", "view_daily", "1 400")
	s.expect("count(*)", "watch_through_daily", "1")
}

func TestFolderNamesWhatItDoesNotRead(t *testing.T) {
	s := newSite(t)
	var notes string
	s.Options.Reading.Note = func(message string) { notes += message + "\n" }
	s.write("catalog.csv", "title_id\nt")
	s.write("releases.ics", "BEGIN:VCALENDAR")
	s.write("2026-views.csv", "day,pop_id,title_id,views")
	_, err := s.Folder(t.Context(), s.dir)
	if err != nil || !strings.Contains(notes, "releases.ics was not read") || !strings.Contains(notes, "2026-views.csv was not read") {
		t.Errorf("got %v, with the notes %q", err, notes)
	}
}

func playlistOf(segment string) string {
	return "#EXTM3U\n#EXTINF:4,\n" + segment + "\n#EXT-X-ENDLIST\n"
}

const masterPlaylist = "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=928000\n800k/index.m3u8\n"

// writeFilms puts the films under vod/, each with one segment of 10 bytes.
func (s *site) writeFilms(films ...string) {
	for _, film := range films {
		s.must(os.MkdirAll(filepath.Join(s.dir, "vod", film, "800k"), 0o700))
		s.write("vod/"+film+"/master.m3u8", masterPlaylist)
		s.write("vod/"+film+"/800k/index.m3u8", playlistOf("1.ts"))
		s.write("vod/"+film+"/800k/1.ts", "0123456789")
	}
}

func TestHistoryFollowsItsFiles(t *testing.T) {
	s := newLogSite(t)
	s.writeFilms("heron")
	s.log("monday.log", requests("/vod/heron/800k/1.ts", 0, 4)+requests("/vod/otter/800k/1.ts", 4, 5))
	s.table(records.KindViews, "day,pop_id,title_id,bitrate_kbps,views,bytes\n2026-03-04,p,tt1,928,100,1000")
	s.must(s.Store.RollUpViews(t.Context(), time.Now()))
	s.log("tuesday.log", requests("/vod/heron/800k/1.ts", 6, 8)) // not rolled up yet

	m := Manifests{Store: s.Store, Options: manifest.Options{Root: s.dir}}
	_, _, err := m.One(t.Context(), manifest.Episode{TitleID: "tt1", Sources: []string{filepath.Join(s.dir, "vod/heron")}})
	s.must(err)
	s.must(s.Store.RollUpViews(t.Context(), time.Now()))
	s.expect("title_id, bitrate_kbps, views, bytes, event_views", "view_daily", "tt1 928 106 1060 6", "otter 800 1 10 1")
	s.expect("title_id, sum(bytes)", "view_event GROUP BY title_id", "tt1 60", "otter 10")
}

func outcomes(t *testing.T, m *Manifests, source string) string {
	t.Helper()
	results, err := m.All(t.Context(), source)
	if err != nil {
		t.Fatal(err)
	}
	return strings.Join(describe(results, func(r EpisodeResult) []any { return []any{r.TitleID, r.Outcome, r.Files} }), ", ")
}

func TestOneBadManifestDoesNotStopTheRestAndASecondRunResumes(t *testing.T) {
	s := newSite(t)
	s.writeFilms("heron", "lynx", "night owl")
	s.must(os.Remove(filepath.Join(s.dir, "vod/lynx/800k/1.ts")))
	m := &Manifests{Store: s.Store, Parallel: 3}
	if got, want := outcomes(t, m, s.dir), "heron imported 3, lynx failed 0, night owl imported 3"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	s.writeFilms("lynx")
	master := func(film string) string { return filepath.Join(s.dir, "vod", film, "master.m3u8") }
	list := s.write("list.csv", "title_id,manifest\nheron,"+master("heron")+"\nlynx,"+master("lynx"))
	if got, want := outcomes(t, m, list[0]), "heron skipped 0, lynx imported 3"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	s.expect("count(*)", "cdn_segment WHERE path LIKE '/vod/%'", "9")

	bare := s.write("list.txt", master("heron")+"\nhttp://%/x.m3u8\n"+master("lynx"))
	if got, want := outcomes(t, &Manifests{Pattern: "/**/vod/{title}/*"}, bare[0]), "heron read 3, lynx read 3, entry 2 of the list failed 0"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestManifestsBelowAnS3PrefixGetTheSizesOfTheirContent(t *testing.T) {
	s := newSite(t)
	b := newBucket(t)
	for _, film := range []string{"heron", "otter"} {
		b.put("vod/"+film+"/master.m3u8", masterPlaylist, "gzip")
		b.put("vod/"+film+"/800k/index.m3u8", playlistOf("1.ts\n#EXTINF:4,\n2.vtt"), "aws-chunked")
		b.put("vod/"+film+"/800k/1.ts", "0123456789", "aws-chunked")
		b.put("vod/"+film+"/800k/2.vtt", strings.Repeat("x", 500), "gzip,aws-chunked")
	}
	m := &Manifests{Store: s.Store, Options: manifest.Options{Origin: b.config}}
	if got, want := outcomes(t, m, "s3://media/vod/"), "heron imported 4, otter imported 4"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
	s.expect("size_bytes", "cdn_segment WHERE title_id = 'heron' AND path NOT LIKE '%.m3u8'", "10", "500")
}
