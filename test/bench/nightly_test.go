package bench

import (
	"flag"
	"fmt"
	"os/exec"
	"testing"
	"time"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/bigfleet"
	"cacheadvisor/internal/testenv/harness"
)

// ordinaryDay follows a day on which every model is refitted, however long its history.
var ordinaryDay = catalog.DayOf(time.Date(2026, time.March, 13, 0, 0, 0, 0, time.UTC))

var popScale = flag.Float64("pop-scale", 1, "multiply each PoP's daily rows and disks by this, to fit a smaller machine")

// BenchmarkNight times 'advisor run' on an ordinary night, one that follows a
// night whose fills are done, against psql copying the same history out. It does
// so for a tenth of the fleet and then for all of it; growth is the cost of a PoP
// in the second over its cost in the first, so 1 is linear.
func BenchmarkNight(b *testing.B) { benchmarkGrowth(b, 200) }

// BenchmarkLargeFleet is BenchmarkNight for 2,000 PoPs. At full scale it needs 50 GB of
// disk, most of which shrinks with -pop-scale.
func BenchmarkLargeFleet(b *testing.B) { benchmarkGrowth(b, 2000) }

func benchmarkGrowth(b *testing.B, allPoPs int) {
	psql := testenv.Tool(b, "psql")
	if testing.Short() {
		allPoPs /= 10
	}
	var smallCost float64
	for _, pops := range []int{allPoPs / 10, allPoPs} {
		b.Run(fmt.Sprint("pops=", pops), func(b *testing.B) {
			site, refit := siteAfterRefit(b, pops, 30)
			peer := measure(b, exec.CommandContext(b.Context(), psql, site.DatabaseURL, "-X", "-o", "/dev/null", "-c",
				`COPY (SELECT day, pop_id, title_id, episode_id, bitrate_kbps, views, bytes FROM view_daily) TO STDOUT`)).wall
			night := runNight(b, site, ordinaryDay, pops)

			reportNights(b, night, refit)
			b.ReportMetric(harness.Value[float64](site, `SELECT count(*)::float8 FROM view_daily`), "rows")
			b.ReportMetric(harness.Value[float64](site, `SELECT count(*)::float8 FROM pop_fill_queue WHERE status = 'pending'`), "fills")
			b.ReportMetric(peer, "psql-s")
			b.ReportMetric(night.wall/peer, "ratio")
			if smallCost == 0 {
				smallCost = night.wall / float64(pops)
			} else {
				b.ReportMetric(night.wall/float64(pops)/smallCost, "growth")
			}
			logTableSizes(b, site)
		})
	}
}

// BenchmarkHistory times an ordinary night of 30 PoPs after 35 days of history and
// after 385. It also times that night for one PoP alone, as the night's first run.
func BenchmarkHistory(b *testing.B) {
	pops := 30
	if testing.Short() {
		pops = 3
	}
	var month cost
	for _, days := range []int{35, 385} {
		b.Run(fmt.Sprint("days=", days), func(b *testing.B) {
			site, refit := siteAfterRefit(b, pops, days)
			one := runNight(b, site, ordinaryDay, 1, "--pop", bigfleet.PoPID(0))
			// The fleet's run must read the new day itself, and plan that PoP too.
			site.Exec(`DELETE FROM night_pack WHERE day = $1`, (ordinaryDay - 1).Time())
			site.Exec(`DELETE FROM night_summary WHERE day = $1`, (ordinaryDay - 1).Time())
			site.Exec(`UPDATE plan SET input_digest = ''`)
			night := runNight(b, site, ordinaryDay, pops)

			reportNights(b, night, refit)
			b.ReportMetric(one.wall, "one-pop-s")
			b.ReportMetric(one.wall/night.wall, "one-pop-share")
			if month.wall == 0 {
				month = night
			} else {
				b.ReportMetric(night.wall/month.wall, "time-growth")
				b.ReportMetric(night.peakMiB/month.peakMiB, "memory-growth")
			}
		})
	}
}

// siteAfterRefit loads a fleet, and runs and fills the two nights before ordinaryDay.
// It returns the cost of the second, on which the model is refitted.
func siteAfterRefit(b *testing.B, pops, days int) (*harness.Site, cost) {
	b.Helper()
	must := func(err error) {
		if err != nil {
			b.Fatal(err)
		}
	}
	shape := bigfleet.Full(ordinaryDay)
	shape.PoPs = pops
	shape.Days = days
	shape.RowsPerDay = int(float64(shape.RowsPerDay) * *popScale)
	shape.HeldShare *= *popScale
	site := harness.New(b)
	site.Advisor("migrate") // If the programs do not build, that shows before the long load.
	must(shape.Load(b.Context(), site.DatabaseURL))
	first := runNight(b, site, ordinaryDay-2, pops)
	b.ReportMetric(first.wall, "first-s")
	b.ReportMetric(first.peakMiB, "first-peak-MiB")
	must(bigfleet.Fill(b.Context(), site.DatabaseURL))
	refit := runNight(b, site, ordinaryDay-1, pops)
	must(bigfleet.Fill(b.Context(), site.DatabaseURL))
	return site, refit
}

// runNight runs a night, after which so many PoPs must have an active plan for the day.
func runNight(b *testing.B, site *harness.Site, day catalog.Day, pops int, args ...string) cost {
	b.Helper()
	took := measure(b, site.Command("advisor", append([]string{"run", "--date", day.String()}, args...)...))
	planned := harness.Value[int](site, `SELECT count(*) FROM plan WHERE state = 'active' AND day = $1 AND planned_bytes > 0`, day.Time())
	if planned != pops {
		b.Fatalf("%d of %d PoPs were planned", planned, pops)
	}
	return took
}

func reportNights(b *testing.B, night, refit cost) {
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(night.wall, "run-s")
	b.ReportMetric(night.cpu, "run-cpu-s")
	b.ReportMetric(night.peakMiB, "peak-MiB")
	b.ReportMetric(refit.wall, "refit-s")
	b.ReportMetric(refit.peakMiB, "refit-peak-MiB")
}

// logTableSizes gives the figures for the sizing table in docs/performance.md.
func logTableSizes(b *testing.B, site *harness.Site) {
	b.Log(harness.Column[string](site, `
		SELECT coalesce(pg_partition_root(oid), oid)::regclass || '=' || round(sum(pg_total_relation_size(oid)) / 1e6) || 'MB'
		FROM pg_class WHERE relkind = 'r' AND relnamespace = current_schema()::regnamespace
		GROUP BY coalesce(pg_partition_root(oid), oid) HAVING sum(pg_total_relation_size(oid)) > 5e6 ORDER BY 1`))
}
