package fill

import (
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"cacheadvisor/internal/shared/event"
)

type metrics struct {
	bytes                                        *prometheus.CounterVec
	completed, failedFiles, losses, evictedBytes prometheus.Counter
}

func newMetrics(e *Engine) metrics {
	auto := promauto.With(e.Metrics)
	counter := func(name, help string) prometheus.Counter {
		return auto.NewCounter(prometheus.CounterOpts{Name: name, Help: help})
	}
	gauge := func(name, help string, labels prometheus.Labels, read func() int64) {
		auto.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help, ConstLabels: labels}, func() float64 {
			e.mu.Lock()
			defer e.mu.Unlock()
			return float64(read())
		})
	}
	gauge("filler_stored_bytes", "Bytes of planned content held, unfinished files included.", nil, e.Holder.Bytes)
	gauge("filler_capacity_bytes", "Bytes that the appliance may hold.", nil, func() int64 { return e.state.CapacityBytes })
	gauge("filler_window_open", "1 while the nightly fill may run.", nil, func() int64 {
		if e.open {
			return 1
		}
		return 0
	})
	for _, state := range []event.FillState{event.Pending, event.InProgress, event.Completed, event.Failed} {
		gauge("filler_planned_renditions", "Renditions of the plan, by state.",
			prometheus.Labels{"state": string(state)}, func() int64 { return e.plan.count(state) })
	}
	return metrics{
		bytes: auto.NewCounterVec(prometheus.CounterOpts{
			Name: "filler_fill_bytes_total", Help: "Bytes fetched by fills, nightly or hot.",
		}, []string{"kind"}),
		completed:    counter("filler_filled_renditions_total", "Renditions filled."),
		failedFiles:  counter("filler_failed_files_total", "Files given up on after every source and attempt."),
		losses:       counter("filler_losses_total", "Times that a rendition was found to have lost files."),
		evictedBytes: counter("filler_evicted_bytes_total", "Bytes dropped to make room."),
	}
}

func (p *plan) count(state event.FillState) (n int64) {
	if p == nil {
		return 0
	}
	for _, it := range p.items {
		if it.state == state {
			n++
		}
	}
	return n
}
