package fleet

import (
	"fmt"
	"testing"
	"time"

	"cacheadvisor/internal/shared/event"
)

func TestTheFleetsStartsCountOnceInFinishedSamples(t *testing.T) {
	noon := time.Date(2026, time.March, 7, 12, 0, 0, 0, time.UTC)
	at := func(minutes int) time.Time { return noon.Add(time.Duration(minutes) * time.Minute) }
	var plays recentPlays
	report := func(applianceID string, seq int64, sent, read int, demand ...event.Demand) {
		plays.add(event.Status{ApplianceID: applianceID, Seq: seq, At: at(sent), Demand: demand}, at(read))
	}
	expect := func(after time.Time, now int, want string) {
		t.Helper()
		got := ""
		for _, sample := range plays.since(after, at(now)) {
			got += fmt.Sprint(sample.Start.Format("15:04"), sample.Renditions)
		}
		if got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	report("a", 1, 1, 1, event.Demand{RenditionID: 7, Requests: 110, Starts: 1}, event.Demand{RenditionID: 8, Starts: 5})
	report("a", 1, 1, 2, event.Demand{RenditionID: 7, Starts: 1})
	report("b", 1, 2, 2, event.Demand{RenditionID: 7, Starts: 2}, event.Demand{RenditionID: 9, Requests: 110})
	report("late", 1, -30, 3, event.Demand{RenditionID: 7, Starts: 1000})
	expect(time.Time{}, 4, "")
	report("a", 2, 4, 6, event.Demand{RenditionID: 7, Starts: 4})
	expect(time.Time{}, 10, "12:00[{8 5 1} {7 3 2}]12:05[{7 4 0}]")
	expect(noon, 10, "12:05[{7 4 0}]")
	expect(time.Time{}, 120, "")
}
