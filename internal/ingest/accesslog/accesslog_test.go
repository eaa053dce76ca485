package accesslog

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/parquet-go/parquet-go"
	"github.com/spf13/pflag"

	"cacheadvisor/internal/ingest/logline"
	"cacheadvisor/internal/ingest/records"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/testenv"
)

var noon = time.Date(2026, 3, 4, 12, 0, 0, 0, time.UTC)

func logLine(second int, client, target string, status int, size int64) string {
	at := noon.Add(time.Duration(second) * time.Second).Format("02/Jan/2006:15:04:05 -0700")
	return fmt.Sprintf(`%s - - [%s] "GET %s HTTP/1.1" %d %d "-" "Player/1.0"`+"\n", client, at, target, status, size)
}

// watching is one viewer's requests for some segments of a film, from a given second.
func watching(client, film string, second, first, end int) string {
	log := logLine(second, client, "/vod/"+film+"/800k/index.m3u8", 200, 100)
	for n := first; n < end; n++ {
		log += logLine(second+n, client, fmt.Sprintf("/vod/%s/800k/%d.ts", film, n), 200, 100_000)
	}
	return log
}

type loaded struct {
	records.Folder
	trace *Trace
	stats Stats
	notes string
	err   error
}

// load reads files, each named as an argument would be.
func load(t *testing.T, folder records.Folder, o Options, files ...string) *loaded {
	t.Helper()
	t.Chdir(t.TempDir())
	var args []string
	for pair := range slices.Chunk(files, 2) {
		_, name := SplitPoP(pair[0])
		if err := os.WriteFile(name, []byte(pair[1]), 0o600); err != nil {
			t.Fatal(err)
		}
		args = append(args, pair[0])
	}
	l := &loaded{Folder: folder}
	o.Reading.Note = func(message string) { l.notes += message + "\n" }
	l.trace, l.stats, l.err = AddToFolder(t.Context(), args, nil, o, &l.Folder)
	return l
}

func (l *loaded) expectViews(t *testing.T, want ...string) {
	t.Helper()
	var got []string
	for _, v := range l.Views {
		got = append(got, fmt.Sprint(v.PoPID, " ", v.TitleID, " ", v.Views, " ", v.Bytes))
	}
	if l.err != nil || !slices.Equal(got, want) {
		t.Errorf("got %q, %v; want %q", got, l.err, want)
	}
}

func TestViewsArePlaysEvenAcrossARotation(t *testing.T) {
	l := load(t, records.Folder{}, Options{},
		"access.log", watching("192.0.2.1", "heron", 100, 60, 110),
		"access.log.1", watching("192.0.2.1", "heron", 0, 0, 60)+watching("192.0.2.2", "heron", 60, 0, 5)+watching("192.0.2.3", "otter", 70, 0, 0))
	l.expectViews(t, "default heron 2 11500300", "default otter 0 100")
	if !strings.Contains(l.notes, `is title "heron" at 800 kbit/s`) || !strings.Contains(l.notes, "--path-pattern") {
		t.Errorf("the notes do not say what was inferred:\n%s", l.notes)
	}
}

func TestWatchThroughFollowsTheOrderOfSegments(t *testing.T) {
	key := catalog.RenditionKey{TitleID: "heron", Kind: catalog.Video}
	folder := records.Folder{Titles: []catalog.Title{{ID: "heron"}}}
	for n := range 20 {
		folder.Segments = append(folder.Segments, catalog.Segment{RenditionKey: key, File: catalog.File{Path: fmt.Sprintf("/vod/heron/800k/%d.ts", 19-n), SizeBytes: 100_000}})
	}
	l := load(t, folder, Options{}, "a.log", watching("192.0.2.1", "heron", 0, 0, 3)+watching("192.0.2.2", "heron", 5, 0, 2))
	if want := (catalog.WatchThrough{2, 2, 1}); l.err != nil || len(l.WatchThrough) != 1 || l.WatchThrough[0].Parts != want {
		t.Errorf("got %v, %v; want %v", l.WatchThrough, l.err, want)
	}
}

