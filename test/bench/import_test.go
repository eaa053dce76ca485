package bench

import (
	"bufio"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/harness"
)

// BenchmarkImportEvents loads a day of view events with 'advisor import', and with
// psql's \copy into a plain table that has no index or trigger. Peak memory is also
// given for a tenth of the rows, and so is the time of the roll-up that follows.
func BenchmarkImportEvents(b *testing.B) {
	psql := testenv.Tool(b, "psql")
	rows := 10_000_000
	if testing.Short() {
		rows = 1_000_000
	}
	site := harness.New(b)
	file := writeLines(b, rows, viewEvents)
	site.Exec(`CREATE TABLE plain (viewed_at timestamptz, pop_id text, title_id text, bitrate_kbps integer, bytes bigint)`)
	load := func(cmd *exec.Cmd, table string, want int) cost {
		site.Exec(`TRUNCATE plain, view_event, view_pending_batch, imported_file`)
		site.Exec(`CHECKPOINT`)
		took := measure(b, cmd)
		if got := harness.Value[int](site, `SELECT count(*) FROM `+table); got != want {
			b.Fatalf("%s loaded %d rows of %d", cmd.Args[0], got, want)
		}
		return took
	}
	peer := load(exec.Command(psql, site.DatabaseURL, "-c", `\copy plain FROM '`+file+`' CSV HEADER`), "plain", rows)
	ours := load(site.Command("advisor", "import", "views", file), "view_event", rows)
	tenth := load(site.Command("advisor", "import", "views", writeLines(b, rows/10, viewEvents)), "view_event", rows/10)

	b.ReportMetric(ours.wall, "import-s")
	b.ReportMetric(ours.cpu, "import-cpu-s")
	b.ReportMetric(peer.wall, "psql-s")
	b.ReportMetric(ours.wall/peer.wall, "ratio")
	b.ReportMetric(ours.peakMiB, "peak-MiB")
	b.ReportMetric(tenth.peakMiB, "tenth-peak-MiB")
	b.ReportMetric(timeRollUp(b, site), "tenth-roll-up-s")
}

// timeRollUp times the counting and the indexing of the events that viewEvents wrote.
func timeRollUp(b *testing.B, site *harness.Site) (seconds float64) {
	site.Exec(`
		INSERT INTO pop (pop_id, timezone, capacity_bytes) SELECT DISTINCT pop_id, 'UTC', 1 FROM view_event;
		INSERT INTO title (title_id, size_bytes) SELECT DISTINCT title_id, 2e9 FROM view_event;
		ANALYZE`)
	store, err := db.Open(b.Context(), site.DatabaseURL)
	if err != nil {
		b.Fatal(err)
	}
	defer store.Close()
	began := time.Now()
	if err := store.RollUpViews(b.Context(), began); err != nil {
		b.Fatal(err)
	}
	return time.Since(began).Seconds()
}

// BenchmarkImportLogs has GoAccess parse a day's combined log, with no report, and
// 'advisor import logs' parse it, map it through a catalogue and store it.
func BenchmarkImportLogs(b *testing.B) {
	goaccess := testenv.Tool(b, "goaccess")
	lines := 5_000_000
	if testing.Short() {
		lines = 300_000
	}
	site := harness.New(b)
	file := writeLines(b, lines, accessLog)
	site.Advisor("import", "segments", writeLines(b, loggedTitles, loggedCatalogue))
	tenth := measure(b, site.Command("advisor", "import", "logs", "--pop", "tenth", writeLines(b, lines/10, accessLog)))
	peer := measure(b, exec.Command(goaccess, file, "--no-global-config", "--log-format=COMBINED", "--process-and-exit", "--no-progress"))
	ours := measure(b, site.Command("advisor", "import", "logs", "--pop", "whole", file))
	// A segment has 500 bytes for each kbit/s.
	if got := harness.Value[int](site, `SELECT sum(bytes / bitrate_kbps / 500)::bigint FROM view_event WHERE pop_id = 'whole'`); got != lines {
		b.Fatalf("counted %d requests of %d", got, lines)
	}

	b.ReportMetric(ours.wall, "import-s")
	b.ReportMetric(peer.wall, "goaccess-s")
	b.ReportMetric(peer.wall/ours.wall, "speedup")
	b.ReportMetric(peer.cpu/ours.cpu, "cpu-speedup-without-postgres")
	b.ReportMetric(ours.peakMiB, "peak-MiB")
	b.ReportMetric(tenth.peakMiB, "tenth-peak-MiB")
}

