// Package window describes a daily stretch of local time, such as the hours in which a PoP
// may fill. It stays correct on the nights when the clocks change.
package window

import (
	"fmt"
	"strings"
	"time"
)

const minutesPerDay = 24 * 60

// Window runs from Start up to End, in minutes after local midnight. It crosses
// midnight if End is before Start, and is always open if they are equal.
type Window struct {
	Start int `json:"start_minute"`
	End   int `json:"end_minute"`
}

// Always reports whether the window never closes.
func (w Window) Always() bool { return w.Start == w.End }

// Length is how long the window lasts on a night when the clock does not change.
func (w Window) Length() time.Duration {
	if w.Always() {
		return 24 * time.Hour
	}
	return time.Duration((w.End-w.Start+minutesPerDay)%minutesPerDay) * time.Minute
}

// Next returns the opening that contains t or, if the window is closed, the
// one that follows. t must be in the PoP's zone.
func (w Window) Next(t time.Time) (opens, closes time.Time) {
	y, m, d := t.Date()
	for day := d - 1; ; day++ {
		opens = At(y, m, day, w.Start, t.Location())
		closes = At(y, m, day, w.Start+int(w.Length()/time.Minute), t.Location())
		if !closes.After(opens) {
			// The clock skipped the whole window; the night still needs its fill.
			closes = opens.Add(w.Length())
		}
		if closes.After(t) {
			return opens, closes
		}
	}
}

// Contains reports whether the window is open at t, which must be in the PoP's zone.
func (w Window) Contains(t time.Time) bool {
	opens, _ := w.Next(t)
	return !opens.After(t)
}

// HasMinute reports whether the window is open at a minute of the local day.
func (w Window) HasMinute(minute int) bool {
	if w.Start < w.End {
		return w.Start <= minute && minute < w.End
	}
	return minute >= w.Start || minute < w.End
}

// Parse reads a window such as 20:00-24:00.
func Parse(text string) (Window, error) {
	var minutes [2]int
	from, to, _ := strings.Cut(text, "-")
	for i, clock := range []string{from, to} {
		t, err := time.Parse("15:04", strings.Replace(strings.TrimSpace(clock), "24:00", "00:00", 1))
		if err != nil {
			return Window{}, fmt.Errorf("%q is not a stretch of the day: write two times, such as 20:00-24:00", text)
		}
		minutes[i] = 60*t.Hour() + t.Minute()
	}
	return Window{Start: minutes[0], End: minutes[1]}, nil
}

func (w Window) String() string {
	if w.Always() {
		return "always"
	}
	return fmt.Sprintf("%02d:%02d-%02d:%02d", w.Start/60, w.Start%60, w.End/60, w.End%60)
}

// At returns the first instant at which the clock in zone shows the given minute
// of the given day, or later. Unlike time.Date it is defined when the clock
// changes: a skipped time gives the moment of the jump, a repeated one its first pass.
func At(year int, month time.Month, day, minute int, zone *time.Location) time.Time {
	wall := time.Date(year, month, day, 0, minute, 0, 0, time.UTC)
	// No zone is a whole day ahead of UTC, so the instant is later than this. Go through the
	// zone's offsets from here, until one is in force at the instant that it implies.
	from := wall.Add(-24 * time.Hour).In(zone)
	for {
		_, offset := from.Zone()
		t := wall.Add(-time.Duration(offset) * time.Second).In(zone)
		if t.Before(from) {
			return from
		}
		_, end := from.ZoneBounds()
		if end.IsZero() || t.Before(end) || !end.After(from) {
			return t
		}
		from = end
	}
}
