package appliance

import (
	"context"
	"log/slog"
	"path/filepath"
	"time"

	"cacheadvisor/internal/appliance/disk"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/retry"
	"cacheadvisor/internal/shared/score"
)

const (
	// saveInterval is how much of the recent demand a crash can lose.
	saveInterval = 10 * time.Minute
	// playsInterval is how often the advisor is asked for the fleet's plays.
	playsInterval = time.Minute
	playsTimeout  = 10 * time.Second
)

// demandSync keeps the disk's model of recent demand up to date. It adds what the rest of
// the fleet plays, and saves the model so that it survives a restart. The appliance can
// serve and fill without either, so failures are only logged.
type demandSync struct {
	disk    *disk.Disk
	file    string
	advisor *protocol.Client
	now     func() time.Time
	logger  *slog.Logger

	lastSample time.Time // the start of the last sample of the fleet's plays that the disk has been given
}

func newDemandSync(parts Parts) *demandSync {
	file := filepath.Join(parts.Store.Dir(), "demand")
	return &demandSync{
		disk: disk.New(disk.LoadModel(file), parts.Now),
		file: file, advisor: parts.Advisor, now: parts.Now, logger: parts.Logger,
		// The last run may have counted the earlier samples already.
		lastSample: parts.Now().Add(-score.Sample),
	}
}

// run returns once ctx is done, after saving a last time.
func (s *demandSync) run(ctx context.Context) {
	defer s.save()
	askedAt := s.now()
	savedAt := time.Now()
	for retry.Sleep(ctx, time.Second) {
		if s.now().Sub(askedAt).Abs() >= playsInterval {
			askedAt = s.now()
			s.fetchFleetPlays(ctx)
		}
		if time.Since(savedAt) >= saveInterval {
			savedAt = time.Now()
			s.save()
		}
	}
}

func (s *demandSync) fetchFleetPlays(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, playsTimeout)
	defer cancel()
	samples, err := s.advisor.Plays(ctx, s.lastSample)
	if err != nil {
		s.logger.Debug("cannot hear what the fleet plays", "error", err) // The agent warns of an absent advisor.
	}
	for _, sample := range samples {
		s.disk.PlayedInFleet(sample.Renditions)
		s.lastSample = sample.Start
	}
}

func (s *demandSync) save() {
	if err := s.disk.SaveModel(s.file); err != nil {
		s.logger.Warn("recent demand will not survive a restart", "error", err)
	}
}
