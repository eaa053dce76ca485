package edge

import (
	"cmp"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/time/rate"

	"cacheadvisor/internal/shared/origin"
)

// result is where a response came from.
type result int

const (
	plannedHit result = iota
	unplannedHit
	liveHit
	siblingHit
	missed
	redirected
)

var resultNames = [...]string{"planned", "unplanned", "live", "sibling", "miss", "redirect"}

type metrics struct {
	responses                   [len(resultNames)]prometheus.Counter
	byResult, refusals, fetches *prometheus.CounterVec
	failureLog                  *rate.Sometimes // keeps an outage from flooding the log
}

func options(name, help string) prometheus.Opts {
	return prometheus.Opts{Namespace: "filler", Subsystem: "edge", Name: name, Help: help}
}

func newMetrics() metrics {
	counters := func(name, help string, labels ...string) *prometheus.CounterVec {
		return prometheus.NewCounterVec(prometheus.CounterOpts(options(name, help)), labels)
	}
	m := metrics{
		byResult:   counters("responses_total", "Files served, by where they came from.", "result"),
		refusals:   counters("refusals_total", "Requests refused, by HTTP status.", "status"),
		fetches:    counters("fetches_total", "Attempts to fetch a missed file.", "source", "outcome"),
		failureLog: &rate.Sometimes{Interval: 10 * time.Second},
	}
	for i, name := range resultNames {
		m.responses[i] = m.byResult.WithLabelValues(name)
	}
	return m
}

func (m *metrics) refused(status int) { m.refusals.WithLabelValues(strconv.Itoa(status)).Inc() }

// fetched counts an attempt to fetch from a source. The reply is nil if there was none.
func (m *metrics) fetched(s source, reply *upstreamReply, err error) {
	kind := origin.KindOf(err)
	outcome := "ok"
	switch {
	case kind == origin.NotFound || kind == origin.Gone || err == nil && isAbsent(reply.Status):
		outcome = "absent"
	case err != nil || isOutage(reply.Status):
		outcome = "failed"
	}
	m.fetches.WithLabelValues(cmp.Or(string(s.role), "origin"), outcome).Inc()
}

// Collectors returns the edge's metrics.
func (e *Edge) Collectors() []prometheus.Collector {
	return []prometheus.Collector{
		e.metrics.byResult, e.metrics.refusals, e.metrics.fetches,
		prometheus.NewCounterFunc(prometheus.CounterOpts(options("sent_bytes_total", "Bytes written to clients.")),
			func() float64 { return float64(e.server.SentBytes()) }),
		prometheus.NewGaugeFunc(prometheus.GaugeOpts(options("connections", "Open connections from clients.")),
			func() float64 { return float64(e.server.Connections()) }),
	}
}
