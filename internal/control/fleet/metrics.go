package fleet

import (
	"context"
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/bus"
)

const scrapeTimeout = 5 * time.Second

// Collector exports the fleet's status as it stands in Postgres at each scrape,
// so every advisor gives the same figures. Only those of its Kafka readers are its own.
type Collector struct {
	Store *db.DB
	Kafka *bus.Bus
	Now   func() time.Time
}

// Describe sends nothing, so that registering the collector makes no query.
func (Collector) Describe(chan<- *prometheus.Desc) {}

// Collect implements prometheus.Collector.
func (c Collector) Collect(out chan<- prometheus.Metric) {
	gauge := func(name, help string, value float64, labels prometheus.Labels) {
		out <- prometheus.MustNewConstMetric(prometheus.NewDesc("advisor_"+name, help, nil, labels), prometheus.GaugeValue, value)
	}
	for topic, stalled := range c.Kafka.Stalls() {
		gauge("reader_stalled_seconds", "How long this advisor's reader of the topic has made no progress.", stalled.Seconds(), prometheus.Labels{"topic": topic})
	}
	ctx, cancel := context.WithTimeout(context.Background(), scrapeTimeout)
	defer cancel()
	now := c.Now()
	status, err := c.Store.FleetStatus(ctx, "", now)
	gauge("database_up", "Whether Postgres answered this scrape.", oneIf(err == nil), nil)
	if err != nil {
		slog.Warn("cannot read the fleet's status", "error", err)
		return
	}
	gauge("outbox_events", "Events that wait for Kafka.", float64(status.OutboxEvents), nil)
	var oldest time.Duration
	for _, p := range status.WaitingPurges {
		oldest = max(oldest, min(now.Sub(p.IssuedAt), now.Sub(p.StartsAt)))
	}
	gauge("purge_wait_seconds", "Age of the oldest purge that lacks an acknowledgement.", oldest.Seconds(), nil)
	for _, a := range status.Appliances {
		labels := prometheus.Labels{"pop": a.PoPID, "appliance": a.ApplianceID}
		gauge("appliance_fit", "Whether the appliance is fit to serve.", oneIf(a.Fit), labels)
	}
	for _, p := range status.PoPs {
		labels := prometheus.Labels{"pop": p.PoPID}
		gauge("pop_needs_attention", "Whether the latest run was held back or failed.", oneIf(p.Attention != ""), labels)
		gauge("pop_remaining_bytes", "Bytes of the active plan still to fill.", float64(p.RemainingBytes), labels)
		gauge("pop_failed_fills", "Renditions whose fill has failed.", float64(p.Failed), labels)
		gauge("pop_expected_hit_ratio", "Byte hit rate that the active plan expects.", p.ExpectedHitRate, labels)
		if p.HitRate != nil {
			gauge("pop_hit_ratio", "Byte hit rate over the last 24 hours.", *p.HitRate, labels)
		}
		if day, err := time.Parse(time.DateOnly, p.Day); err == nil {
			gauge("pop_plan_day_timestamp_seconds", "The active plan's date, at midnight UTC.", float64(day.Unix()), labels)
		}
	}
}

func oneIf(b bool) float64 {
	if b {
		return 1
	}
	return 0
}