func TestTraceKeepsEachPoPsRequestsInOrder(t *testing.T) {
	ranged := strings.Replace(logLine(9, "192.0.2.1", "/heron.mp4", 206, 500), "\n", ` HIT "bytes 100-599/9000"`+"\n", 1)
	l := load(t, records.Folder{}, Options{},
		"ams=a.log", logLine(0, "192.0.2.1", "/heron.mp4", 206, 100)+ranged,
		"ams=b.log", logLine(5, "192.0.2.2", "/heron.mp4", 200, 7000),
		"fra=c.log", logLine(1, "192.0.2.1", "/heron.mp4", 200, 50))
	l.expectViews(t, "ams heron.mp4 2 7600", "fra heron.mp4 1 50")
	start := noon.UnixMilli()
	want := []TracedRequest{
		{UnixMilli: start, Offset: -1, Bytes: 100, StartsPlay: true, StartsRendition: true},
		{UnixMilli: start + 5000, Bytes: 7000, StartsPlay: true, StartsRendition: true},
		{UnixMilli: start + 9000, Offset: 100, Bytes: 500, Cache: logline.CacheHit},
	}
	if got := l.trace.Requests["ams"]; !slices.Equal(got, want) || len(l.trace.Files) != 1 || l.trace.Files[0].SizeBytes != 9000 {
		t.Errorf("got %+v of %+v", got, l.trace.Files)
	}
}

func TestSecondPoPFlagIsRefused(t *testing.T) {
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	new(Options).AddFlags(flags)
	if err := flags.Parse([]string{"--pop", "ams", "a", "--pop", "fra", "b"}); err == nil || !strings.Contains(err.Error(), "ams=LOGS fra=LOGS") {
		t.Errorf("got %v", err)
	}
}

func TestSharedHealthChecksMakeNoRepeatAndNoTitle(t *testing.T) {
	for _, probe := range []string{"/healthz", "/vod/heron/master.m3u8"} {
		var checks string
		for n := range 100 {
			checks += logLine(n-1000, "10.0.0.1", probe, 200, 2)
		}
		first := checks + watching("192.0.2.1", "heron", 0, 0, 40)
		l := load(t, records.Folder{}, Options{}, "1.log", first, "2.log", checks+watching("192.0.2.2", "otter", 0, 0, 3), "copy.log", first)
		l.Views = slices.DeleteFunc(l.Views, func(v catalog.DailyViews) bool { return v.BitrateKbps == 0 && v.TitleID == "heron" })
		l.expectViews(t, "default heron 1 4000100", "default otter 1 300100")
	}
}

func TestHostsWithDifferentFilesArePointedOut(t *testing.T) {
	log := logLine(0, "192.0.2.1", "http://films.test/vod/1/1.ts", 200, 900) + logLine(1, "192.0.2.2", "http://kids.test/vod/1/1.ts", 200, 200)
	if l := load(t, records.Folder{}, Options{}, "a.log", log); !strings.Contains(l.notes, "films.test and kids.test") {
		t.Errorf("notes: %s", l.notes)
	}
	load(t, records.Folder{}, Options{Hosts: []string{"kids.test"}}, "a.log", log).expectViews(t, "default 1 1 200")
}

func TestExportedLogsAreRead(t *testing.T) {
	type row struct {
		Time   string `parquet:"time"`
		Date   string `parquet:"date"`
		Path   string `parquet:"cs_uri_stem"`
		Status int32  `parquet:"sc_status"`
		Bytes  int64  `parquet:"sc_bytes"`
	}
	var asParquet bytes.Buffer
	if err := parquet.Write(&asParquet, []row{{"12:00:00", "2026-03-04", "/vod/a/1.ts", 200, 7}, {"12:00:00", "2026-03-04", "/vod/b/1.ts", 404, 9}}); err != nil {
		t.Fatal(err)
	}
	const objects = `{"time":1772618405,"url":"/vod/a/1.ts","status":200,"bytes":7,"x":"}"},` + "\n" + `{"time":1772618405,"url":"/vod/b/1.ts","status":404,"bytes":9}`
	for _, text := range []string{
		asParquet.String(), "[" + objects + "]", "// exported\n[" + objects + "]", `{"records": [` + objects + "]}", strings.ReplaceAll(objects, `{"`, "{\n  \""),
		strings.ReplaceAll(objects, ",\n", ""), `{"events": [` + strings.ReplaceAll(objects, ",\n", "]}\n"+`{"events": [`) + "]}",
		"Exported on Monday\ntime,url,status,bytes\n1772618405,/vod/a/1.ts,200,7\n1772618405,/vod/b/1.ts,404,9\n",
	} {
		load(t, records.Folder{}, Options{}, "export", text).expectViews(t, "default a 1 7")
	}
}

