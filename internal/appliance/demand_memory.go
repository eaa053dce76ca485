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

// demandMemory keeps the disk's knowledge of recent demand up to date with the
// rest of the fleet, and over restarts. The appliance serves and fills without it,
// so none of its failures is an error.
type demandMemory struct {
	disk    *disk.Disk
	file    string
	advisor *protocol.Client
	now     func() time.Time
	logger  *slog.Logger

	heard time.Time // the start of the last sample whose plays the disk has
}

func newDemandMemory(parts Parts) *demandMemory {
	file := filepath.Join(parts.Store.Dir(), "demand")
	return &demandMemory{
		disk: disk.New(disk.LoadModel(file), parts.Now), file: file, advisor: parts.Advisor, now: parts.Now, logger: parts.Logger,
		// The last run may have counted the earlier samples already.
		heard: parts.Now().Add(-score.Sample),
	}
}

// run returns once ctx is done, after saving a last time.
func (m *demandMemory) run(ctx context.Context) {
	defer m.save()
	askedAt := m.now()
	savedAt := time.Now()
	for retry.Sleep(ctx, time.Second) {
		if m.now().Sub(askedAt).Abs() >= playsInterval {
			askedAt = m.now()
			m.hearFleet(ctx)
		}
		if time.Since(savedAt) >= saveInterval {
			savedAt = time.Now()
			m.save()
		}
	}
}

func (m *demandMemory) hearFleet(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, playsTimeout)
	defer cancel()
	samples, err := m.advisor.Plays(ctx, m.heard)
	if err != nil {
		m.logger.Debug("cannot hear what the fleet plays", "error", err) // The agent warns of an absent advisor.
	}
	for _, sample := range samples {
		m.disk.PlayedInFleet(sample.Renditions)
		m.heard = sample.Start
	}
}

func (m *demandMemory) save() {
	if err := m.disk.SaveModel(m.file); err != nil {
		m.logger.Warn("recent demand will not survive a restart", "error", err)
	}
}
