package background

import (
	"context"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/nightjob"
	"cacheadvisor/internal/control/schedule"
)

// A night that is not settled is tried again after a pause that doubles, since
// each try reads the whole catalogue.
const (
	minRetry = 15 * time.Second
	maxRetry = time.Hour
)

// attempt is this process's latest try at a PoP's night. Postgres knows which
// nights have plans, but not those that a run found unchanged.
type attempt struct {
	night   time.Time
	settled bool
	pause   time.Duration
	next    time.Time
}

// PlanDue plans, in one run, every PoP whose latest night has no plan yet. That
// covers the night that has just begun and one that was missed in downtime alike.
// It must not be called concurrently.
func (s *Service) PlanDue(ctx context.Context, now time.Time) error {
	req, err := s.due(ctx, now)
	if err != nil || len(req.PoPIDs) == 0 {
		return err
	}
	started := time.Now()
	results, err := nightjob.Run(ctx, s.store, req, now)
	if err != nil {
		return err
	}
	s.duration.Set(time.Since(started).Seconds())
	for _, r := range results {
		s.report(ctx, r.PoPID, r.Outcome, r.PlanNumber, r.Detail)
		a := s.tried[r.PoPID]
		a.settled = r.Outcome != db.Failed && r.Outcome != db.Held && r.PlannedBytes > 0
		a.pause = min(max(2*a.pause, minRetry), maxRetry)
		a.next = now.Add(a.pause)
		s.tried[r.PoPID] = a
	}
	return nil
}

func (s *Service) due(ctx context.Context, now time.Time) (nightjob.Request, error) {
	req := nightjob.Request{Settings: s.config.Planning, Due: map[string]schedule.Night{}}
	sites, err := s.store.Sites(ctx)
	if err != nil {
		return req, err
	}
	plans, err := s.store.LatestNights(ctx)
	if err != nil {
		return req, err
	}
	latest := map[string]db.Plan{}
	for _, p := range plans {
		latest[p.PoPID] = p
	}
	for _, site := range sites {
		zone, err := time.LoadLocation(site.Timezone)
		if err != nil {
			zone = time.UTC // the run records the failure
		}
		night := s.config.Schedule.Due(site.FillWindow, now.In(zone))
		a := s.tried[site.ID]
		if !a.night.Equal(night.At) {
			a = attempt{night: night.At}
			s.tried[site.ID] = a
		}
		if !a.settled && !now.Before(a.next) && !nightjob.Settles(latest[site.ID], night) {
			req.PoPIDs = append(req.PoPIDs, site.ID)
			req.Due[site.ID] = night
		}
	}
	return req, nil
}