func TestPathsFindTheirTitles(t *testing.T) {
	listed := catalog.Segment{RenditionKey: catalog.RenditionKey{TitleID: "t1", Kind: catalog.Video, BitrateKbps: 800}, File: catalog.File{Path: "/x/1.ts"}}
	for pattern, cases := range map[string]map[string]string{
		"":                                   {"/x/1.ts": "t1 800k", "/t1/unlisted.ts": "", "/vod/t2/1.ts": "t2", "/films/t2.mp4": "t2", "/vod/t20/1.ts": ""},
		"vod/{title}/{episode}/{bitrate}":    {"/vod/a.b/e1/800k/1.ts": "a.b e1 800k", "/vod/a/e1/800x/1.ts": "", "/x/vod/a/e1/800/1.ts": ""},
		"/**/{title}_*.mp4":                  {"/a/b/c_hd.mp4": "c", "/a/c_hd.mp4x": ""},
		`/(?P<title_id>\d+)-(?<track>..)\.v`: {"/a/42-en.vtt": "42 en"},
	} {
		m, err := NewMapper(Options{Pattern: pattern}, []string{"t1", "t2"}, false)
		if err != nil {
			t.Fatal(err)
		}
		m.List(listed, true)
		for path, want := range cases {
			got := ""
			if f, _, err := m.find(path, 1); err == nil {
				got = f.rendition.key.String()
			}
			if got != want {
				t.Errorf("%s: got %q, want %q", path, got, want)
			}
		}
	}
	for _, pattern := range []string{"/vod/*", "/{title}/{colour}", "(?P<title>"} {
		if _, err := NewMapper(Options{Pattern: pattern}, nil, false); err == nil || !strings.Contains(err.Error(), "--path-pattern") {
			t.Errorf("%s: %v", pattern, err)
		}
	}
}

func TestMostlyUnreadableLogIsRefusedWithoutShowingWhoAsked(t *testing.T) {
	good := logLine(0, "192.0.2.1", "/a.ts?token=s3cret", 200, 1)
	for want, text := range map[string]string{
		"1000 of 1000 lines are unreadable": strings.Repeat("2001:db8::7 says hello\n", 5000),
		"2 of 3 lines are unreadable":       good + strings.Repeat(strings.Replace(good, "Mar", "Foo", 1), 2),
	} {
		message := fmt.Sprint(load(t, records.Folder{}, Options{}, "a.log", text).err)
		if !strings.Contains(message, want) || strings.Contains(message, "db8") || strings.Contains(message, "192.") || strings.Contains(message, "s3cret") {
			t.Errorf("got %s, want %q", message, want)
		}
	}
}

func TestServersMessagesInALogFolderAreUnrelated(t *testing.T) {
	const nginx = "2026/03/04 12:00:00 [notice] 1#1: start worker process 29\n"
	t.Chdir(t.TempDir())
	for name, text := range map[string]string{
		"container.log": nginx + nginx + nginx + logLine(0, "192.0.2.1", "/vod/a/1.ts", 200, 7),
		"cache.log":     "2026/03/04 12:00:00 kid1| Starting Squid\n",
		"site-err.log":  "[Wed Mar 04 12:00:00.123456 2026] [core:error] [pid 7] denied\n",
		"nginx.pid":     "12\n",
	} {
		if err := os.WriteFile(name, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	var l loaded
	_, l.stats, l.err = AddToFolder(t.Context(), []string{"."}, nil, Options{}, &l.Folder)
	l.expectViews(t, "default a 1 7")
	if l.stats.Unrelated != 5 || l.stats.Lines != 6 {
		t.Errorf("got %+v", l.stats)
	}
}

func TestPipeIsReadForItsPathsAndThenCounted(t *testing.T) {
	var l loaded
	log := watching("192.0.2.1", "heron", 0, 0, 2)
	copied := filepath.Join(t.TempDir(), "access.log")
	if err := os.WriteFile(copied, []byte(log), 0o600); err != nil {
		t.Fatal(err)
	}
	_, l.stats, l.err = AddToFolder(t.Context(), []string{"-", filepath.Dir(copied)}, strings.NewReader(log), Options{}, &l.Folder)
	l.expectViews(t, "default heron 1 200100")
	if l.stats.CountedBefore != 3 || l.Renditions[0].SizeBytes != 200_100 || l.PoPs[0].Timezone != "UTC" {
		t.Errorf("got %+v, %+v", l.stats, l.Folder)
	}
}

func TestRealLogsAreRead(t *testing.T) {
	var folder records.Folder
	_, stats, err := AddToFolder(t.Context(), []string{testenv.RealData(t, "access-logs")}, nil, Options{}, &folder)
	// Counted apart with awk: GETs with content, of any path but the root.
	if err != nil || stats.Lines != 10_005 || stats.Unreadable.Count != 0 || stats.Requests != 8388 || stats.Bytes != 2_727_763_211 {
		t.Errorf("got %+v, %v", stats, err)
	}
}
