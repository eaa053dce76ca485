package value

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"cacheadvisor/internal/shared/catalog"
)

// Instants outside these years are mistakes, such as a zero time.
const (
	minYear = 1970
	maxYear = 2999
)

var (
	// Both clocks have the same groups: hour, minute, second, fraction, a or p, and what follows.
	clockShape   = regexp.MustCompile(`^(\d\d?)(?:[:.h](\d\d)?(?::(\d\d)(?:[.,](\d+))?)?)? ?(?i:([ap])\.?m\b\.?)? ?(.*)$`)
	compactClock = regexp.MustCompile(`^(\d\d)(\d\d)(\d\d)?(?:[.,](\d+))?()(\D.*)?$`)
	dayFraction  = regexp.MustCompile(`^0[.,](\d{3,}|[^0-5]\d?|5)$`)
	offsetShape  = regexp.MustCompile(`^(?:UTC|GMT)? ?([-+])(\d\d?):?([0-5]\d)?(?: [A-Z]{3,5}| \(.*\)|\[.*\])?$`)
)

// layouts are the spellings that programs write. They are tried before the slower general reading.
var layouts = []string{time.RFC3339, "2006-01-02 15:04:05Z07:00", "2006-01-02 15:04:05Z07", "2006-01-02 15:04:05 UTC"}

// Instant reads a date and a time, or Unix time in seconds, milliseconds,
// microseconds or nanoseconds. zone is for those that name none, and may be nil.
func Instant(s string, order Order, zone *time.Location) (time.Time, error) {
	t, err := instant(s, order, zone)
	t = t.UTC()
	if err == nil && !Plausible(t) {
		return time.Time{}, fmt.Errorf("%s is not in the years %d to %d", Quote(s), minYear, maxYear)
	}
	return t, err
}

// Plausible reports whether Instant accepts t.
func Plausible(t time.Time) bool {
	year := t.UTC().Year()
	return minYear <= year && year <= maxYear
}

func instant(s string, order Order, zone *time.Location) (time.Time, error) {
	if t, ok := unixTime(s); ok {
		return t, nil
	}
	for _, layout := range layouts {
		if t, err := time.Parse(layout, s); err == nil {
			return t, nil
		}
	}
	day, clock, zoneName, err := splitInstant(s, order)
	if err != nil {
		return time.Time{}, err
	}
	if zoneName != "" {
		zone = fixedZone(zoneName)
		if zone == nil {
			return time.Time{}, fmt.Errorf("%s ends in a zone that is not an offset: write one such as Z or +05:30", Quote(s))
		}
	}
	if zone == nil {
		return time.Time{}, fmt.Errorf("%s has no time zone: name it with --timezone, such as --timezone UTC", Quote(s))
	}
	y, m, d := day.Time().Date()
	return time.Date(y, m, d, 0, 0, int(clock/time.Second), int(clock%time.Second), zone), nil
}

func splitInstant(s string, order Order) (day catalog.Day, clock time.Duration, zone string, err error) {
	if day, clock, ok := serial(s); ok {
		return day, clock, "", nil
	}
	day, rest, err := splitDate(s, order)
	clock, zone, ok := splitClock(rest)
	looksLikeDate := strings.ContainsAny(s, "-/.")
	if !ok || err != nil && !looksLikeDate {
		err = fmt.Errorf("%s is not a time: write it as 2026-03-04T20:15:00Z", Quote(s))
	}
	return day, clock, zone, err
}

// unixTime reads Unix time. The number of digits shows its unit, from 1973 to 2286.
func unixTime(s string) (time.Time, bool) {
	whole, fraction, _ := strings.Cut(s, ".")
	if len(whole) < 9 || !allDigits(whole) || fraction != "" && !allDigits(fraction) {
		return time.Time{}, false
	}
	n, err := strconv.ParseInt(whole, 10, 64)
	switch len(whole) {
	case 9, 10:
		return time.Unix(n, int64(fractionOf(fraction, time.Second))), true
	case 13:
		return time.UnixMilli(n), true
	case 16:
		return time.UnixMicro(n), true
	}
	return time.Unix(0, n), len(whole) == 19 && err == nil
}

// Minute reads a time of day as minutes after midnight. 24:00 is 0.
func Minute(s string) (int, error) {
	clock, zone, ok := splitClock(fold(s))
	if m := dayFraction.FindStringSubmatch(s); m != nil {
		clock = fractionOf(m[1], 24*time.Hour)
		zone = ""
		ok = true
	}
	if !ok || zone != "" {
		return 0, fmt.Errorf("%s is not a local time of day: write it as 02:00", Quote(s))
	}
	return int(clock.Round(time.Second)/time.Minute) % (24 * 60), nil
}

// splitClock reads a time of day and returns what follows it. No text is midnight.
func splitClock(s string) (clock time.Duration, zone string, ok bool) {
	s = strings.TrimPrefix(strings.TrimLeft(s, "T_:, "), "at ")
	if s == "" {
		return 0, "", true
	}
	m := firstMatch(s, compactClock, clockShape)
	if m == nil {
		return 0, "", false
	}
	hour := atoi(m[1])
	minute := atoi(m[2])
	second := atoi(m[3])
	if half := strings.ToLower(m[5]); half != "" {
		if hour > 12 {
			return 0, "", false
		}
		hour %= 12
		if half == "p" {
			hour += 12
		}
	}
	seconds := (hour*60+minute)*60 + min(second, 59) // A leap second counts as the one before it.
	clock = time.Duration(seconds)*time.Second + fractionOf(m[4], time.Second)
	isValid := minute < 60 && second <= 60 && clock <= 24*time.Hour
	return clock, strings.TrimSpace(m[6]), isValid
}

// fixedZone reads UTC or an offset. It returns nil for other abbreviations, which are
// ambiguous: IST is in India, Ireland and Israel.
func fixedZone(name string) *time.Location {
	switch strings.ToUpper(name) {
	case "Z", "UTC", "GMT":
		return time.UTC
	}
	m := offsetShape.FindStringSubmatch(name)
	if m == nil || atoi(m[2]) > 14 {
		return nil
	}
	offset := (atoi(m[2])*60 + atoi(m[3])) * 60
	if m[1] == "-" {
		offset = -offset
	}
	return time.FixedZone("", offset)
}

// Zone looks up an IANA time zone, forgiving spaces and the usual slips of case.
func Zone(name string) (*time.Location, error) {
	tidy := strings.ReplaceAll(name, " ", "_")
	spellings := []string{tidy, strings.ToUpper(tidy), capitalize(tidy)}
	// Postgres and Go would disagree on these. For CET, say, only Go applies summer time.
	switch strings.ToUpper(tidy) {
	case "", "LOCAL", "LOCALTIME", "CET", "EET", "MET", "WET":
		spellings = nil
	}
	for _, spelling := range spellings {
		if zone, err := time.LoadLocation(spelling); err == nil {
			return zone, nil
		}
	}
	return nil, fmt.Errorf("%s is not a time zone: write an IANA name such as Europe/Paris, or UTC", Quote(name))
}

// capitalize turns america/new_york into America/New_York.
func capitalize(name string) string {
	letters := []byte(strings.ToLower(name))
	for i, c := range letters {
		if 'a' <= c && c <= 'z' && (i == 0 || letters[i-1] == '/' || letters[i-1] == '_') {
			letters[i] -= 'a' - 'A'
		}
	}
	return string(letters)
}
