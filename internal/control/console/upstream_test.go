package console

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/db"
	"cacheadvisor/internal/ingest/importer"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/testenv"
)

// A backtest of ten days. 18 GB in the ten evenings' 40 hours is 1 Mbps.
const backtestOfOnePoP = `{
	"first_scored_day": "2026-03-01", "last_day": "2026-03-10", "scored_days": 10, "peak": "20:00-00:00",
	"recommendation": {"install": "appliance"},
	"pops": [{"pop_id": "logs", "policies": [
		{"policy": "lru", "peak_upstream_bytes": 72e9, "p95_upstream_mbps": 16},
		{"policy": "warmed", "peak_upstream_bytes": 54e9, "p95_upstream_mbps": 14},
		{"policy": "appliance", "peak_upstream_bytes": 18e9, "p95_upstream_mbps": 11}]}]}`

func (f fixture) importBacktest(text, popID string) error {
	im := importer.Importer{Store: f.store}
	_, err := im.Backtest(f.t.Context(), "result.json", strings.NewReader(text), importer.BacktestChoice{PoPID: popID})
	return err
}

func TestUpstreamTrafficStandsBesideTheBacktests(t *testing.T) {
	f := newFixture(t)
	must(f.store.ImportPoPs(t.Context(), db.Values([]catalog.PoP{{ID: "tokyo", Timezone: "Asia/Tokyo"}, {ID: "idle", Timezone: "UTC"}})))
	conn := must(pgx.Connect(t.Context(), f.url))
	defer conn.Close(t.Context())
	// traffic adds steady misses and fills, in Mbps, to some minutes. Hits never count.
	traffic := func(from string, minutes, misses, fills int) {
		must(conn.Exec(t.Context(), `
			INSERT INTO pop_traffic (pop_id, minute, requests, hit_bytes, not_planned_bytes, not_filled_bytes, holder_unhealthy_bytes, fill_bytes)
			SELECT 'tokyo', $1::text::timestamptz + n * interval '1 minute', 1, 1e12, $3 * 7.5e6, 0, 0, $4 * 7.5e6
			FROM generate_series(0, $2 - 1) n`, from, minutes, misses, fills))
	}
	// From the first traffic to now there are 529 samples, of which the highest 26 are not billed.
	traffic("2026-03-01 20:00+09", 60, 999, 0) // more than a week ago
	traffic("2026-03-17 20:00+09", 240, 6, 0)  // one of the two evenings
	traffic("2026-03-19 02:00+09", 130, 0, 50)
	traffic("2026-03-19 05:00+09", 5, 2, 10)
	f.expect(get("/v1/fleet"), http.StatusOK,
		`"upstream":{"samples":529,"peak_mbps":3,"p95_mbps":12,"expected":null}`,
		`"upstream":{"samples":0,"peak_mbps":null,"p95_mbps":null,"expected":null}`)

	for text, want := range map[string]string{
		backtestOfOnePoP:        `none of its PoPs ("logs") is in the fleet`,
		`{"policies": []}`:      "no traffic by PoP",
		"POLICY  HIT RATE\nlru": "not the output of 'advisor backtest --json'",
	} {
		if err := f.importBacktest(text, ""); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	must(0, f.importBacktest(backtestOfOnePoP, "tokyo"))
	f.expect(get("/v1/fleet"), http.StatusOK, `{"pops":1,"p95_mbps":12,"expected_p95_mbps":11,"baseline_p95_mbps":16}`)
	f.expect(get("/"), http.StatusOK, "25.0% less", "\"Peak, expected\">1.00\u00a0Mbit/s", "\"Peak, LRU alone\">4.00\u00a0Mbit/s")
}

func TestALargeFleetsTrafficIsReadInTheBackground(t *testing.T) {
	f := newFixture(t)
	conn := must(pgx.Connect(t.Context(), f.url))
	defer conn.Close(t.Context())
	must(conn.Exec(t.Context(), `
		INSERT INTO pop (pop_id, timezone, capacity_bytes) SELECT n, 'UTC', 1 FROM generate_series(1, 6) n;
		INSERT INTO pop_traffic SELECT pop_id, '2026-03-13Z', 1, 0, 0, 0, 0 FROM pop`))
	var cache upstreamCache
	samplesAt := func(now time.Time) int { return must(cache.get(t.Context(), f.store, now))["1"].Samples }

	first := samplesAt(morning)
	later := morning.Add(sampleLength)
	if kept := samplesAt(later); kept != first {
		t.Errorf("the visit waited for %d samples, though %d were at hand", kept, first)
	}
	testenv.Eventually(t, "the next sample to show", func() bool { return samplesAt(later) == first+1 })
}
