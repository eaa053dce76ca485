package console

import (
	"context"
	"log/slog"
	"math"
	"strconv"
	"sync"
	"time"

	"github.com/dustin/go-humanize"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/units"
)

const (
	// upstreamSpan is a whole week, because weekends are busier than weekdays.
	upstreamSpan = 7 * 24 * time.Hour

	// costlySamples is the size above which a result is cached: about a week of five PoPs.
	costlySamples = 10_000
	sampleLength  = 5 * time.Minute
	samplesPerDay = 288
)

// upstreamCache reads the PoPs' upstream traffic. It is safe for concurrent use.
//
// A week of 200 PoPs is two million rows, which take seconds to read, so a large fleet's
// result is cached. Once it is one sample old, the next visitor still gets it, but
// starts a new reading in the background. A small fleet's is read on every visit.
type upstreamCache struct {
	mu     sync.Mutex
	kept   map[string]catalog.UpstreamTraffic // nil while reading is cheap
	readAt time.Time
}

func (c *upstreamCache) get(ctx context.Context, store *db.DB, now time.Time) (map[string]catalog.UpstreamTraffic, error) {
	c.mu.Lock()
	kept := c.kept
	isDue := now.Sub(c.readAt) >= sampleLength
	if isDue {
		c.readAt = now
	}
	c.mu.Unlock()
	if kept == nil {
		return c.read(ctx, store, now)
	}
	if isDue {
		go func() {
			ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), sampleLength)
			defer cancel()
			if _, err := c.read(ctx, store, now); err != nil {
				slog.Warn("the console shows older upstream traffic", "error", err)
			}
		}()
	}
	return kept, nil
}

func (c *upstreamCache) read(ctx context.Context, store *db.DB, now time.Time) (map[string]catalog.UpstreamTraffic, error) {
	traffic, err := store.UpstreamTraffic(ctx, now.Add(-upstreamSpan), now)
	if err != nil {
		return nil, err
	}
	byPoP := map[string]catalog.UpstreamTraffic{}
	samples := 0
	for _, pop := range traffic {
		byPoP[pop.PoPID] = pop
		samples += pop.Samples
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.kept = nil
	if samples > costlySamples {
		c.kept = byPoP
	}
	return byPoP, nil
}

// upstreamTotal adds up the 95th percentiles of the edges, as their bills would.
//
// An edge is compared with its backtest only once a whole day has been measured, because
// a quiet morning alone would look like a saving. If any edge can be compared, only such
// edges count, so that the three figures cover the same PoPs.
type upstreamTotal struct {
	PoPs            int      `json:"pops"`
	P95Mbps         float64  `json:"p95_mbps"`
	ExpectedP95Mbps *float64 `json:"expected_p95_mbps"`
	BaselineP95Mbps *float64 `json:"baseline_p95_mbps"`
}

func totalUpstream(glances []db.PoPGlance, byPoP map[string]catalog.UpstreamTraffic) upstreamTotal {
	var all, backtested upstreamTotal
	var expected, baseline float64
	for _, glance := range glances {
		traffic := byPoP[glance.PoPID]
		if glance.Shield || traffic.P95Mbps == nil {
			continue
		}
		all.PoPs++
		all.P95Mbps += *traffic.P95Mbps
		if traffic.Expected != nil && traffic.Samples >= samplesPerDay {
			backtested.PoPs++
			backtested.P95Mbps += *traffic.P95Mbps
			expected += traffic.Expected.P95Mbps
			baseline += traffic.Expected.BaselineP95Mbps
		}
	}
	if backtested.PoPs == 0 {
		return all
	}
	backtested.ExpectedP95Mbps = &expected
	backtested.BaselineP95Mbps = &baseline
	return backtested
}

// Change says how the traffic compares with the baseline's, or nothing if there is none.
func (t upstreamTotal) Change() string {
	if t.BaselineP95Mbps == nil || *t.BaselineP95Mbps == 0 {
		return ""
	}
	share := t.P95Mbps / *t.BaselineP95Mbps
	if share > 1 {
		return units.FormatPercent(share-1) + " more"
	}
	return units.FormatPercent(1-share) + " less"
}

// formatMbps writes a rate with three significant digits, such as "1.25 Gbit/s".
func formatMbps(mbps float64) string {
	if mbps < 1e-6 {
		return "0\u00a0bit/s"
	}
	value, prefix := humanize.ComputeSI(math.Round(mbps * 1e6))
	decimals := max(0, 2-int(math.Log10(max(value, 1))))
	return strconv.FormatFloat(value, 'f', decimals, 64) + "\u00a0" + prefix + "bit/s"
}
