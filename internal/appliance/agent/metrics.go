package agent

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

type metrics struct {
	purges, lastSync  prometheus.Gauge
	malformed, forged prometheus.Counter
}

func newMetrics(a *Agent) metrics {
	auto := promauto.With(a.Metrics)
	gauge := func(name, help string, read func() float64) {
		auto.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, read)
	}
	gauge("filler_serving", "1 while the appliance may serve.", func() float64 {
		if a.serving() {
			return 1
		}
		return 0
	})
	gauge("filler_unsent_reports", "Statuses and acknowledgements waiting for Kafka.", func() float64 {
		return float64(a.reporter.backlog())
	})
	gauge("filler_purge_reader_stalled_seconds", "How long the reader of the purge topic has made no progress.", func() float64 {
		return a.Bus.Stalls()[a.Bus.PurgeTopic()].Seconds()
	})
	gauge("filler_disk_free_bytes", "Bytes that the store's disk can still take.", func() float64 {
		free, _ := a.Store.Free() // A disk that cannot be measured can take nothing.
		return float64(free)
	})
	return metrics{
		purges: auto.NewGauge(prometheus.GaugeOpts{Name: "filler_purges", Help: "Purges in force."}),
		lastSync: auto.NewGauge(prometheus.GaugeOpts{
			Name: "filler_last_sync_timestamp_seconds", Help: "When the appliance last caught up with the advisor.",
		}),
		forged: auto.NewCounter(prometheus.CounterOpts{
			Name: "filler_forged_events_total", Help: "Events that posed as the advisor's and lacked its signature.",
		}),
		malformed: auto.NewCounter(prometheus.CounterOpts{
			Name: "filler_malformed_events_total", Help: "Events that were set aside.",
		}),
	}
}
