package test

import (
	"cmp"
	"fmt"
	"io"
	"io/fs"
	"math"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/internal/appliance"
	"cacheadvisor/internal/appliance/agent"
	"cacheadvisor/internal/appliance/edge"
	"cacheadvisor/internal/control/background"
	"cacheadvisor/internal/control/server"
	"cacheadvisor/internal/ingest/accesslog"
	"cacheadvisor/internal/offline/backtest"
	"cacheadvisor/internal/shared/score"
	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/caches"
	"cacheadvisor/internal/testenv/harness"
)

// The scaled-down trace: a few evenings in one PoP, whose disk holds about a fifth of the catalogue.
const (
	traceDays, traceViewsPerDay = 4, 350
	traceTitles, traceFiles     = 120, 8
	traceFileBytes              = 2000
)

type traceRequest struct {
	at     time.Time
	viewer int
	path   string
}

type trace struct {
	firstDay time.Time
	files    []harness.File
	requests []traceRequest
}

// newTrace has viewers who stop early, and a ranking of titles that shifts every day.
func newTrace() trace {
	random := rand.New(rand.NewPCG(5, 5))
	popularity := rand.NewZipf(random, 1.1, 3, traceTitles-1)
	tr := trace{firstDay: time.Now().UTC().Truncate(24*time.Hour).AddDate(0, 0, 1)}
	for title := range traceTitles {
		tr.files = append(tr.files, harness.Title(fmt.Sprint("t", title), "first", traceFiles, traceFileBytes)...)
	}
	for viewer := range traceDays * traceViewsPerDay {
		day := viewer / traceViewsPerDay
		title := (int(popularity.Uint64()) + 2*day) % traceTitles
		start := tr.firstDay.AddDate(0, 0, day).Add(18*time.Hour + time.Duration(random.IntN(5*3600))*time.Second)
		for file := range min(1+random.IntN(traceFiles+3), traceFiles) {
			path := tr.files[title*traceFiles+file].Path
			tr.requests = append(tr.requests, traceRequest{start.Add(time.Duration(file) * 3 * time.Minute), viewer, path})
		}
	}
	slices.SortStableFunc(tr.requests, func(a, b traceRequest) int { return a.at.Compare(b.at) })
	return tr
}

func (tr trace) origin(t *testing.T) *harness.Origin {
	origin := harness.NewOrigin(t, tr.files)
	origin.Misbehave(func(w http.ResponseWriter, _ *http.Request, _ []byte) bool {
		w.Header().Set("Cache-Control", "max-age=31536000")
		return false
	})
	return origin
}

func (r traceRequest) send(t *testing.T, cacheURL string) {
	request, _ := http.NewRequest(http.MethodGet, cacheURL+r.path, nil)
	request.Header.Set("User-Agent", fmt.Sprint("player ", r.viewer))
	resp, err := http.DefaultClient.Do(request)
	if err != nil {
		t.Fatal(err)
	}
	defer resp.Body.Close()
	if n, _ := io.Copy(io.Discard, resp.Body); resp.StatusCode != http.StatusOK || n != traceFileBytes {
		t.Fatalf("%s: got %d with %d bytes", r.path, resp.StatusCode, n)
	}
}

// throughNginx returns the origin's bytes, and the capacity that nginx had. Its
// keys_zone bounds it, since max_size is enforced only every few seconds.
func (tr trace) throughNginx(t *testing.T) (originBytes float64, capacity int64) {
	origin := tr.origin(t)
	plain := filepath.Join(t.TempDir(), "plain.conf")
	err := os.WriteFile(plain, []byte(`proxy_cache_path /var/cache/cacheadvisor keys_zone=video:32k inactive=1d;
		server { listen 8080; location / { proxy_pass http://127.0.0.1:8000; proxy_cache video; } }`), 0o600)
	if err != nil {
		t.Fatal(err)
	}
	nginx := caches.Nginx(t, caches.Setup{OriginURL: origin.URL, File: plain})
	for _, r := range tr.requests {
		r.send(t, nginx.URL)
	}
	filepath.WalkDir(filepath.Join(nginx.Dir, "cache"), func(_ string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() {
			capacity += traceFileBytes
		}
		return err
	})
	return float64(origin.Requests("/t") * traceFileBytes), capacity
}

