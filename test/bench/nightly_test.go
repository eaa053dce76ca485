package bench

import (
	"fmt"
	"os/exec"
	"testing"
	"time"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/bigfleet"
	"cacheadvisor/internal/testenv/harness"
)

// BenchmarkNight times 'advisor run' on an ordinary night, one that follows a
// night whose fills are done, against psql copying the same history out. It does
// so for a tenth of the fleet and then for all of it; growth is the cost of a PoP
// in the second over its cost in the first, so 1 is linear.
func BenchmarkNight(b *testing.B) {
	psql := testenv.Tool(b, "psql")
	shape := bigfleet.Full(catalog.DayOf(time.Date(2026, time.March, 19, 0, 0, 0, 0, time.UTC)))
	if testing.Short() {
		shape.PoPs /= 10
	}
	var smallCost float64
	for _, pops := range []int{shape.PoPs / 10, shape.PoPs} {
		shape.PoPs = pops
		b.Run(fmt.Sprint("pops=", pops), func(b *testing.B) {
			site := harness.New(b)
			if err := shape.Load(b.Context(), site.DatabaseURL); err != nil {
				b.Fatal(err)
			}
			if err := bigfleet.PlanAndFill(b.Context(), site.DatabaseURL, shape.Day-1); err != nil {
				b.Fatal(err)
			}
			peer := measure(b, exec.CommandContext(b.Context(), psql, site.DatabaseURL, "-X", "-o", "/dev/null", "-c",
				`COPY (SELECT day, pop_id, title_id, episode_id, bitrate_kbps, views, bytes FROM view_daily) TO STDOUT`)).wall
			night := measure(b, site.Command("advisor", "run", "--date", shape.Day.String()))
			ours := night.wall

			if planned := harness.Value[int](site, `SELECT count(*) FROM plan WHERE state = 'active' AND day = $1`, shape.Day.Time()); planned != pops {
				b.Fatalf("%d of %d PoPs were planned", planned, pops)
			}
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(harness.Value[float64](site, `SELECT count(*)::float8 FROM view_daily`), "rows")
			b.ReportMetric(harness.Value[float64](site, `SELECT count(*)::float8 FROM pop_fill_queue WHERE status = 'pending'`), "fills")
			b.ReportMetric(ours, "run-s")
			b.ReportMetric(night.cpu, "run-cpu-s")
			b.ReportMetric(peer, "psql-s")
			b.ReportMetric(ours/peer, "ratio")
			b.ReportMetric(night.peakMiB, "peak-MiB")
			if smallCost == 0 {
				smallCost = ours / float64(pops)
			} else {
				b.ReportMetric(ours/float64(pops)/smallCost, "growth")
			}
		})
	}
}
