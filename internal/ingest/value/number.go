package value

import (
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"
)

// Mark is the character between a number's whole part and its fraction. The
// zero value is unknown.
type Mark byte

// The decimal marks.
const (
	Point Mark = '.'
	Comma Mark = ','
)

const maxNumberBytes = 400

var (
	// The exponent is short so that exact arithmetic on it stays cheap.
	numberShape = regexp.MustCompile(`^([-+]?)([\d.,' _]*\d[.,]?)([eE][-+]?\d{1,3})?$`)
	// Groups are of three digits, or of two before the last, as in India.
	grouped   = regexp.MustCompile(`^[1-9]\d{0,2}((\D\d{3})+|(,\d{2})+,\d{3})$`)
	sizeShape = regexp.MustCompile(`^(.*[\d.,]) ?([A-Za-z/]*)$`)
)

// MarkOf returns the decimal mark that the spelling of a number or a size
// proves, or 0 if it proves none.
func MarkOf(s string) Mark {
	if allDigits(s) || !strings.ContainsAny(s, ".,") {
		return 0
	}
	number, _ := splitUnit(s)
	_, withPoint := respellWith(number, Point)
	_, withComma := respellWith(number, Comma)
	return onlyOne(withPoint, withComma)
}

func onlyOne(withPoint, withComma bool) Mark {
	switch {
	case withPoint && !withComma:
		return Point
	case withComma && !withPoint:
		return Comma
	}
	return 0
}

// MarkOfWhole returns the only decimal mark with which s is a whole number, or 0.
// That settles 1.234, but not 1.000, which is whole either way.
func MarkOfWhole(s string) Mark {
	_, withPoint := Int(s, Point)
	_, withComma := Int(s, Comma)
	return onlyOne(withPoint == nil, withComma == nil)
}

// Float reads a finite number. mark decides where both readings are possible.
func Float(s string, mark Mark) (float64, error) {
	n, err := respell(s, s, mark)
	if err != nil {
		return 0, err
	}
	f, err := strconv.ParseFloat(n, 64)
	if err != nil {
		return 0, fmt.Errorf("%s is too large", Quote(s))
	}
	return f, nil
}

// Int reads a whole number, which may be written as 12.0 or 1.2e3.
func Int(s string, mark Mark) (int64, error) {
	if n, err := strconv.ParseInt(s, 10, 64); err == nil {
		return n, nil
	}
	return scaled(s, s, 1, mark)
}

// ASN reads the number of an autonomous system, with or without "AS".
func ASN(s string, mark Mark) (int64, error) {
	return Int(strings.TrimSpace(strings.TrimPrefix(strings.TrimPrefix(s, "AS"), "as")), mark)
}

// Size reads bytes, or a number with a unit such as GB or GiB.
func Size(s string, mark Mark) (int64, error) {
	if n, err := strconv.ParseInt(s, 10, 64); err == nil {
		return n, nil
	}
	number, unit := splitUnit(s)
	factor, ok := byteUnit(unit)
	if !ok || !strings.ContainsAny(fold(s), "0123456789") {
		return 0, fmt.Errorf("%s is not a size: write bytes, or a number and a unit such as 1.5 GB or 64 MiB", Quote(s))
	}
	return scaled(s, number, float64(factor), mark)
}

// ByteRate reads bytes per second: a size, perhaps with "/s", or a rate in bits such as 10 Gbps.
func ByteRate(s string, mark Mark) (int64, error) {
	number, unit := splitUnit(s)
	if bits, ok := bitRateUnit(unit); ok {
		return scaled(s, number, float64(bits)/8, mark)
	}
	return Size(strings.TrimSuffix(strings.TrimSuffix(s, "/s"), "ps"), mark)
}

// Kbps reads a bitrate in kbit/s: a number, or one with a unit such as 800k or 4.5 Mbps.
func Kbps(s string, mark Mark) (int64, error) {
	if n, err := strconv.ParseInt(s, 10, 64); err == nil {
		return n, nil
	}
	number, unit := splitUnit(s)
	if strings.EqualFold(unit, "k") || unit == "M" {
		unit += "bps"
	}
	if bits, ok := bitRateUnit(strings.ToLower(unit)); ok {
		return scaled(s, number, float64(bits)/1000, mark)
	}
	return Int(s, mark)
}

