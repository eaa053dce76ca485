package window

import (
	"testing"
	"time"
	_ "time/tzdata"
)

func newYork(t *testing.T, instant string) time.Time {
	t.Helper()
	zone, zoneErr := time.LoadLocation("America/New_York")
	parsed, err := time.Parse("2006-01-02 15:04 -07", instant)
	if err != nil || zoneErr != nil {
		t.Fatal(err, zoneErr)
	}
	return parsed.In(zone)
}

func TestNext(t *testing.T) {
	for name, c := range map[string]struct {
		window             Window
		now, opens, closes string
	}{
		"before":          {Window{120, 360}, "2026-06-01 01:59 -04", "2026-06-01 02:00 -04", "2026-06-01 06:00 -04"},
		"inside":          {Window{120, 360}, "2026-06-01 02:00 -04", "2026-06-01 02:00 -04", "2026-06-01 06:00 -04"},
		"at the close":    {Window{120, 360}, "2026-06-01 06:00 -04", "2026-06-02 02:00 -04", "2026-06-02 06:00 -04"},
		"across midnight": {Window{1380, 300}, "2026-06-01 00:30 -04", "2026-05-31 23:00 -04", "2026-06-01 05:00 -04"},
		"always":          {Window{}, "2026-06-01 13:00 -04", "2026-06-01 00:00 -04", "2026-06-02 00:00 -04"},
		"start skipped":   {Window{150, 360}, "2026-03-08 01:00 -05", "2026-03-08 03:00 -04", "2026-03-08 06:00 -04"},
		"all skipped":     {Window{120, 165}, "2026-03-08 01:00 -05", "2026-03-08 03:00 -04", "2026-03-08 03:45 -04"},
		"start repeated":  {Window{90, 360}, "2026-11-01 01:10 -05", "2026-11-01 01:30 -04", "2026-11-01 06:00 -05"},
	} {
		now, wantOpens := newYork(t, c.now), newYork(t, c.opens)
		if opens, closes := c.window.Next(now); !opens.Equal(wantOpens) || !closes.Equal(newYork(t, c.closes)) {
			t.Errorf("%s: got %v to %v", name, opens, closes)
		}
		if got := c.window.Contains(now); got == now.Before(wantOpens) {
			t.Errorf("%s: Contains is %v", name, got)
		}
	}
}
