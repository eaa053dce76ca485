package warm

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

type metrics struct {
	warmed, alreadyCached, notKept prometheus.Counter
	checked, dropped, purged       prometheus.Counter
	logLines, badLogLines          prometheus.Counter
	lastCheck                      prometheus.Gauge
}

func newMetrics(registry prometheus.Registerer) metrics {
	const prefix = "filler_warm_"
	with := promauto.With(registry)
	counter := func(name, help string) prometheus.Counter {
		return with.NewCounter(prometheus.CounterOpts{Name: prefix + name + "_files_total", Help: help})
	}
	return metrics{
		warmed:        counter("fetched", "Files that the cache fetched for the filler and kept."),
		alreadyCached: counter("already_cached", "Planned files that the cache had before it was asked."),
		notKept:       counter("not_kept", "Files that the cache served but did not keep."),
		checked:       counter("checked", "Warmed files that were checked again."),
		dropped:       counter("dropped", "Warmed files that a check no longer found."),
		purged:        counter("purged", "Copies that the cache was asked to remove."),
		logLines:      with.NewCounter(prometheus.CounterOpts{Name: prefix + "log_lines_total", Help: "Requests read from the access log."}),
		badLogLines: with.NewCounter(prometheus.CounterOpts{
			Name: prefix + "log_unreadable_lines_total", Help: "Lines of the access log that were not understood.",
		}),
		lastCheck: with.NewGauge(prometheus.GaugeOpts{
			Name: prefix + "last_check_timestamp_seconds", Help: "When the last check of every file ended.",
		}),
	}
}
