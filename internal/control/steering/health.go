package steering

import (
	"context"
	"sync"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/bus"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/retry"
)

const (
	maxLoad            = 0.8
	maxConnectionShare = 0.9
	maxSilence         = 3 * event.HealthInterval
	kafkaCheckInterval = 2 * time.Second
	// After a batch of fewer than fullBatch reports, the reader waits for batchSpacing.
	// It would otherwise make a request to Kafka for nearly every report.
	fullBatch    = 100
	batchSpacing = 50 * time.Millisecond
)

// healthReport is the newest health report of an appliance.
type healthReport struct {
	at time.Time
	event.Health
}

// healthy reports whether the appliance may be sent more viewers.
func (p healthReport) healthy(now time.Time) bool {
	crowded := p.MaxConnections > 0 && float64(p.Connections) > maxConnectionShare*float64(p.MaxConnections)
	return p.Serving && now.Sub(p.at) <= maxSilence && p.Load <= maxLoad && !crowded
}

// fleetHealth is the fleet's health. It reads reports straight from Kafka, so it
// stays current while Postgres is down.
type fleetHealth struct {
	isAuthentic func(applianceID string, payload []byte) bool // If it is nil, every report is accepted.

	mu          sync.RWMutex
	byAppliance map[string]healthReport
	// kafkaDownSince is when Kafka stopped answering, or zero while it answers. An appliance's
	// silence after that time does not count against it.
	kafkaDownSince time.Time
}

// seed makes the given appliances the ones to listen for, and takes their
// stored reports where those are the newest, as they are after a restart.
func (h *fleetHealth) seed(appliances []db.ApplianceStatus) {
	h.mu.Lock()
	defer h.mu.Unlock()
	next := make(map[string]healthReport, len(appliances))
	for _, a := range appliances {
		p := h.byAppliance[a.ApplianceID]
		if a.ReportedAt != nil && a.ReportedAt.After(p.at) {
			p = healthReport{*a.ReportedAt, event.Health{
				Serving: a.Serving, Load: a.Load, Connections: a.Connections, MaxConnections: a.MaxConnections,
			}}
		}
		next[a.ApplianceID] = p
	}
	h.byAppliance = next
}

func (h *fleetHealth) record(report event.Status, now time.Time) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if report.At.After(now) {
		report.At = now
	}
	last, known := h.byAppliance[report.ApplianceID]
	if known && report.Health != nil && !report.At.Before(last.at) {
		h.byAppliance[report.ApplianceID] = healthReport{report.At, *report.Health}
	}
}

// load returns an appliance's load, and whether it is healthy.
func (h *fleetHealth) load(applianceID string, now time.Time) (float64, bool) {
	h.mu.RLock()
	defer h.mu.RUnlock()
	if !h.kafkaDownSince.IsZero() {
		now = h.kafkaDownSince
	}
	p := h.byAppliance[applianceID]
	return p.Load, p.healthy(now)
}

// setKafkaUp records whether Kafka answers. When it is back, the time of each
// appliance's last report moves on by the length of the outage. That gives the
// appliance time to report again.
func (h *fleetHealth) setKafkaUp(up bool, now time.Time) {
	h.mu.Lock()
	defer h.mu.Unlock()
	switch {
	case !up && h.kafkaDownSince.IsZero():
		h.kafkaDownSince = now
	case up && !h.kafkaDownSince.IsZero():
		for id, p := range h.byAppliance {
			if p.at.Before(h.kafkaDownSince) && h.kafkaDownSince.Sub(p.at) <= maxSilence {
				p.at = p.at.Add(now.Sub(h.kafkaDownSince))
				h.byAppliance[id] = p
			}
		}
		h.kafkaDownSince = time.Time{}
	}
}

// AuthenticateReports makes steering ignore the reports that fail a check. Call it before Run.
func (s *Steering) AuthenticateReports(check func(applianceID string, payload []byte) bool) {
	s.health.isAuthentic = check
}

// listen follows the status topic from its present end until ctx is done. Meanwhile
// it keeps checking whether Kafka answers.
func (h *fleetHealth) listen(ctx context.Context, kafka *bus.Bus, now func() time.Time) {
	var follower sync.WaitGroup
	defer follower.Wait()
	following := false
	retry.Every(ctx, kafkaCheckInterval, nil, "read the appliances' health", func() error {
		asked := now()
		check, cancel := context.WithTimeout(ctx, kafkaCheckInterval)
		defer cancel()
		end, err := kafka.End(check, kafka.StatusTopic())
		h.setKafkaUp(err == nil, asked)
		if err == nil && !following {
			following = true
			follower.Go(func() { h.follow(ctx, kafka, end, now) })
		}
		return err
	})
}

func (h *fleetHealth) follow(ctx context.Context, kafka *bus.Bus, from bus.Offsets, now func() time.Time) {
	kafka.Follow(ctx, kafka.StatusTopic(), from, func(ctx context.Context, batch bus.Batch) error {
		for _, m := range batch.Messages {
			// Package fleet records the malformed and forged reports, so they are only skipped here.
			report, err := event.DecodeStatus(m.Value)
			if err != nil || report.Health == nil {
				continue
			}
			if h.isAuthentic == nil || h.isAuthentic(report.ApplianceID, m.Value) {
				h.record(report, now())
			}
		}
		if len(batch.Messages) < fullBatch {
			retry.Sleep(ctx, batchSpacing)
		}
		return nil
	})
}
