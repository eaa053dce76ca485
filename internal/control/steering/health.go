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
)

// pulse is the newest health report of an appliance.
type pulse struct {
	at time.Time
	event.Health
}

// healthy reports whether the appliance may be sent more viewers.
func (p pulse) healthy(now time.Time) bool {
	crowded := p.MaxConnections > 0 && float64(p.Connections) > maxConnectionShare*float64(p.MaxConnections)
	return p.Serving && now.Sub(p.at) <= maxSilence && p.Load <= maxLoad && !crowded
}

// pulses is the fleet's health. It hears reports from Kafka directly, so it
// stays current while Postgres is down.
type pulses struct {
	believes func(applianceID string, payload []byte) bool // nil believes all

	mu          sync.RWMutex
	byAppliance map[string]pulse
	// deafSince is when Kafka stopped answering; zero while it answers. Silence
	// after that says nothing about an appliance.
	deafSince time.Time
}

// seed makes the given appliances the ones to listen for, and takes their
// stored reports where those are the newest, as they are after a restart.
func (ps *pulses) seed(appliances []db.ApplianceStatus) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	next := make(map[string]pulse, len(appliances))
	for _, a := range appliances {
		p := ps.byAppliance[a.ApplianceID]
		if a.ReportedAt != nil && a.ReportedAt.After(p.at) {
			p = pulse{*a.ReportedAt, event.Health{
				Serving: a.Serving, Load: a.Load, Connections: a.Connections, MaxConnections: a.MaxConnections,
			}}
		}
		next[a.ApplianceID] = p
	}
	ps.byAppliance = next
}

func (ps *pulses) hear(report event.Status, now time.Time) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	if report.At.After(now) {
		report.At = now
	}
	if p, known := ps.byAppliance[report.ApplianceID]; known && report.Health != nil && !report.At.Before(p.at) {
		ps.byAppliance[report.ApplianceID] = pulse{report.At, *report.Health}
	}
}

// load returns an appliance's load, and whether it is healthy.
func (ps *pulses) load(applianceID string, now time.Time) (float64, bool) {
	ps.mu.RLock()
	defer ps.mu.RUnlock()
	if !ps.deafSince.IsZero() {
		now = ps.deafSince
	}
	p := ps.byAppliance[applianceID]
	return p.Load, p.healthy(now)
}

// setHearing records whether Kafka answers. When it is back, each appliance is
// credited with the outage, which gives it time to report again.
func (ps *pulses) setHearing(hearing bool, now time.Time) {
	ps.mu.Lock()
	defer ps.mu.Unlock()
	switch {
	case !hearing && ps.deafSince.IsZero():
		ps.deafSince = now
	case hearing && !ps.deafSince.IsZero():
		for id, p := range ps.byAppliance {
			if p.at.Before(ps.deafSince) && ps.deafSince.Sub(p.at) <= maxSilence {
				p.at = p.at.Add(now.Sub(ps.deafSince))
				ps.byAppliance[id] = p
			}
		}
		ps.deafSince = time.Time{}
	}
}

// Believe makes steering ignore the reports that fail a check. Call it before Run.
func (s *Steering) Believe(check func(applianceID string, payload []byte) bool) {
	s.pulses.believes = check
}

// listen follows the status topic from its present end until ctx is done.
func (ps *pulses) listen(ctx context.Context, kafka *bus.Bus, now func() time.Time) {
	var follower sync.WaitGroup
	defer follower.Wait()
	following := false
	retry.Every(ctx, kafkaCheckInterval, nil, "hear the appliances' health", func() error {
		asked := now()
		check, cancel := context.WithTimeout(ctx, kafkaCheckInterval)
		defer cancel()
		end, err := kafka.End(check, kafka.StatusTopic())
		ps.setHearing(err == nil, asked)
		if err == nil && !following {
			following = true
			follower.Go(func() {
				kafka.Follow(ctx, kafka.StatusTopic(), end, func(_ context.Context, batch bus.Batch) error {
					for _, m := range batch.Messages {
						// Package fleet sets the malformed and forged ones aside.
						if report, err := event.DecodeStatus(m.Value); err == nil && (ps.believes == nil || ps.believes(report.ApplianceID, m.Value)) {
							ps.hear(report, now())
						}
					}
					return nil
				})
			})
		}
		return err
	})
}
