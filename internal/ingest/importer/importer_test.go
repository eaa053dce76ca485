package importer

import (
	"bytes"
	"compress/gzip"
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"cacheadvisor/db"
	"cacheadvisor/internal/ingest/records"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/testenv"
)

type site struct {
	Importer
	t   *testing.T
	sql *pgx.Conn
	dir string
}

func newSite(t *testing.T) *site {
	t.Helper()
	t.Parallel()
	s, url := &site{t: t, dir: t.TempDir()}, testenv.Database(t)
	var err error
	s.Store, err = db.Open(t.Context(), url)
	s.must(err)
	t.Cleanup(s.Store.Close)
	s.sql, err = pgx.Connect(t.Context(), url)
	s.must(err)
	t.Cleanup(func() { s.sql.Close(context.Background()) })
	return s
}

func (s *site) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

func (s *site) write(name, text string) []string {
	s.t.Helper()
	content := []byte(text)
	if strings.HasSuffix(name, ".gz") {
		var packed bytes.Buffer
		w := gzip.NewWriter(&packed)
		w.Write(content)
		w.Close()
		content = packed.Bytes()
	}
	path := filepath.Join(s.dir, name)
	s.must(os.WriteFile(path, content, 0o600))
	return []string{path}
}

func (s *site) table(kind records.Kind, text string) {
	s.t.Helper()
	_, err := s.Tables(s.t.Context(), kind, s.write("table.csv", text))
	s.must(err)
}

func (s *site) log(name, text string) LogResult {
	s.t.Helper()
	results, err := s.Logs(s.t.Context(), s.write(name, text))
	s.must(err)
	return results[0]
}

// expect compares a query's rows, in any order, with spaces between their values.
func (s *site) expect(columns, from string, want ...string) {
	s.t.Helper()
	rows, _ := s.sql.Query(s.t.Context(), `SELECT concat_ws(' ', `+columns+`) FROM `+from)
	got, err := pgx.CollectRows(rows, pgx.RowTo[string])
	s.must(err)
	slices.Sort(got)
	if slices.Sort(want); !slices.Equal(got, want) {
		s.t.Errorf("%s from %s:\n got %q\nwant %q", columns, from, got, want)
	}
}

func (s *site) expectRefusal(err error, want string) {
	s.t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		s.t.Errorf("got %v, want %q", err, want)
	}
}

func describe[T any](rows []T, values func(T) []any) (lines []string) {
	for _, row := range rows {
		lines = append(lines, strings.TrimSuffix(fmt.Sprintln(values(row)...), "\n"))
	}
	return lines
}

func TestDatabaseHoldsWhatTheBacktestReads(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	s.write("pops.csv", "pop_id,timezone,capacity_bytes\nin,Asia/Kolkata,5\nny,America/New_York,6")
	s.write("appliances.tsv", "appliance_id\tpop_id\tcapacity_bytes\na\tny\t3")
	s.write("catalog.jsonl", `{"title_id":"film","size_bytes":99} {"title_id":"sized","size_bytes":7} {"title_id":"bare"}`)
	s.write("segments-1.csv", "title_id,episode_id,path,size_bytes,bitrate_kbps\nfilm,,f/a,1,\nshow,e1,s/1,2,800\nshow,e1,s/m,3,\nshow,,s/poster,4,\nshow,e2,s/whole,5,")
	s.write("segments-2.csv.gz", "title_id,episode_id,path,size_bytes,bitrate_kbps\nshow,e1,s/2,6,800")
	s.write("signals.csv", "day,title_id,kind,value\n2026-03-04,film,search,1.5\n2026-03-04,film,search,2")
	s.write("views-1.csv", "day,pop_id,title_id,views\n2026-03-04,in,film,50\n2026-03-05,in,film,50")
	s.write("views-2.csv", "day,pop_id,title_id,views,device\n2026-03-05,in,film,10,tv\n2026-03-05,in,film,20,phone")
	s.write("views-events.csv", "viewed_at,pop_id,title_id,bytes\n2026-03-04T20:00:00Z,in,film,1\n2026-03-04T20:00:00Z,ny,film,2\n2026-03-04T20:00:00Z,ny,film,2")
	s.write("notes.txt", "not an input")
	folder, err := records.ReadFolder(s.dir, records.Options{})
	s.must(err)
	for range 2 {
		_, err = s.Folder(ctx, s.dir)
		s.must(err)
		s.must(s.Store.RollUpViews(ctx, time.Now()))
		s.expect("day, pop_id, views", "view_daily", "2026-03-04 in 50", "2026-03-05 in 31", "2026-03-04 ny 2")
		s.expect("day, pop_id, views, bytes", "view_daily",
			describe(folder.Views, func(v catalog.DailyViews) []any { return []any{v.Day, v.PoPID, v.Views, v.Bytes} })...)
		s.expect("rendition_id, kind, size_bytes, file_count, rendition_version", "rendition WHERE NOT retired",
			describe(folder.Renditions, func(r catalog.Rendition) []any {
				return []any{int64(r.ID), r.Kind, r.SizeBytes, r.FileCount, r.Version}
			})...)
		s.expect("appliance_id, capacity_bytes", "appliance",
			describe(folder.Appliances, func(a catalog.Appliance) []any { return []any{a.ID, a.CapacityBytes} })...)
		s.expect("title_id", "title", describe(folder.Titles, func(t catalog.Title) []any { return []any{t.ID} })...)
		s.expect("value", "signal", describe(folder.Signals, func(s catalog.Signal) []any { return []any{s.Value} })...)
	}
}