func splitUnit(s string) (number, unit string) {
	if m := sizeShape.FindStringSubmatch(fold(s)); m != nil {
		return m[1], m[2]
	}
	return s, ""
}

func byteUnit(unit string) (int64, bool) {
	unit = strings.ToLower(unit)
	for _, suffix := range []string{"bytes", "byte", "b", "o"} {
		if prefix, ok := strings.CutSuffix(unit, suffix); ok {
			return multiplier(prefix)
		}
	}
	return multiplier(unit)
}

// bitRateUnit returns the bits in a unit. The case of the b matters: MB/s is eight times Mb/s.
func bitRateUnit(unit string) (int64, bool) {
	for _, suffix := range []string{"bps", "bit/s", "bits/s", "bit", "b/s"} {
		if prefix, ok := strings.CutSuffix(unit, suffix); ok {
			return multiplier(strings.ToLower(prefix))
		}
	}
	return 0, false
}

func multiplier(prefix string) (int64, bool) {
	n, ok := multipliers[prefix]
	return n, ok
}

var multipliers = map[string]int64{
	"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12, "p": 1e15,
	"ki": 1 << 10, "mi": 1 << 20, "gi": 1 << 30, "ti": 1 << 40, "pi": 1 << 50,
}

// scaled returns number times factor. With a factor of 1 it must be whole;
// with a unit it is rounded. cell is what error messages show.
func scaled(cell, number string, factor float64, mark Mark) (int64, error) {
	text, err := respell(cell, number, mark)
	if err != nil {
		return 0, err
	}
	n, ok := new(big.Rat).SetString(text)
	if !ok || factor == 1 && !n.IsInt() {
		return 0, fmt.Errorf("%s is not a whole number", Quote(cell))
	}
	n.Mul(n, new(big.Rat).SetFloat64(factor))
	whole, err := strconv.ParseInt(n.FloatString(0), 10, 64)
	if err != nil {
		return 0, fmt.Errorf("%s is too large", Quote(cell))
	}
	return whole, nil
}

// respell returns number in the form that strconv reads. cell is what error messages show.
func respell(cell, number string, mark Mark) (string, error) {
	if allDigits(number) {
		return number, nil
	}
	withPoint, okPoint := respellWith(number, Point)
	withComma, okComma := respellWith(number, Comma)
	switch {
	case !okPoint && !okComma:
		return "", fmt.Errorf("%s is not a number", Quote(cell))
	case okPoint && (!okComma || mark == Point || withPoint == withComma):
		return withPoint, nil
	case !okPoint || mark == Comma:
		return withComma, nil
	}
	return "", fmt.Errorf("%s may be %s or %s: %w", Quote(cell), withPoint, withComma, ErrDecimalMark)
}

// respellWith is respell for a known decimal mark. It returns false if s is no number with that mark.
func respellWith(s string, mark Mark) (string, bool) {
	if len(s) > maxNumberBytes {
		return "", false
	}
	m := numberShape.FindStringSubmatch(leadingMinus(fold(s)))
	if m == nil {
		return "", false
	}
	sign, exponent := m[1], m[3]
	whole, fraction, _ := strings.Cut(m[2], string(rune(mark)))
	if exponent == "" && grouped.MatchString(whole) {
		whole = strings.Join(strings.FieldsFunc(whole, func(r rune) bool { return r < '0' || r > '9' }), "")
	}
	if !allDigits(whole + fraction) {
		return "", false
	}
	if fraction != "" {
		whole += "." + fraction
	}
	return sign + whole + exponent, true
}

// leadingMinus respells (12) and 12-, as accountants write negative numbers.
func leadingMinus(s string) string {
	if strings.HasPrefix(s, "(") && strings.HasSuffix(s, ")") {
		return "-" + s[1:len(s)-1]
	}
	if number, ok := strings.CutSuffix(s, "-"); ok {
		return "-" + number
	}
	return s
}
