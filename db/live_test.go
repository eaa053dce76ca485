package db

import (
	"errors"
	"slices"
	"testing"
	"time"

	"cacheadvisor/internal/shared/protocol"
)

func TestLiveEventsReachAppliancesUntilTheyEnd(t *testing.T) {
	f, ctx := newImportFixture(t), t.Context()
	now := time.Date(2026, time.May, 1, 19, 0, 0, 0, time.UTC)
	f.exec(`INSERT INTO pop (pop_id, timezone, capacity_bytes) VALUES ('ams', 'UTC', 1)`)
	f.exec(`INSERT INTO appliance (appliance_id, pop_id, capacity_bytes) VALUES ('a', 'ams', 1)`)
	want := func(events ...protocol.LiveEvent) {
		t.Helper()
		if state, err := f.ApplianceState(ctx, "a", now); err != nil || !slices.Equal(state.LiveEvents, events) {
			t.Errorf("got %v (%v), want %v", state.LiveEvents, err, events)
		}
	}
	final := protocol.LiveEvent{ID: "final", Prefix: "/live/", Start: now.Add(time.Hour), End: now.Add(2 * time.Hour), CutoffSeconds: 60, Owners: 1}
	f.must(f.DeclareLiveEvent(ctx, final))
	final.Owners = 2
	f.must(f.DeclareLiveEvent(ctx, final))
	rival := final
	if rival.ID = "rival"; f.DeclareLiveEvent(ctx, rival) == nil {
		t.Error("two events share a folder and a time")
	}
	want(final)

	_, err := f.EndLiveEvent(ctx, "final", now)
	f.must(err)
	want()
	f.must(f.DeclareLiveEvent(ctx, rival))
	if _, err := f.EndLiveEvent(ctx, "absent", now); !errors.Is(err, ErrNotFound) {
		t.Errorf("ending an unknown event gave %v", err)
	}
}
