package bench

import (
	"crypto/sha256"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/harness"
)

// BenchmarkFill times 'filler run', from its start until SQL shows every row
// completed, against curl fetching the same 2 GB from the same origin, followed
// by sha256sum on every core, and sync.
func BenchmarkFill(b *testing.B) {
	testenv.Tool(b, "curl")
	testenv.Tool(b, "sha256sum")
	titles, filesPerTitle, fileBytes := 10, 100, 2_000_000
	if testing.Short() {
		titles = 2
	}
	root, peerDir := b.TempDir(), b.TempDir()
	origin := httptest.NewServer(http.FileServer(http.Dir(root)))
	defer origin.Close()
	var segments, urls, sums strings.Builder
	for title := range titles {
		for _, f := range harness.Title(fmt.Sprint("t", title), "first", filesPerTitle, fileBytes) {
			sum := sha256.Sum256(f.Content)
			writeBenchFile(b, filepath.Join(root, f.Path), f.Content)
			fmt.Fprintf(&segments, "%s,%s,%d,%x\n", f.TitleID, f.Path, fileBytes, sum)
			fmt.Fprintf(&urls, "url = %s%s\noutput = .%s\n", origin.URL, f.Path, f.Path)
			fmt.Fprintf(&sums, "%x  .%s\n", sum, f.Path)
		}
	}
	writeBenchFile(b, filepath.Join(peerDir, "urls"), []byte(urls.String()))
	writeBenchFile(b, filepath.Join(peerDir, "sums"), []byte(sums.String()))
	site := siteWanting(b, segments.String())

	timeShell(b, peerDir, "sync")
	peer := timeShell(b, peerDir, `curl --parallel --no-progress-meter --fail --create-dirs -K urls &&
		split -n "r/$(nproc)" sums part. && ls part.* | xargs -P 0 -n 1 sha256sum --quiet -c && sync`)
	began := time.Now()
	awaitFilled(site, site.StartFiller(harness.Filler{Appliance: "pop", Origin: origin.URL}), titles)
	ours := time.Since(began).Seconds()

	b.ReportMetric(0, "ns/op")
	b.ReportMetric(ours, "filler-s")
	b.ReportMetric(peer, "curl-s")
	b.ReportMetric(ours/peer, "ratio")
}

// BenchmarkRestart kills a filler that holds a million files, and times it from
// its start until it serves one of them, against find listing its store. Both
// run with warm caches. The peak of memory includes some seconds of serving.
func BenchmarkRestart(b *testing.B) {
	titles, filesPerTitle := 1000, 1000
	if testing.Short() {
		titles = 50
	}
	// Each file's content is its path.
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { io.WriteString(w, r.URL.Path) }))
	defer origin.Close()
	pathOf := func(n int) string {
		return fmt.Sprintf("/vod/title-%04d/avc-1080p/segment-%05d.m4s", n%titles, n/titles%filesPerTitle)
	}
	var segments strings.Builder
	for n := range titles * filesPerTitle {
		fmt.Fprintf(&segments, "t%d,%s,%d,%x\n", n%titles, pathOf(n), len(pathOf(n)), sha256.Sum256([]byte(pathOf(n))))
	}
	site, dir := siteWanting(b, segments.String()), b.TempDir()
	began := time.Now()
	filler := site.StartFiller(harness.Filler{Appliance: "pop", Origin: origin.URL, Store: dir, Args: []string{"--misses", "off"}})
	awaitFilled(site, filler, titles)
	b.ReportMetric(float64(titles*filesPerTitle)/time.Since(began).Seconds(), "filled-files/s")
	filler.Kill()

	timeShell(b, dir, "find . >/dev/null")
	peer := timeShell(b, dir, "find . >/dev/null")
	served := func(n int) bool {
		status, body := harness.Get(filler.URL + pathOf(n))
		return status == http.StatusOK && string(body) == pathOf(n)
	}
	began = time.Now()
	filler.Restart()
	filler.Until("it serves", func() bool { return served(titles*filesPerTitle - 1) })
	ours := time.Since(began).Seconds()
	for n := 0; n < titles*filesPerTitle; n += 3 {
		if !served(n) {
			b.Fatalf("%s is not served", pathOf(n))
		}
	}

	b.ReportMetric(0, "ns/op")
	b.ReportMetric(ours, "restart-s")
	b.ReportMetric(peer, "find-s")
	b.ReportMetric(ours/peer, "ratio")
	b.ReportMetric(peakMiB(filler.PID()), "peak-MiB")
}

// siteWanting has one PoP, named pop, whose plan wants every title of the given segment rows.
func siteWanting(b *testing.B, segments string) *harness.Site {
	site := harness.New(b)
	site.Import("pops", "pop_id,timezone,capacity_bytes\npop,UTC,1TB\n")
	site.Import("segments", "title_id,path,size_bytes,sha256\n"+segments)
	site.Exec(`INSERT INTO view_event (viewed_at, pop_id, title_id) SELECT '2026-03-01 12:00Z', 'pop', title_id FROM title`)
	site.Advisor("run", "--date", "2026-03-02", "--policy", "classic")
	site.Serve("--no-hot-fill")
	return site
}

func awaitFilled(site *harness.Site, filler *harness.Process, titles int) {
	// The deadline is for each step forward, as the whole may take minutes.
	for done := 0; done < titles; {
		before := done
		filler.Until("more is filled", func() bool {
			done = harness.Value[int](site, `SELECT count(*) FROM pop_fill_queue WHERE status = 'completed'`)
			return done > before
		})
	}
}

func timeShell(b *testing.B, dir, script string) (seconds float64) {
	cmd := exec.CommandContext(b.Context(), "sh", "-c", script)
	cmd.Dir = dir
	return measure(b, cmd).wall
}

func writeBenchFile(b *testing.B, path string, content []byte) {
	if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		b.Fatal(err)
	}
	if err := os.WriteFile(path, content, 0o644); err != nil {
		b.Fatal(err)
	}
}
