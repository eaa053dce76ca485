package value

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"cacheadvisor/internal/shared/catalog"
)

// Order says how to read a date such as 03/04/2026. The zero value is unknown.
type Order string

// The orders of a date that ends in its year.
const (
	DayFirst   Order = "dmy"
	MonthFirst Order = "mdy"
)

// A spreadsheet's date is a count of days, called a serial. Only the serials of 1954 to
// 2119 are accepted, so that a year or a stray number is not taken for a date.
const (
	serialOf1970 = 25569
	minSerial    = 20_000
	maxSerial    = 80_000
)

// Each shape ends in a group for whatever follows the date.
var (
	weekday    = regexp.MustCompile(`^(?i:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? +`)
	yearFirst  = regexp.MustCompile(`^(\d{4})(?:[-/.年] ?)(\d\d?)(?:[-/.月] ?)(\d\d?)[日.]?(\D.*)?$`)
	compact    = regexp.MustCompile(`^(\d{4})(\d\d)(\d\d)([T ].*)?$`)
	yearLast   = regexp.MustCompile(`^(\d\d?)([-/.]) ?(\d\d?)[-/.] ?(\d{4}|\d\d)(\D.*)?$`)
	dayMonth   = regexp.MustCompile(`^(\d\d?)(?:st|nd|rd|th|\.)?[-/ ]?([A-Za-z]{3,9})\.?,?[-/ ]?(\d{4}|\d\d)(\D.*)?$`)
	monthDay   = regexp.MustCompile(`^([A-Za-z]{3,9})\.?[-/ ](\d\d?)(?:st|nd|rd|th)?,?[-/ ](\d{4})(\D.*)?$`)
	plainCount = regexp.MustCompile(`^(\d+)(?:[.,](\d+))?$`)
)

// OrderOf returns the order that the spelling of a date or an instant proves,
// or "" if it proves none.
func OrderOf(s string) Order {
	if len(s) > 4 && allDigits(s[:4]) {
		return "" // The year comes first, as it does in most files.
	}
	m := yearLast.FindStringSubmatch(weekday.ReplaceAllString(fold(s), ""))
	if m == nil {
		return ""
	}
	first, second := atoi(m[1]), atoi(m[3])
	switch {
	case first > 12 && second <= 12:
		return DayFirst
	case second > 12 && first <= 12:
		return MonthFirst
	}
	return ""
}

// Date reads a calendar date. A time of day may follow it, unless a zone leaves
// in doubt which day is meant.
func Date(s string, order Order) (catalog.Day, error) {
	if t, err := time.Parse(time.DateOnly, s); err == nil {
		return catalog.DayOf(t), nil
	}
	if day, _, ok := serial(fold(s)); ok {
		return day, nil
	}
	day, rest, err := splitDate(s, order)
	if err != nil {
		return 0, err
	}
	clock, zone, ok := splitClock(rest)
	switch {
	case !ok:
		return 0, notADate(s)
	case clock != 0 && zone != "":
		return 0, fmt.Errorf("%s is an instant, whose date depends on the place: write the local date as YYYY-MM-DD", Quote(s))
	}
	return day, nil
}

func notADate(s string) error {
	return fmt.Errorf("%s is not a date: write it as YYYY-MM-DD", Quote(s))
}

// writtenDate is a date as it is written, which may not be in the calendar.
type writtenDate struct {
	year, month, day int
	rest             string // what follows the date
}

// splitDate reads the date at the start of s.
func splitDate(s string, order Order) (day catalog.Day, rest string, err error) {
	d, err := matchDate(s, order)
	if err != nil {
		return 0, "", err
	}
	t := time.Date(d.year, time.Month(d.month), d.day, 0, 0, 0, 0, time.UTC)
	if t.Day() == d.day && int(t.Month()) == d.month {
		return catalog.DayOf(t), d.rest, nil
	}
	if proved := OrderOf(s); order != "" && proved != "" && proved != order {
		return 0, "", fmt.Errorf("%s is not in the order %s of the file's other dates or of --date-order", Quote(s), order)
	}
	return 0, "", fmt.Errorf("%s is not a date of the calendar", Quote(s))
}

func matchDate(s string, order Order) (writtenDate, error) {
	text := weekday.ReplaceAllString(fold(s), "")
	if m := firstMatch(text, yearFirst, compact); m != nil {
		return writtenDate{year: atoi(m[1]), month: atoi(m[2]), day: atoi(m[3]), rest: m[4]}, nil
	}
	if m := dayMonth.FindStringSubmatch(text); m != nil {
		return writtenDate{day: atoi(m[1]), month: monthNamed(m[2]), year: fullYear(m[3]), rest: m[4]}, nil
	}
	if m := monthDay.FindStringSubmatch(text); m != nil {
		return writtenDate{month: monthNamed(m[1]), day: atoi(m[2]), year: atoi(m[3]), rest: m[4]}, nil
	}
	m := yearLast.FindStringSubmatch(text)
	if m == nil {
		return writtenDate{}, notADate(s)
	}
	d := writtenDate{day: atoi(m[1]), month: atoi(m[3]), year: fullYear(m[4]), rest: m[5]}
	hasPoints := m[2] == "." // Nobody puts the month first between points.
	isDayFirst := order == DayFirst || hasPoints || d.day == d.month || d.day > 12
	switch {
	case order != MonthFirst && isDayFirst:
		return d, nil
	case order == MonthFirst || d.month > 12:
		d.day, d.month = d.month, d.day
		return d, nil
	}
	return d, fmt.Errorf("%s may start with the day or with the month: %w", Quote(s), ErrDateOrder)
}

func firstMatch(s string, shapes ...*regexp.Regexp) []string {
	for _, shape := range shapes {
		if m := shape.FindStringSubmatch(s); m != nil {
			return m
		}
	}
	return nil
}

// serial reads a spreadsheet's date, whose fraction is the time of day.
func serial(s string) (day catalog.Day, clock time.Duration, ok bool) {
	m := plainCount.FindStringSubmatch(s)
	if m == nil || atoi(m[1]) < minSerial || atoi(m[1]) > maxSerial {
		return 0, 0, false
	}
	day = catalog.Day(atoi(m[1]) - serialOf1970)
	clock = fractionOf(m[2], 24*time.Hour).Round(time.Second)
	return day, clock, true
}

// fractionOf returns the part of unit that the digits after a decimal mark stand for.
func fractionOf(digits string, unit time.Duration) time.Duration {
	f, _ := strconv.ParseFloat("0."+digits, 64)
	return time.Duration(f*float64(unit) + 0.5)
}

// fullYear puts a year of two digits in 1969 to 2068, as POSIX does.
func fullYear(s string) int {
	y := atoi(s)
	switch {
	case len(s) > 2:
		return y
	case y < 69:
		return 2000 + y
	default:
		return 1900 + y
	}
}

// monthNamed returns 0 for a word that does not start an English month's name.
func monthNamed(word string) int {
	for m := time.January; m <= time.December; m++ {
		if name := m.String(); len(word) <= len(name) && strings.EqualFold(word, name[:len(word)]) {
			return int(m)
		}
	}
	return 0
}

// atoi is for digits that a pattern has matched. No digits are 0.
func atoi(digits string) int {
	n, _ := strconv.Atoi(digits)
	return n
}