func TestWhatWouldGoUnusedIsPointedOut(t *testing.T) {
	s := newSite(t)
	var notes string
	s.Options.Reading.Note = func(message string) { notes += message + "\n" }
	s.table(records.KindCatalog, "title_id,Size (GB)\nt,1\nTotal,1")
	s.table(records.KindSignals, "day,title_id,kind,value,pop_id,region,regoin\n2026-03-04,u,search,1,p,r,x")
	s.table(records.KindCatalog, "title_id,size_bytes\nbare,\nsized,1")
	s.table(records.KindViews, "day,pop_id,title_id,views\n2026-03-04,p,bare,1\n2026-03-04,p,sized,1")
	for _, want := range []string{
		`no size (1: "bare")`, "size_gb is taken as an attribute", "line 3 is a row of totals", "not used: regoin",
		`fleet (1: "p")`, `no PoP is in (1: "r")`, `catalogue (1: "u")`,
	} {
		if !strings.Contains(notes, want) {
			t.Errorf("no %q in\n%s", want, notes)
		}
	}
}

func events(from, to int) string {
	var rows strings.Builder
	for i := from; i < to; i++ {
		fmt.Fprintf(&rows, "%d,p,t\n", 1772618405+i/2) // every line is there twice
	}
	return rows.String()
}

const eventHeader = "viewed_at,pop_id,title_id\n"

func TestEventFileLoadsWholeAndOnce(t *testing.T) {
	s, ctx := newSite(t), t.Context()
	_, err := s.Tables(ctx, records.KindViews, s.write("bad.csv", eventHeader+events(0, eventBatch+1)+"never,p,t\n"))
	s.expectRefusal(err, fmt.Sprintf("bad.csv: line %d, column viewed_at", eventBatch+3))
	s.expect("count(*)", "view_event", "0")

	var importers errgroup.Group
	for i := range 3 {
		path := s.write(fmt.Sprint("copy", i), eventHeader+events(0, 100))
		importers.Go(func() error {
			_, err := s.Tables(ctx, records.KindViews, path)
			return err
		})
	}
	s.must(importers.Wait())
	s.table(records.KindViews, eventHeader+events(0, 130))
	s.expect("count(*)", "view_event", "130")

	edited := s.write("edited.csv", eventHeader+events(0, 50)+events(500, 600))
	_, err = s.Tables(ctx, records.KindViews, edited)
	s.expectRefusal(err, "--count-again")
	s.CountAgain = true
	_, err = s.Tables(ctx, records.KindViews, edited)
	s.must(err)
	s.expect("count(*)", "view_event", "280")
}

func TestBadSegmentsFileUndoesThoseBeforeIt(t *testing.T) {
	s := newSite(t)
	good := s.write("a.csv", "title_id,path,size_bytes\nt,a,1")
	for text, want := range map[string]string{"title_id,path\n": "no column size_bytes", "title_id,path,size_bytes\nt,b,x": "line 2"} {
		_, err := s.Tables(t.Context(), records.KindSegments, append(good, s.write("b.csv", text)...))
		s.expectRefusal(err, want)
	}
	s.expect("count(*)", "cdn_segment", "0")
}

func requests(path string, from, to int) string {
	var log strings.Builder
	for i := from; i < to; i++ {
		at := time.Unix(1772618405+int64(i/2), 0).UTC().Format("02/Jan/2006:15:04:05 -0700") // every line is there twice
		fmt.Fprintf(&log, "192.0.2.77 - - [%s] \"GET %s HTTP/1.1\" 200 10 \"-\" \"Player\"\n", at, path)
	}
	return log.String()
}

func newLogSite(t *testing.T) *site {
	t.Helper()
	s := newSite(t)
	s.table(records.KindPoPs, "pop_id,timezone,capacity_bytes\np,UTC,1")
	return s
}

