package schedule

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"time"
	_ "time/tzdata"

	"cacheadvisor/internal/shared/window"
)

func newYork(t *testing.T, wall string) time.Time {
	t.Helper()
	zone, err := time.LoadLocation("America/New_York")
	if err != nil {
		t.Fatal(err)
	}
	at, err := time.ParseInLocation("2006-01-02 15:04", wall, zone)
	if err != nil {
		t.Fatal(err)
	}
	return at
}

func parse(t *testing.T, text string) *Schedule {
	t.Helper()
	s := &Schedule{}
	if text != "" {
		if err := s.Set(text); err != nil {
			t.Fatal(err)
		}
	}
	return s
}

func describe(n Night) string { return n.At.Format("01-02 15:04 MST") + " for " + n.Day.String() }

func TestEachNightFiresOnceWhenTheClockChanges(t *testing.T) {
	for name, c := range map[string]struct {
		spec, from string
		want       []string
	}{
		"skipped": {"0 2 * * *", "2026-03-07 12:00",
			[]string{"03-08 03:00 EDT for 2026-03-08", "03-09 02:00 EDT for 2026-03-09"}},
		"repeated": {"30 1 * * *", "2026-10-31 12:00",
			[]string{"11-01 01:30 EDT for 2026-11-01", "11-02 01:30 EST for 2026-11-02"}},
	} {
		t.Run(name, func(t *testing.T) {
			s, from := parse(t, c.spec), newYork(t, c.from)
			last := s.Due(window.Window{}, from)
			var got []string
			for now := from; now.Sub(from) < 48*time.Hour; now = now.Add(10 * time.Minute) {
				if night := s.Due(window.Window{}, now); !night.At.Equal(last.At) {
					got, last = append(got, describe(night)), night
				}
			}
			if !slices.Equal(got, c.want) {
				t.Errorf("fired %q, want %q", got, c.want)
			}
		})
	}
}

func TestDue(t *testing.T) {
	for name, c := range map[string]struct {
		spec      string
		fill      window.Window
		now, want string
	}{
		"a missed run is still due": {"", window.Window{}, "2026-06-10 15:00", "06-10 02:00 EDT for 2026-06-10"},
		"the window opens":          {"", window.Window{Start: 90, End: 300}, "2026-06-10 01:30", "06-10 01:30 EDT for 2026-06-10"},
		"a window across midnight":  {"", window.Window{Start: 23 * 60, End: 300}, "2026-06-10 23:05", "06-10 23:00 EDT for 2026-06-11"},
		"a past day is not planned": {"0 2 * * MON", window.Window{}, "2026-06-10 09:00", "06-08 02:00 EDT for 2026-06-10"},
		"the latest of several":     {"*/15 * * * *", window.Window{}, "2026-06-10 09:20", "06-10 09:15 EDT for 2026-06-10"},
	} {
		if got := describe(parse(t, c.spec).Due(c.fill, newYork(t, c.now))); got != c.want {
			t.Errorf("%s: got %s, want %s", name, got, c.want)
		}
	}
}

func TestBadSchedulesAreRefused(t *testing.T) {
	for text, want := range map[string]string{
		"CRON_TZ=UTC": "time zone", "0 0 30 2 *": "never fires", "@every 1h": "interval",
		"tonight": "cron expression", "": "cron expression",
	} {
		if err := new(Schedule).Set(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestWeekdaySevenIsSunday(t *testing.T) {
	for given, meant := range map[string]string{"7": "sun", "5-7": "fri,sat,sun", "1,7": "mon,sun", "1-7/2": "mon,wed,fri,sun", "0-7": "0-6"} {
		var got, want Schedule
		if err := errors.Join(got.Set("0 2 * * "+given), want.Set("0 2 * * "+meant)); err != nil || got.spec.Dow != want.spec.Dow {
			t.Errorf("weekday %s is not %s: %v", given, meant, err)
		}
	}
	if new(Schedule).Set("0 2 * * 8") == nil {
		t.Error("weekday 8 was accepted")
	}
}
