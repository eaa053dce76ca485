package table

import (
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// numberFormat is the part of a cell's format that changes what its number means.
type numberFormat struct {
	isDate, isTime bool
	digits         int // a whole number is padded with zeros to this many, as an id such as 007 is
}

// builtInFormat returns one of the formats that a workbook need not spell out (ECMA-376, part 1, 18.8.30).
func builtInFormat(id string) numberFormat {
	n, _ := strconv.Atoi(id)
	return numberFormat{
		isDate: 14 <= n && n <= 17 || n == 22 || 27 <= n && n <= 31 || n == 36 || 50 <= n && n <= 58,
		isTime: 18 <= n && n <= 22 || 32 <= n && n <= 35 || 45 <= n && n <= 47,
	}
}

const maxPaddedDigits = 64

// formatLiteral matches what a format code shows as it stands, and its colours and locales.
var formatLiteral = regexp.MustCompile(`"[^"]*"|[\\_*].|\[[^\]hms][^\]]*\]|general`)

func formatOfCode(code string) numberFormat {
	code = formatLiteral.ReplaceAllString(strings.ToLower(code), "")
	format := numberFormat{isTime: strings.ContainsAny(code, "hs")}
	// An m is a minute beside hours or seconds, and otherwise a month.
	format.isDate = strings.ContainsAny(code, "dy") || !format.isTime && strings.Contains(code, "m")
	if strings.Trim(code, "0") == "" {
		format.digits = min(len(code), maxPaddedDigits)
	}
	return format
}

// show turns a stored number into text. A date is a count of days.
func (f numberFormat) show(stored string, from1904 bool) string {
	const lastDay = 2_958_465 // in the year 9999
	n, err := strconv.ParseFloat(stored, 64)
	switch {
	case err != nil:
		return stored
	case (f.isDate || f.isTime) && 0 <= n && n <= lastDay:
		return dateText(n, from1904)
	case strings.Trim(stored, "0123456789") == "":
		return strings.Repeat("0", max(0, f.digits-len(stored))) + stored
	}
	// Excel shows 15 digits and stores 17, so that 0.3 may be stored as 0.30000000000000004.
	n, _ = strconv.ParseFloat(strconv.FormatFloat(n, 'g', 15, 64), 64)
	return strconv.FormatFloat(n, 'f', -1, 64)
}

// dateText spells a count of days as a date, a time of day, or both.
func dateText(days float64, from1904 bool) string {
	epoch := time.Date(1899, time.December, 30, 0, 0, 0, 0, time.UTC)
	if from1904 {
		epoch = time.Date(1904, time.January, 1, 0, 0, 0, 0, time.UTC)
	}
	seconds := int64(math.Round(days * secondsPerDay))
	at := time.Unix(epoch.Unix()+seconds, 0).UTC()
	switch {
	case days <= 1:
		return at.Format(time.TimeOnly)
	case seconds%secondsPerDay == 0:
		return at.Format(time.DateOnly)
	}
	return at.Format(time.DateTime)
}