// throughFiller runs an advisor and a filler on an injected clock, and returns the origin's bytes.
func (tr trace) throughFiller(t *testing.T, pops string) float64 {
	site := harness.New(t)
	site.Import("pops", pops)
	site.Import("segments", harness.SegmentsCSV(tr.files))
	var clock atomic.Int64
	clock.Store(tr.requests[0].at.Unix())
	now := func() time.Time { return time.Unix(clock.Load(), 0) }

	store, err := db.Open(t.Context(), site.DatabaseURL)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(store.Close)
	control, err := server.New(t.Context(), store, site.Bus(), server.Config{Listen: strings.TrimPrefix(site.AdvisorURL, "http://"), Now: now})
	if err != nil {
		t.Fatal(err)
	}
	site.Go(control.Run)
	origin := tr.origin(t)
	address := testenv.FreeAddress(t)
	const often = 50 * time.Millisecond
	config := appliance.Config{ID: "p", Now: now, Intervals: agent.Intervals{State: often, Health: often}}
	<-site.RunAppliance(config, edge.Settings{}, origin.URL, address)
	// Until the advisor has read the catalogue, the edge would keep files without a score.
	testenv.Eventually(t, "the advisor to know the catalogue", func() bool {
		status, _ := harness.Get(site.AdvisorURL + "/v1/appliances/p/lookup?path=" + tr.files[0].Path)
		return status == http.StatusOK
	})

	schedule := background.New(store, background.Defaults(), nil)
	for sent, r := range tr.requests {
		midnight := r.at.Truncate(24 * time.Hour)
		if now().Before(midnight) {
			testenv.Eventually(t, "the day's demand", func() bool {
				return harness.Value[int](site, `SELECT coalesce(sum(requests), 0) FROM pop_traffic`) == sent
			})
			clock.Store(midnight.Add(2 * time.Hour).Unix())
			if err := schedule.PlanDue(t.Context(), now()); err != nil {
				t.Fatal(err)
			}
			// The fills are paced by the clock, so it moves on while they last.
			testenv.Eventually(t, "the night's fills", func() bool {
				clock.Store(min(now().Add(score.Sample/10).Unix(), r.at.Unix()))
				return harness.Value[int](site, `SELECT count(*) FROM pop_fill_queue WHERE status IN ('pending', 'in_progress') AND cause = ''`) == 0
			})
		}
		clock.Store(r.at.Unix())
		r.send(t, "http://"+address)
	}
	return float64(origin.Requests("/t") * traceFileBytes)
}

func (tr trace) throughBacktest(t *testing.T, pops string) *backtest.Result {
	var log strings.Builder
	for _, r := range tr.requests {
		fmt.Fprintf(&log, "192.0.2.1 - - [%s] \"GET %s HTTP/1.1\" 200 %d \"-\" \"player %d\"\n",
			r.at.Format("02/Jan/2006:15:04:05 -0700"), r.path, traceFileBytes, r.viewer)
	}
	inputs, logFile := t.TempDir(), filepath.Join(t.TempDir(), "access.log")
	err := cmp.Or(
		os.WriteFile(filepath.Join(inputs, "pops.csv"), []byte(pops), 0o600),
		os.WriteFile(filepath.Join(inputs, "segments.csv"), []byte(harness.SegmentsCSV(tr.files)), 0o600),
		os.WriteFile(logFile, []byte(log.String()), 0o600))
	if err != nil {
		t.Fatal(err)
	}
	data, err := backtest.Load(t.Context(), []string{inputs, logFile}, nil, accesslog.Options{})
	if err != nil {
		t.Fatal(err)
	}
	result, err := backtest.Run(t.Context(), data, backtest.Options{Sweep: []float64{1}, WarmUp: new(0)})
	if err != nil {
		t.Fatal(err)
	}
	return result
}

func TestTheBacktestMatchesRealNginxAndARealFiller(t *testing.T) {
	if testing.Short() {
		t.Skip("the filler must keep up with a clock that runs days in a minute")
	}
	t.Parallel()
	tr := newTrace()
	nginxBytes, capacity := tr.throughNginx(t)
	pops := fmt.Sprintf("pop_id,timezone,capacity_bytes\np,UTC,%d\n", capacity)
	replayed := tr.throughBacktest(t, pops)
	for policy, measured := range map[backtest.Policy]float64{backtest.LRU: nginxBytes, backtest.Appliance: tr.throughFiller(t, pops)} {
		claimed := replayed.Of(policy).UpstreamBytes
		t.Logf("%s on %d bytes of disk: the origin sent %.0f bytes, and the backtest says %.0f (%+.1f%%)",
			policy, capacity, measured, claimed, 100*(claimed/measured-1))
		if math.Abs(claimed/measured-1) > 0.05 {
			t.Fail()
		}
	}
}
