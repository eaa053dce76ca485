package simulate

import (
	"bytes"
	"encoding/csv"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"strconv"
	"strings"
	"testing"
	"time"

	"cacheadvisor/internal/offline/synth"
	"cacheadvisor/internal/offline/trace"
	"cacheadvisor/internal/shared/cachepolicy"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/testenv"
)

func sourceOf(t *testing.T, text string) trace.Source {
	path := filepath.Join(t.TempDir(), "trace.csv")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return trace.Source{Paths: []string{path}}
}

func configOf(capacity int64, policies ...string) Config {
	return Config{Policies: policies, Capacities: []Capacity{{Bytes: capacity}}, Alphas: []float64{1}}
}

func run(t *testing.T, source trace.Source, config Config) []Result {
	t.Helper()
	results, err := Run(t.Context(), source, config)
	if err != nil {
		t.Fatal(err)
	}
	return results
}

func TestBlockTraceAgreesWithLibCacheSim(t *testing.T) {
	dir := testenv.RealData(t, "block-trace")
	text, _ := os.ReadFile(filepath.Join(dir, "expected.csv"))
	rows, err := csv.NewReader(bytes.NewReader(text)).ReadAll()
	if err != nil || len(rows) < 49 {
		t.Fatalf("%d expected rows: %v", len(rows), err)
	}
	source := trace.Source{Paths: []string{filepath.Join(dir, "cloudPhysicsIO.oracleGeneral.bin")}}
	for _, row := range rows[1:] {
		if row[0] == "sieve" { // not one of ours
			continue
		}
		capacity, _ := strconv.ParseInt(row[1], 10, 64)
		r := run(t, source, configOf(capacity, row[0]))[0]
		if got := []string{fmt.Sprint(*r.Misses), fmt.Sprint(r.MissBytes)}; !reflect.DeepEqual(got, row[2:]) {
			t.Errorf("%s at %d: misses and miss bytes are %v, want %v", row[0], capacity, got, row[2:])
		}
	}
}

// The string of references with which textbooks compare policies, on three frames.
func TestTextbookMisses(t *testing.T) {
	source := sourceOf(t, "object_id,size_bytes\n"+strings.ReplaceAll("7 0 1 2 0 3 0 4 2 3 0 3 2 1 2 0 1 7 0 1 ", " ", ",10\n"))
	for i, r := range run(t, source, configOf(30, "fifo", "lru", "belady")) {
		if want := []int64{15, 12, 9}[i]; r.Requests != 20 || *r.Misses != want || r.MissBytes != 10*want {
			t.Errorf("%s: %d misses of %d bytes, want %d", r.Policy, *r.Misses, r.MissBytes, want)
		}
	}
}