// writeLines returns the path of a file that write has filled with n things.
func writeLines(b *testing.B, n int, write func(w io.Writer, n int, random *rand.Rand)) string {
	b.Helper()
	file, err := os.Create(filepath.Join(b.TempDir(), "input"))
	if err != nil {
		b.Fatal(err)
	}
	defer file.Close()
	w := bufio.NewWriter(file)
	write(w, n, rand.New(rand.NewPCG(1, 2)))
	if err := w.Flush(); err != nil {
		b.Fatal(err)
	}
	return file.Name()
}

// throughTheDay returns the time of the i-th of n things.
func throughTheDay(i, n int) time.Time {
	return time.Date(2026, time.March, 4, 0, 0, i*24*60*60/n, 0, time.UTC)
}

var loggedBitrates = []int{800, 2400, 5800}

func viewEvents(w io.Writer, n int, random *rand.Rand) {
	titles := rand.NewZipf(random, 1.1, 5, 14_999)
	fmt.Fprintln(w, "viewed_at,pop_id,title_id,bitrate_kbps,bytes")
	for i := range n {
		fmt.Fprintf(w, "%s,pop-%03d,title-%05d,%d,%d\n", throughTheDay(i, n).Format(time.RFC3339),
			random.IntN(200), titles.Uint64(), loggedBitrates[random.IntN(len(loggedBitrates))], random.Int64N(2e9))
	}
}

const (
	loggedTitles   = 1000
	loggedSegments = 30
)

func loggedPath(title, kbps, segment int) string {
	return fmt.Sprintf("/vod/title-%04d/%dk/segment-%d.m4s", title, kbps, segment)
}

func loggedCatalogue(w io.Writer, titles int, _ *rand.Rand) {
	fmt.Fprintln(w, "title_id,bitrate_kbps,path,size_bytes")
	for title := range titles {
		for _, kbps := range loggedBitrates {
			for segment := range loggedSegments {
				fmt.Fprintf(w, "title-%04d,%d,%s,%d\n", title, kbps, loggedPath(title, kbps, segment), kbps*500)
			}
		}
	}
}

// accessLog has a few hundred viewers at a time, each fetching a title's segments in turn.
func accessLog(w io.Writer, n int, random *rand.Rand) {
	agents := strings.Split("AppleCoreMedia/1.0.0.21E236 (iPhone; U; CPU OS 17_4 like Mac OS X; en_us)|Roku/DVP-12.5 (12.5.0.4178)|"+
		"Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/123.0.0.0 Safari/537.36", "|")
	titles := rand.NewZipf(random, 1.1, 5, loggedTitles-1)
	var viewers [250]struct{ title, kbps, segment int }
	for i := range n {
		who := random.IntN(len(viewers))
		v := &viewers[who]
		if v.segment == 0 {
			v.title = int(titles.Uint64())
			v.kbps = loggedBitrates[random.IntN(len(loggedBitrates))]
		}
		fmt.Fprintf(w, "192.0.2.%d - - [%s] \"GET %s HTTP/1.1\" 200 %d \"https://player.example/\" \"%s\"\n", who+1,
			throughTheDay(i, n).Format("02/Jan/2006:15:04:05 -0700"), loggedPath(v.title, v.kbps, v.segment), v.kbps*500, agents[who%len(agents)])
		v.segment = (v.segment + 1) % loggedSegments
	}
}