func TestRequestsCountOnceThroughGrowthAndRotation(t *testing.T) {
	s := newLogSite(t)
	s.table(records.KindSegments, "title_id,path,size_bytes,bitrate_kbps\nt,/t/1.ts,10,800")
	first := requests("/t/1.ts", 0, 300)
	line := len(first) / 300
	for _, written := range []int{0, 5 * line, 100*line + 40, 200*line - 12, 200*line - 1, 200 * line} {
		s.log("access.log", first[:written])
	}
	s.expect("sum(bytes)", "view_event", "2000")

	s.write("access.log", requests("/t/1.ts", 300, 350))
	s.write("access.log.1.gz", first)
	s.write("access.log.2.gz", requests("/t/1.ts", -200_000, -199_990)) // a day late
	s.write("error.log", "not an access log")
	s.must(os.Remove(filepath.Join(s.dir, "table.csv")))
	for range 2 {
		_, err := s.Logs(t.Context(), []string{s.dir})
		s.must(err)
	}
	s.must(s.Store.RollUpViews(t.Context(), time.Now()))
	s.expect("day, title_id, bitrate_kbps, views, bytes", "view_daily", "2026-03-04 t 800 350 3500", "2026-03-03 t 800 10 100")
	s.expect("count(*)", "imported_file f WHERE f::text LIKE '%192.0.2.77%'", "0")

	_, err := s.Logs(t.Context(), s.write("joined", requests("/t/1.ts", 400, 410)+first))
	s.expectRefusal(err, "repeats lines of "+filepath.Join(s.dir, "access.log.1.gz"))

	s.Options.PoP = "other"
	if result := s.log("access.log", first); result.Requests != 300 {
		t.Errorf("the same lines at another PoP: %+v", result)
	}
}

func TestMostlyUnmappedLogIsRefusedAndCanBeImportedLater(t *testing.T) {
	s := newLogSite(t)
	s.table(records.KindSegments, "title_id,path,size_bytes\nt,/t/1.ts,10")
	log := requests("/t/1.ts", 0, 2) + requests("/u/1.ts", 2, 6)
	_, err := s.Logs(t.Context(), s.write("access.log", log))
	s.expectRefusal(err, `4 of 6 requests are unmapped and 0 lines unreadable, such as line 3: the path is not in the catalogue: "/u/1.ts"`)
	s.table(records.KindSegments, "title_id,path,size_bytes\nu,/u/1.ts,10")
	s.log("access.log", log)
	s.expect("title_id, sum(views)", "view_event GROUP BY title_id", "t 2", "u 4")
}

func TestInferredCatalogueGrowsWithEachLog(t *testing.T) {
	s := newLogSite(t)
	s.log("monday.log", requests("/vod/a/800k/1.ts", 0, 2))
	s.log("tuesday.log", requests("/vod/a/800k/2.ts", 2, 4)+requests("/vod/b/1.ts", 4, 6))
	s.expect("title_id, bitrate_kbps, size_bytes, file_count", "rendition", "a 800 20 2", "b 0 10 1")

	// A size that is stated stands, though a log counts headers too.
	s.table(records.KindSegments, "title_id,path,size_bytes\nb,/vod/b/1.ts,7")
	s.log("wednesday.log", requests("/vod/b/1.ts", 6, 8))
	s.expect("size_bytes", "cdn_segment WHERE title_id = 'b'", "7")
}

func TestWhatIsStatedReplacesWhatWasInferred(t *testing.T) {
	s := newLogSite(t)
	titles := []string{"sized", "named", "listed"}
	logOf := func(file string, from int) (log string) {
		for _, title := range titles {
			log += requests("/vod/"+title+"/720p/"+file, from, from+1)
		}
		return log
	}
	s.log("monday.log", logOf("1.ts", 0))
	for range 2 {
		s.table(records.KindCatalog, "title_id,size_bytes,genre\nsized,5000,drama\nnamed,,drama")
		s.table(records.KindSegments, "title_id,path,size_bytes\nlisted,/vod/listed/whole.mp4,700")
		s.expect("title_id, size_bytes, file_count", "rendition WHERE NOT retired", "sized 5000 0", "named 10 1", "listed 700 1")
	}

	// Only a title whose files are stated takes no other paths.
	s.log("tuesday.log", logOf("1.ts", 2)+logOf("2.ts", 4))
	s.expect("title_id, sum(bytes)", "view_event GROUP BY title_id", "sized 30", "named 30", "listed 20")
}

func TestLogMayComeBeforeTheFleet(t *testing.T) {
	s := newSite(t)
	var notes string
	s.Options.Reading.Note = func(message string) { notes += message + "\n" }
	log := requests("/t/1.ts", 0, 2)
	if s.log("access.log", log); !strings.Contains(notes, `fleet (1: "default")`) || !strings.Contains(notes, "again with --pop") {
		t.Errorf("the warnings do not say where the requests went:\n%s", notes)
	}
	s.table(records.KindPoPs, "pop_id,timezone,capacity_bytes\np,UTC,1\nq,UTC,1")
	_, err := s.Logs(t.Context(), s.write("access.log", log))
	s.expectRefusal(err, "name one with --pop")
	s.Options.PoP = "p"
	s.log("access.log", log)
	s.must(s.Store.RollUpViews(t.Context(), time.Now()))
	s.expect("pop_id, views", "view_daily", "p 2")
}
