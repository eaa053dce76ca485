package clickhouse

import (
	"bufio"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/harness"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// engine is a running ClickHouse.
type engine struct {
	t    *testing.T
	host string
}

func startEngine(t *testing.T) engine {
	cmd := exec.Command(testenv.Tool(t, "python3"), "testdata/server.py")
	var stderr strings.Builder
	cmd.Stderr = &stderr
	stdin, err := cmd.StdinPipe()
	must(t, err)
	stdout, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	port, err := bufio.NewReader(stdout).ReadString('\n')
	if err != nil {
		cmd.Wait()
		if os.Getenv("CI") == "" && strings.Contains(stderr.String(), "No module named") {
			t.Skip("ClickHouse's engine is not installed: pip install chdb-core")
		}
		t.Fatal(stderr.String())
	}
	t.Cleanup(func() {
		stdin.Close()
		cmd.Wait()
	})
	return engine{t, "127.0.0.1:" + strings.TrimSpace(port)}
}

func (e engine) exec(sql string) {
	e.t.Helper()
	resp, err := http.Post("http://admin@"+e.host, "text/plain", strings.NewReader(sql))
	must(e.t, err)
	defer resp.Body.Close()
	if answer, _ := io.ReadAll(resp.Body); resp.StatusCode != http.StatusOK {
		e.t.Fatalf("%s", answer)
	}
}

func (e engine) config(table string, columns map[string]string) Config {
	return Config{URL: "http://reader:p%40ss%2Fword@" + e.host, Table: table, Columns: columns}
}

// On 8 March 2026 New York's clocks go forward at 02:00, and Havana's at midnight.
var (
	firstDay = catalog.DayOf(time.Date(2026, time.March, 7, 0, 0, 0, 0, time.UTC))
	pops     = []catalog.PoP{{ID: "ny", Timezone: "America/New_York"}, {ID: "cu", Timezone: "America/Havana"}, {ID: "o'in", Timezone: "Asia/Kolkata"}}
)

const days = 3

type site struct {
	*harness.Site
	t     *testing.T
	store *db.DB
}

func newSite(t *testing.T) site {
	s := site{Site: harness.New(t), t: t}
	var err error
	s.store, err = db.Open(t.Context(), s.DatabaseURL)
	must(t, err)
	t.Cleanup(s.store.Close)
	for _, pop := range pops {
		s.Exec(`INSERT INTO pop (pop_id, timezone, capacity_bytes) VALUES ($1, $2, 5000)`, pop.ID, pop.Timezone)
	}
	s.Exec(`INSERT INTO title (title_id, size_bytes) VALUES ('film', 2000), ('shów "1"', 0);
		INSERT INTO rendition (rendition_id, title_id, episode_id, kind, bitrate_kbps, size_bytes, file_count) VALUES
			(1, 'shów "1"', 'e1', 'video', 800, 400, 1), (2, 'shów "1"', 'e1', 'video', 3000, 1500, 1), (3, 'shów "1"', 'e2', 'video', 800, 700, 1)`)
	must(t, s.store.SyncCatalog(t.Context()))
	return s
}

// history lists the totals and the watch-through that a night would read.
func (s site) history() (lines []string, renditions []catalog.Rendition) {
	var h History
	in, err := s.store.ReadNight(s.t.Context(), firstDay, firstDay+days, time.Now(), func(*db.NightInputs) (func(catalog.DailyViews), error) {
		return func(v catalog.DailyViews) { lines = append(lines, History{Views: []catalog.DailyViews{v}}.lines()...) }, nil
	})
	must(s.t, err)
	h.WatchThrough = slices.DeleteFunc(in.WatchThrough, func(w catalog.DailyWatchThrough) bool { return w.Day < firstDay })
	return slices.Sorted(slices.Values(append(lines, h.lines()...))), in.Renditions
}

func (h History) lines() (lines []string) {
	for _, v := range h.Views {
		lines = append(lines, fmt.Sprintf("%+v", v))
	}
	for _, w := range h.WatchThrough {
		lines = append(lines, fmt.Sprintf("%s %s %.4f", w.Day, w.PoPID, w.Parts))
	}
	return slices.Sorted(slices.Values(lines))
}

func sameLines(t *testing.T, what string, got, want []string) {
	t.Helper()
	for i := range max(len(got), len(want)) {
		if i >= len(got) || i >= len(want) || got[i] != want[i] {
			t.Fatalf("%s differs at line %d: got %q, want %q", what, i, got[i:min(i+1, len(got))], want[i:min(i+1, len(want))])
		}
	}
}

func TestClickHouse(t *testing.T) {
	e := startEngine(t)
	e.exec("CREATE DATABASE cdn")
	t.Run("agrees with Postgres", func(t *testing.T) { testAgreement(t, engine{t, e.host}) })
	t.Run("replaces days that it reads again", func(t *testing.T) { testSchedule(t, engine{t, e.host}) })
	t.Run("takes requests for ranges", func(t *testing.T) { testRequests(t, engine{t, e.host}) })
}

func testAgreement(t *testing.T, e engine) {
	e.exec("CREATE TABLE cdn.`plays; DROP` (`the time` DateTime64(3, 'Asia/Tokyo'), site LowCardinality(String), title_id String, " +
		"episode_id Nullable(String), bitrate_kbps UInt16, sent Nullable(UInt64), views UInt8) ENGINE = MergeTree ORDER BY `the time`")
	config := e.config("cdn.plays; DROP", map[string]string{"viewed_at": "the time", "pop_id": "site", "bytes": "sent"})
	random := rand.New(rand.NewPCG(1, 1))
	pick := func(values ...string) string { return values[random.IntN(len(values))] }
	var forPostgres, forClickHouse []string
	for range 3000 {
		// On the half hour or just before it, which is where days end.
		at := firstDay.Time().Add(time.Duration(random.IntN((days+2)*48)-48)*30*time.Minute - time.Duration(random.IntN(2))*time.Millisecond)
		rest := strings.Join([]string{
			pick("'ny'", "'cu'", "'o''in'", "'elsewhere'"), pick("'film'", `'shów "1"'`, "'unknown'"), pick("NULL", "'e1'", "'e2'", "'e9'"),
			pick("0", "800", "2500"), pick("NULL", "0", fmt.Sprint(random.IntN(2500))), pick("1", "1", "1", "0", "3"),
		}, ", ")
		forPostgres = append(forPostgres, fmt.Sprintf("('%s', %s)", at.Format(time.RFC3339Nano), rest))
		forClickHouse = append(forClickHouse, fmt.Sprintf("('%.3f', %s)", float64(at.UnixMilli())/1000, rest))
	}
	e.exec("INSERT INTO cdn.`plays; DROP` VALUES " + strings.Join(forClickHouse, ", "))
	postgres := newSite(t)
	postgres.Exec(`INSERT INTO view_event VALUES ` + strings.Join(forPostgres, ", "))
	must(t, postgres.store.RollUpViews(t.Context(), time.Now()))
	want, renditions := postgres.history()
	if len(want) < 100 {
		t.Fatalf("Postgres has only %q", want)
	}

	read, err := Read(t.Context(), config, pops, renditions, firstDay, firstDay+days)
	must(t, err)
	sameLines(t, "what a backtest reads", read.lines(), want)

	fetching := newSite(t)
	advisor := func(args ...string) string {
		return fetching.Advisor(append(args, "--clickhouse-url", config.URL, "--clickhouse-table", config.Table,
			"--clickhouse-columns", "viewed_at=the time,pop_id=site,bytes=sent")...)
	}
	advisor("run", "--date", (firstDay + days).String(), "--history-days", "1", "--dry-run")
	got, _ := fetching.history()
	sameLines(t, "what a night fetches", got, want)
	if events := harness.Value[int](fetching.Site, `SELECT count(*) FROM view_event`); events != 0 {
		t.Errorf("%d events reached Postgres", events)
	}
	fetching.Exec(`UPDATE view_daily SET views = views + 1 WHERE day = $1`, firstDay.Time())
	advisor("fetch", "--from", firstDay.String(), "--to", firstDay.String())
	got, _ = fetching.history()
	sameLines(t, "what is fetched again", got, want)

	dir, plans := t.TempDir(), filepath.Join(t.TempDir(), "plans.csv")
	must(t, os.WriteFile(filepath.Join(dir, "pops.csv"), []byte("pop_id,timezone,capacity_bytes\nny,America/New_York,5000\n"), 0o600))
	must(t, os.WriteFile(filepath.Join(dir, "catalog.csv"), []byte("title_id,size_bytes\nfilm,2000\n"), 0o600))
	advisor("backtest", dir, "--plans", plans, "--clickhouse-from", firstDay.String(), "--clickhouse-to", (firstDay + days - 1).String())
	if planned, _ := os.ReadFile(plans); !strings.Contains(string(planned), "2026-03-09,ny,film") {
		t.Errorf("the backtest planned %q", planned)
	}
}

func testSchedule(t *testing.T, e engine) {
	e.exec(`CREATE TABLE cdn.late (viewed_at DateTime('UTC'), pop_id String, title_id String) ENGINE = Memory`)
	e.exec(`INSERT INTO cdn.late VALUES ('2026-03-07 15:00:00', 'ny', 'film'), ('2026-03-07 15:00:00', 'ny', 'wrong')`)
	s := newSite(t)
	s.Exec(`INSERT INTO view_daily (day, pop_id, title_id, views) VALUES ('2026-03-07', 'cu', 'from a file', 5);
		INSERT INTO view_event (viewed_at, pop_id, title_id, views) VALUES ('2026-03-07 15:00Z', 'ny', 'film', 100)`)
	must(t, s.store.RollUpViews(t.Context(), time.Now()))
	night := firstDay.Time().Add(31 * time.Hour)
	fetch := func(after time.Duration, again bool, wantDays int, want ...string) {
		t.Helper()
		req := Request{PoPs: pops, From: firstDay, Until: firstDay + 1, Planned: map[string]bool{"ny": true}, Again: again, Now: night.Add(after)}
		var advisors errgroup.Group
		var done [2]Fetched
		for i := range done {
			advisors.Go(func() (err error) {
				done[i], err = Fetch(t.Context(), s.store.Internal(), e.config("cdn.late", nil), req)
				return err
			})
		}
		must(t, advisors.Wait())
		got := harness.Column[string](s.Site, `SELECT title_id || ' ' || views FROM view_daily ORDER BY 1`)
		if done[0].Days+done[1].Days != wantDays || !slices.Equal(got, want) {
			t.Fatalf("after %s: read %v and have %q, want %d days and %q", after, done, got, wantDays, want)
		}
	}
	fetch(0, false, 1, "film 101", "from a file 5", "wrong 1")
	e.exec(`TRUNCATE TABLE cdn.late`)
	e.exec(`INSERT INTO cdn.late VALUES ('2026-03-07 15:00:00', 'ny', 'film'), ('2026-03-07 16:00:00', 'ny', 'film')`)
	fetch(time.Minute, false, 0, "film 101", "from a file 5", "wrong 1")
	fetch(48*time.Hour, false, 1, "film 102", "from a file 5")
	e.exec(`TRUNCATE TABLE cdn.late`)
	fetch(72*time.Hour, false, 0, "film 102", "from a file 5")
	fetch(72*time.Hour, true, 2, "film 100", "from a file 5")
}

func testRequests(t *testing.T, e engine) {
	e.exec(`CREATE TABLE cdn.log (viewed_at DateTime('UTC'), pop_id String, title_id UInt32, offset_bytes Int64, bytes Int64) ENGINE = Memory`)
	e.exec(`INSERT INTO cdn.log VALUES ('2026-03-07 15:00:00', 'ny', 7, 0, 150), ('2026-03-07 15:00:01', 'ny', 7, 150, 300),
		('2026-03-07 15:00:02', 'ny', 7, 1900, 500)`)
	want := catalog.DailyWatchThrough{PoPID: "ny", Day: firstDay}
	want.Parts.Add(0, 450, 2000)
	want.Parts.Add(1900, 500, 2000)
	total := catalog.DailyViews{Day: firstDay, Watched: catalog.Watched{PoPID: "ny", TitleID: "7"}, Views: 1, Bytes: 950}
	film := []catalog.Rendition{{RenditionKey: catalog.RenditionKey{TitleID: "7", Kind: catalog.Video}, SizeBytes: 2000}}
	got, err := Read(t.Context(), e.config("cdn.log", nil), pops, film, firstDay, firstDay+1)
	must(t, err)
	sameLines(t, "the history", got.lines(), History{[]catalog.DailyViews{total}, []catalog.DailyWatchThrough{want}}.lines())

	for advice, config := range map[string]Config{
		"bytes=NAME, with one of viewed_at": e.config("cdn.log", map[string]string{"bytes": "size"}),
		"is not one of our names":           e.config("cdn.log", map[string]string{"size": "bytes"}),
		"UNKNOWN_TABLE":                     e.config("cdn.none", nil),
		"Authentication failed":             {URL: "http://reader:secret@" + e.host, Table: "cdn.log"},
		"HTTP interface":                    {URL: "tcp://reader:secret@" + e.host, Table: "cdn.log"},
	} {
		_, err := Read(t.Context(), config, pops, nil, firstDay, firstDay+1)
		if err == nil || !strings.Contains(err.Error(), advice) || strings.Contains(err.Error(), "secret") {
			t.Errorf("got %v, want %q and no password", err, advice)
		}
	}
}

func TestAnAnswerThatBreaksOffChangesNothing(t *testing.T) {
	s := newSite(t)
	for _, ending := range []string{"Code: 241. DB::Exception: Memory limit exceeded\n", `{"exception": "Code: 241"}` + "\n", `{"_pop":"ny","_ti`} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if r.Method == http.MethodGet {
				fmt.Fprint(w, `{"name":"viewed_at"}`+"\n"+`{"name":"pop_id"}`+"\n"+`{"name":"title_id"}`+"\n")
				return
			}
			fmt.Fprint(w, `{"_pop":"ny","_title":"film","_episode":"","_kbps":"0","total_views":"1","total_bytes":"0"}`+"\n"+ending)
		}))
		defer server.Close()
		req := Request{PoPs: pops, From: firstDay, Until: firstDay + 1, Now: time.Now()}
		_, err := Fetch(t.Context(), s.store.Internal(), Config{URL: server.URL, Table: "t"}, req)
		rows := harness.Value[int](s.Site, `SELECT (SELECT count(*) FROM view_daily) + (SELECT count(*) FROM fetched_day)`)
		if err == nil || !strings.Contains(err.Error(), "broke off") || rows != 0 {
			t.Errorf("after %q: got %v and %d rows", ending, err, rows)
		}
	}
}
