// Package background runs the periodic jobs of 'advisor serve'. It plans the PoPs that
// are due, checks canaries, watches for surges, enforces licences and prunes old rows.
// Each job is a loop around a function that does the work once, at a time that is
// passed in. Any number of advisors may run the jobs at once.
package background

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/activation"
	"cacheadvisor/internal/control/hotfill"
	"cacheadvisor/internal/control/nightjob"
	"cacheadvisor/internal/control/schedule"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/retry"
)

const (
	scheduleInterval = 5 * time.Second
	licenceInterval  = time.Minute
	pruneInterval    = time.Hour
)

// Config is the settings of all the loops.
type Config struct {
	Planning   nightjob.Settings
	Schedule   schedule.Schedule
	NoSchedule bool

	Canaries  activation.Canaries
	HotFill   hotfill.Settings
	NoHotFill bool
	// WatchInterval is how often canaries and surges are looked at.
	WatchInterval time.Duration

	Retention Retention
	Now       func() time.Time
}

// Defaults returns the settings of 'advisor serve' with no flags.
func Defaults() Config {
	return Config{
		Canaries: activation.DefaultCanaries(), HotFill: hotfill.Defaults(),
		WatchInterval: time.Minute, Retention: Retention{PlanDays: 30, ViewDays: 35}, Now: time.Now,
	}
}

// Retention is how long records are kept.
type Retention struct {
	PlanDays int // runs, plans, closed queue rows, traffic and rejected events
	ViewDays int // view events; their daily totals stay
	// TotalDays is for daily totals and watch-through. 0 keeps them for good.
	TotalDays int
}

// Prune deletes what is past its retention.
func (r Retention) Prune(ctx context.Context, store *db.DB, now time.Time) (db.Pruned, error) {
	pruned, err := store.Prune(ctx, now.AddDate(0, 0, -r.PlanDays))
	err = errors.Join(err, store.PruneViewEvents(ctx, now.AddDate(0, 0, -r.ViewDays)))
	if r.TotalDays > 0 {
		firstKept := catalog.DayOf(now.UTC()) - catalog.Day(r.TotalDays)
		err = errors.Join(err, store.Internal().PruneDailyViews(ctx, firstKept))
	}
	return pruned, errors.Join(err, store.Internal().PartitionLargeDays(ctx))
}

// Service runs the loops.
type Service struct {
	config Config
	store  *db.DB
	// tried is used by PlanDue alone.
	tried map[string]attempt

	outcomes *prometheus.CounterVec
	duration prometheus.Gauge
	hotBytes prometheus.Counter
}

// New registers the service's metrics, unless metrics is nil.
func New(store *db.DB, config Config, metrics prometheus.Registerer) *Service {
	with := promauto.With(metrics)
	s := &Service{
		config: config, store: store, tried: map[string]attempt{},
		outcomes: with.NewCounterVec(prometheus.CounterOpts{
			Name: "advisor_runs_total", Help: "What this process has done to PoPs' plans, by outcome.",
		}, []string{"outcome"}),
		duration: with.NewGauge(prometheus.GaugeOpts{
			Name: "advisor_run_duration_seconds", Help: "How long this process's latest scheduled run took.",
		}),
		hotBytes: with.NewCounter(prometheus.CounterOpts{
			Name: "advisor_hot_fill_bytes_total", Help: "Bytes that this process's automatic hot fills have queued.",
		}),
	}
	// An alert on increase() misses a series' first step unless the series starts at zero.
	for _, outcome := range []db.Outcome{db.Planned, db.Staged, db.Held, db.Failed, db.RolledBack, db.HotFilled, nightjob.Unchanged} {
		s.outcomes.WithLabelValues(string(outcome))
	}
	return s
}

// Run works until ctx is done. A step that fails is logged and tried again at its next turn.
func (s *Service) Run(ctx context.Context) error {
	var loops sync.WaitGroup
	every := func(interval time.Duration, what string, step func(context.Context, time.Time) error) {
		loops.Go(func() {
			backoff := retry.Backoff{Min: interval, Max: max(interval, time.Minute)}
			for ctx.Err() == nil {
				if err := step(ctx, s.config.Now()); err != nil {
					backoff.Pause(ctx, what, err)
					continue
				}
				backoff.Reset()
				retry.Sleep(ctx, interval)
			}
		})
	}
	if !s.config.NoSchedule {
		every(scheduleInterval, "plan the PoPs that are due", s.PlanDue)
	}
	if !s.config.NoHotFill {
		every(s.config.WatchInterval, "watch for surges", s.watchSurges)
	}
	every(s.config.WatchInterval, "watch the canaries", s.watchCanaries)
	every(licenceInterval, "enforce the licences", s.store.EnforceLicences)
	every(pruneInterval, "prune", s.prune)
	loops.Wait()
	return nil
}

func (s *Service) watchCanaries(ctx context.Context, now time.Time) error {
	changes, err := s.config.Canaries.Check(ctx, s.store, now)
	for _, c := range changes {
		s.report(ctx, c.PoPID, c.Outcome, c.PlanNumber, c.Detail)
	}
	return err
}

func (s *Service) watchSurges(ctx context.Context, now time.Time) error {
	fills, err := s.config.HotFill.Watch(ctx, s.store, now)
	for _, f := range fills {
		s.hotBytes.Add(float64(f.Bytes))
		s.report(ctx, f.PoPID, db.HotFilled, f.PlanNumber, f.Detail)
	}
	return err
}

func (s *Service) prune(ctx context.Context, now time.Time) error {
	pruned, err := s.config.Retention.Prune(ctx, s.store, now)
	if pruned != (db.Pruned{}) {
		slog.Info("pruned", "plans", pruned.Plans, "queue_rows", pruned.QueueRows, "runs", pruned.Runs,
			"traffic_minutes", pruned.TrafficMinutes, "rejected_events", pruned.RejectedEvents)
	}
	return err
}

func (s *Service) report(ctx context.Context, popID string, outcome db.Outcome, number int, detail string) {
	s.outcomes.WithLabelValues(string(outcome)).Inc()
	level := slog.LevelInfo
	if outcome == db.Failed || outcome == db.Held || outcome == db.RolledBack {
		level = slog.LevelWarn
	}
	slog.Log(ctx, level, "plan", "pop", popID, "outcome", outcome, "number", number, "detail", detail)
}