func TestRatiosWorkedByHand(t *testing.T) {
	// Two chunks are filled for 150 bytes, then hit; the last range cannot fit.
	source := sourceOf(t, "object_id,first_byte,last_byte\na,0,149\na,50,199\nb,0,299\n")
	source.ChunkBytes = 100
	config := configOf(200, "lru")
	config.Alphas = []float64{3}
	r := run(t, source, config)[0]
	got := []float64{float64(r.MissBytes), r.ByteHitRatio, r.IngressRatio, r.RedirectRatio, r.Efficiency}
	if want := []float64{450, 0.25, 200.0 / 300, 0.5, 1 - 1.5*200/600 - 0.5*0.5}; !reflect.DeepEqual(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestWarmUpIsReplayedButNotCounted(t *testing.T) {
	var text strings.Builder
	text.WriteString("time,object_id,size_bytes\n")
	for i := range 20_000 {
		fmt.Fprintf(&text, "%d,%d,1\n", 10*i, i%9000)
	}
	source := sourceOf(t, text.String())
	for flag, want := range map[string][2]int64{"0": {20_000, 9000}, "8500": {11_500, 500}, "1d": {11_360, 360}, "25h": {11_000, 0}} {
		config := configOf(10_000, "lru")
		if err := config.WarmUp.Set(flag); err != nil {
			t.Fatal(err)
		}
		if r := run(t, source, config)[0]; [2]int64{r.Requests, *r.Misses} != want {
			t.Errorf("warm-up %s: %d requests and %d misses, want %v", flag, r.Requests, *r.Misses, want)
		}
	}
}

func generated(t *testing.T, days, viewsPerDay int) trace.Source {
	traffic, err := synth.New(synth.Config{Seed: 1, Days: days, Titles: 100, ReleasesPerDay: 1, ViewsPerDay: viewsPerDay, Zipf: 0.9, TitleBytes: 15e6})
	if err != nil {
		t.Fatal(err)
	}
	var text strings.Builder
	traffic.WriteTrace(t.Context(), &text)
	return sourceOf(t, text.String())
}

func TestASweepEqualsItsRunsOneByOne(t *testing.T) {
	source := generated(t, 3, 300)
	config := Config{Policies: cachepolicy.Names(), Capacities: []Capacity{{Bytes: 1e8}, {Fraction: 0.2}}, Alphas: []float64{0.5, 2}}
	results := run(t, source, config)
	if len(results) != 4*len(config.Policies) {
		t.Fatalf("%d results", len(results))
	}
	for _, r := range results {
		alone := configOf(r.CapacityBytes, r.Policy)
		alone.Alphas = []float64{r.Alpha}
		if again := run(t, source, alone)[0]; !reflect.DeepEqual(again, r) || !r.Synthetic {
			t.Errorf("in a sweep %+v, and alone %+v", r, again)
		}
	}
}

func TestNothingBeatsTheBound(t *testing.T) {
	testenv.Tool(t, "clp")
	config := configOf(6e7, append([]string{Optimal}, cachepolicy.Names()...)...)
	config.Alphas, config.WarmUp = []float64{2}, WarmUp{Requests: 50}
	results := run(t, generated(t, 1, 150), config)
	for _, r := range results[1:] {
		if r.Efficiency > results[0].Efficiency+1e-6 {
			t.Errorf("%s has efficiency %v, and the bound is %v", r.Policy, r.Efficiency, results[0].Efficiency)
		}
	}
}

// A title that opens on the last day is served from the plan only if the
// calendar announces it: the planner must not see the day that it plans.
func TestHybridPlansFromEarlierDaysAndTheCalendar(t *testing.T) {
	var text strings.Builder
	text.WriteString("time,object_id,size_bytes\n")
	for hour := range 4 * 24 {
		fmt.Fprintf(&text, "%d,%s,100\n", 3600*hour, []string{"old", "old", "old", "new"}[hour/24])
	}
	source, config := sourceOf(t, text.String()), configOf(400, "lru")
	config.PlanShares, config.WarmUp = []float64{0.5}, WarmUp{Time: 24 * time.Hour}
	if r := run(t, source, config)[0]; *r.Misses != 1 || r.PlanFillBytes != 100 {
		t.Errorf("with no calendar: %d misses and %d bytes filled by night, want 1 and 100", *r.Misses, r.PlanFillBytes)
	}
	config.Releases = []catalog.Release{{TitleID: "new", Day: 3}}
	if r := run(t, source, config)[0]; *r.Misses != 0 || r.PlanFillBytes != 200 {
		t.Errorf("with a calendar: %d misses and %d bytes filled by night, want 0 and 200", *r.Misses, r.PlanFillBytes)
	}
}

func TestBadSettingsAreRefusedByCause(t *testing.T) {
	source := sourceOf(t, "object_id,size_bytes\na,1\n")
	for want, change := range map[string]func(*Config){
		"unknown policy":   func(c *Config) { c.Policies = []string{"no-such-policy"} },
		"at least one":     func(c *Config) { c.Policies = nil },
		"above zero":       func(c *Config) { c.Alphas = []float64{0} },
		"from 0 to 1":      func(c *Config) { c.PlanShares = []float64{80} },
		"an online policy": func(c *Config) { c.Policies, c.PlanShares = []string{"belady"}, []float64{0.5} },
		"with times":       func(c *Config) { c.PlanShares = []float64{0.5} },
		"whole trace":      func(c *Config) { c.WarmUp.Requests = 1 },
	} {
		config := configOf(10, "lru")
		change(&config)
		if _, err := Run(t.Context(), source, config); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	for _, text := range []string{"0", "-1", "0%", "101%", "big", ""} {
		if _, err := ParseCapacity(text); err == nil {
			t.Errorf("capacity %q was accepted", text)
		}
	}
}
