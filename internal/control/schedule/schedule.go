// Package schedule says when each PoP is planned, and for which day. It reads
// no clock. Callers ask what is due at an instant, and compare the answer with the
// plans in Postgres. A run that was missed during downtime is therefore made up.
package schedule

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/robfig/cron/v3"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/window"
)

const (
	// defaultMinute is 02:00, for PoPs whose window never closes.
	defaultMinute = 2 * 60
	// maxClockChange is more than any zone sets its clocks back.
	maxClockChange = 3 * time.Hour
	// maxGap is more than the years between two 29ths of February.
	maxGap = 16 * 366 * 24 * time.Hour
)

// Schedule is a cron expression read on each PoP's own clock. The zero value
// plans a PoP when its fill window opens, or at 02:00 if that never closes.
// It is a command-line flag.
type Schedule struct {
	text string
	spec *cron.SpecSchedule
}

// Night is one firing of the schedule in one PoP.
type Night struct {
	At  time.Time
	Day catalog.Day // the day to plan
}

// Set implements pflag.Value.
func (s *Schedule) Set(text string) error {
	// Checked first because the parser panics on a zone with nothing after it.
	if strings.Contains(text, "TZ=") {
		return fmt.Errorf("schedule %q names a time zone, but each PoP is planned in its own", text)
	}
	parsed, err := cron.ParseStandard(sundayAsZero(text))
	if err != nil {
		return fmt.Errorf("schedule %q is not a cron expression such as \"0 2 * * *\": %w", text, err)
	}
	spec, ok := parsed.(*cron.SpecSchedule)
	if !ok {
		return fmt.Errorf("schedule %q is an interval: give times of day, such as \"0 2 * * *\"", text)
	}
	spec.Location = time.UTC
	if spec.Next(time.Unix(0, 0)).IsZero() {
		return fmt.Errorf("schedule %q never fires", text)
	}
	s.text = text
	s.spec = spec
	return nil
}

// sundayAsZero rewrites weekday 7, which system cron takes for Sunday and the parser refuses.
func sundayAsZero(text string) string {
	const weekdayField = 4
	const sunday = 7
	fields := strings.Fields(text)
	if len(fields) != weekdayField+1 {
		return text
	}
	items := strings.Split(fields[weekdayField], ",")
	for i, item := range items {
		span, stepText, _ := strings.Cut(item, "/")
		firstText, lastText, _ := strings.Cut(span, "-")
		first, firstErr := strconv.Atoi(firstText)
		last, _ := strconv.Atoi(cmp.Or(lastText, firstText))
		step, _ := strconv.Atoi(cmp.Or(stepText, "1"))
		if firstErr != nil || first > sunday || last != sunday || step < 1 {
			continue // It is the parser's to accept or refuse.
		}
		var days []string
		for day := first; day <= sunday; day += min(step, sunday+1) {
			days = append(days, strconv.Itoa(day%sunday))
		}
		items[i] = strings.Join(days, ",")
	}
	fields[weekdayField] = strings.Join(items, ",")
	return strings.Join(fields, " ")
}

// Type implements pflag.Value.
func (*Schedule) Type() string { return "cron" }

func (s *Schedule) String() string { return s.text }

// Due returns the latest night that has begun at now, which must be in the PoP's
// zone. A time that the clock skips fires at the jump, and one that it repeats
// fires on the first pass alone.
func (s *Schedule) Due(fill window.Window, now time.Time) Night {
	spec := s.spec
	if spec == nil {
		spec = daily(fill)
	}
	// cron is asked in UTC about the wall clock, since in a real zone it would
	// drop the skipped time and fire the repeated one twice.
	wall := time.Date(now.Year(), now.Month(), now.Day(), now.Hour(), now.Minute(), 0, 0, time.UTC)
	// cron can only look forward, so it starts ever further back until it finds a firing.
	var night Night
	for back := time.Hour; night.At.IsZero() && back < maxGap; back *= 2 {
		for t := spec.Next(wall.Add(-back)); !t.IsZero() && t.Before(wall.Add(maxClockChange)); t = spec.Next(t) {
			at := window.At(t.Year(), t.Month(), t.Day(), t.Hour()*60+t.Minute(), now.Location())
			if at.After(now) {
				break
			}
			night = Night{At: at, Day: max(DayServed(t), catalog.DayOf(now))}
		}
	}
	return night
}

// DayServed returns the day for which a plan made at t is meant: the same day
// until noon, and the next from then on. t must be in the PoP's zone.
func DayServed(t time.Time) catalog.Day {
	if t.Hour() >= 12 {
		return catalog.DayOf(t) + 1
	}
	return catalog.DayOf(t)
}

func daily(fill window.Window) *cron.SpecSchedule {
	minute := fill.Start
	if fill.Always() {
		minute = defaultMinute
	}
	const every = ^uint64(0)
	return &cron.SpecSchedule{
		Second: 1, Minute: 1 << (minute % 60), Hour: 1 << (minute / 60 % 24),
		Dom: every, Month: every, Dow: every, Location: time.UTC,
	}
}
