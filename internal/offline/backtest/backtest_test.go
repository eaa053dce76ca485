package backtest

import (
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"testing"

	"cacheadvisor/internal/ingest/accesslog"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/units"
	"cacheadvisor/internal/testenv"
)

var (
	noSweep   = Options{Sweep: []float64{1}}
	onlyPlans = Options{Sweep: []float64{1}, plansOnly: true}
)

func run(t *testing.T, data Data, options Options) *Result {
	t.Helper()
	result, err := Run(t.Context(), data, options)
	if err != nil {
		t.Fatal(err)
	}
	return result
}

func load(t *testing.T, paths ...string) Data {
	t.Helper()
	data, err := Load(t.Context(), paths, nil, accesslog.Options{})
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func folder(t *testing.T, files map[string]string) string {
	dir := t.TempDir()
	for name, text := range files {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

// The PoP holds one title. It is asked for a; a, b, b; and c, c, b on the day that c opens.
var tinyFolder = map[string]string{
	"pops.csv":     "pop_id,timezone,capacity_bytes,fill_start,fill_end\np,Asia/Tokyo,100,02:00,04:00\n",
	"catalog.csv":  "title_id,size_bytes\na,100\nb,100\nc,100\n",
	"releases.csv": "title_id,release_date,expected_views\nc,2026-03-03,50\n",
	"views.csv": `viewed_at,pop_id,title_id
2026-03-01T20:00:00+09:00,p,a
2026-03-02T08:00:00+09:00,p,a
2026-03-02T20:00:00+09:00,p,b
2026-03-02T20:10:00+09:00,p,b
2026-03-03T20:00:00+09:00,p,c
2026-03-03T20:30:00+09:00,p,c
2026-03-03T20:40:00+09:00,p,b
`,
}

func TestScoresOfATinyLog(t *testing.T) {
	result := run(t, load(t, folder(t, tinyFolder)), Options{})
	for policy, want := range map[Policy]string{
		Yesterday: "33.3% 0.0% 100 B 1.00 0 B 500 B 200 B",
		Oracle:    "66.7% 100.0% 100 B 1.00 0 B 300 B 100 B",
		LRU:       "50.0% 50.0% 200 B 2.00 0 B 300 B 200 B",
		Ours:      "33.3% 100.0% 0 B 0.00 0 B 400 B 200 B",
	} {
		if got := strings.Join(result.Of(policy).cells(), " "); got != want {
			t.Errorf("%s: got %s, want %s", policy, got, want)
		}
	}
	if twice := result.Sweep[len(result.Sweep)-1]; twice.CapacityBytes != 200 || twice.Of(Oracle).HitRate != 1 {
		t.Errorf("with twice the disk, got %+v", twice)
	}
	var text strings.Builder
	if err := result.Print(&text); err != nil || !strings.Contains(text.String(), "only 3 days") {
		t.Errorf("got %s, %v", &text, err)
	}
	if err := result.Page("tiny").WriteFile(filepath.Join(t.TempDir(), "report.html")); err != nil {
		t.Error(err)
	}
}

func TestFillsThatNobodyWatches(t *testing.T) {
	passing := func(_ *rand.Rand, title, day int, _ float64) float64 { return map[bool]float64{true: 1}[title == day] }
	result := run(t, generate(passing, 1, 8, 8, 1, 100), noSweep)
	if s := result.Of(Yesterday); s.FilledBytes != 5*gb || s.UnwatchedFillBytes != 5*gb || result.Of(Oracle).UnwatchedFillBytes != 0 {
		t.Errorf("got %+v", result.Policies)
	}
}

func TestBadInputIsNamed(t *testing.T) {
	const views = "day,pop_id,title_id,views\n2026-03-01,p,a,1\n"
	for want, files := range map[string]map[string]string{
		"no views":     {"catalog.csv": tinyFolder["catalog.csv"]},
		"with a size":  {"catalog.csv": "title_id\na\n", "views.csv": views},
		"only one day": {"catalog.csv": tinyFolder["catalog.csv"], "views.csv": views},
		"listed edge":  {"pops.csv": "pop_id,timezone,capacity_bytes\nq,UTC,1\n", "views.csv": views},
	} {
		if _, err := Run(t.Context(), load(t, folder(t, files)), Options{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestAccessLogsNeedNothingElse(t *testing.T) {
	var log strings.Builder
	for i := range 400 {
		fmt.Fprintf(&log, "192.0.2.1 - - [%02d/Mar/2026:%02d:00:00 +0000] \"GET /v/film%d.mp4 HTTP/1.1\" 200 1000 \"-\" \"player\"\n",
			1+i/100, i%100/5, i%2*(i%40))
	}
	result := run(t, load(t, folder(t, map[string]string{"access.log": log.String()})), Options{})
	if !result.CapacityAssumed || len(result.Sweep) < 5 || result.Of(Ours).HitRate < 0.5 || result.Of(LRU).HitRate == 0 {
		t.Errorf("got %+v", result)
	}
}

func TestLaterDaysChangeNoEarlierPlan(t *testing.T) {
	const change = firstDay + 40
	plans := func(data Data) (early, late []string) {
		options := onlyPlans
		options.OnPlan = func(day catalog.Day, pop string, titles []string) error {
			if plan := fmt.Sprint(day, pop, titles); day <= change {
				early = append(early, plan)
			} else {
				late = append(late, plan)
			}
			return nil
		}
		run(t, data, options)
		return early, late
	}
	data := generate(wandering, 3, 40, 50, 6, 300)
	for i, v := range data.Views {
		if i%5 == 0 {
			data.Signals = append(data.Signals, catalog.Signal{Day: v.Day - 1, TitleID: v.TitleID, Kind: "search", Value: float64(v.Views)})
		}
	}
	for i, r := range data.Renditions {
		data.Releases = append(data.Releases, catalog.Release{TitleID: r.TitleID, Day: firstDay + catalog.Day(10+i)})
	}
	early, late := plans(data)
	for i, v := range data.Views {
		if v.Day >= change {
			data.Views[i].Views = 1 + 5000/v.Views
		}
	}
	for i, s := range data.Signals {
		if s.Day >= change {
			data.Signals[i].Kind, data.Signals[i].Value = "browse", 1e6/s.Value
		}
	}
	if earlyAfter, lateAfter := plans(data); !slices.Equal(early, earlyAfter) || slices.Equal(late, lateAfter) {
		t.Errorf("the earlier plans are the same: %v; the later: %v", slices.Equal(early, earlyAfter), slices.Equal(late, lateAfter))
	}
}

func TestNeverFarBelowYesterdaysList(t *testing.T) {
	slow(t)
	for name, r := range map[string]rhythm{
		"steady":    steady,
		"wandering": wandering,
		"steady, then wandering": func(random *rand.Rand, title, day int, yesterday float64) float64 {
			if day < 45 {
				return zipf(title)
			}
			return wandering(random, title, day, yesterday)
		},
		"bursts with no calendar": func(random *rand.Rand, title, _ int, yesterday float64) float64 {
			if random.IntN(50) == 0 {
				return random.ExpFloat64()
			}
			return 0.7*yesterday + 0.01*zipf(title)
		},
		"reshuffled every ten days": func(_ *rand.Rand, title, day int, _ float64) float64 { return zipf((title + day/10*17) % 60) },
		"a rhythm of three days": func(_ *rand.Rand, title, day int, _ float64) float64 {
			return zipf(title) * (1.5 + math.Sin(2*math.Pi*float64(day+title)/3))
		},
	} {
		result := run(t, generate(r, 3, 60, 84, 8, 20_000), Options{Sweep: []float64{0.25, 3}, plansOnly: true})
		for _, point := range result.Sweep {
			ours, yesterday := 100*point.Of(Ours).HitRate, 100*point.Of(Yesterday).HitRate
			if t.Logf("%s, %v times the disk: %.2f%% against %.2f%%", name, point.Scale, ours, yesterday); ours < yesterday-0.2 {
				t.Fail()
			}
		}
	}
}

func TestRankingByRenditionSavesDisk(t *testing.T) {
	slow(t)
	byTitle := run(t, shows(true), onlyPlans).Of(Ours).HitRate
	sweep := run(t, shows(false), Options{Sweep: []float64{0.5, 0.55}, plansOnly: true}).Sweep
	for _, point := range sweep {
		t.Logf("by rendition, %v times the disk: %s; by title: %s", point.Scale, units.FormatPercent(point.Of(Ours).HitRate), units.FormatPercent(byTitle))
	}
	if sweep[1].Of(Ours).HitRate < byTitle {
		t.Error("it saves less than 45%")
	}
}

func TestRealData(t *testing.T) {
	for _, c := range []struct {
		name      string
		noSignals bool
		hitRate   float64
		fills     float64
	}{
		{"india-cinema", false, 0.860, 0.95},
		{"india-cinema", true, 0.825, 1},
		{"japan-cinema", false, 0.657, 0.75},
		{"movie-tweets", false, 0.514, 15},
	} {
		t.Run(fmt.Sprintf("%s,no_signals=%v", c.name, c.noSignals), func(t *testing.T) {
			dir := testenv.RealData(t, c.name)
			slow(t)
			data := load(t, dir)
			if c.noSignals {
				data.Signals = nil
			}
			ours := run(t, data, onlyPlans).Of(Ours)
			if t.Logf("%.2f%% at %.2f fills a night", 100*ours.HitRate, ours.FillsPerNight); ours.HitRate < c.hitRate || ours.FillsPerNight > c.fills {
				t.Errorf("want %s at %v", units.FormatPercent(c.hitRate), c.fills)
			}
		})
	}
}

// slow marks a test of figures, which the race detector would make minutes long.
func slow(t *testing.T) {
	info, _ := debug.ReadBuildInfo()
	if testing.Short() || info != nil && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		t.Skip("replays months")
	}
	t.Parallel()
}
