package value

import (
	"fmt"
	"math"
	"strings"
	"testing"
	"time"
)

// check takes spellings with " | " between them, by what they should give. An
// expected error is "!" and a part of its message.
func check[T any](t *testing.T, read func(string) (T, error), cases map[string]string) {
	t.Helper()
	for want, spellings := range cases {
		for s := range strings.SplitSeq(spellings, " | ") {
			got, err := read(s)
			if cause, refused := strings.CutPrefix(want, "!"); refused {
				if err == nil || !strings.Contains(err.Error(), cause) {
					t.Errorf("%q: got %v, %v; want an error with %q", s, got, err, cause)
				}
			} else if err != nil || fmt.Sprint(got) != want {
				t.Errorf("%q: got %v, %v; want %s", s, got, err, want)
			}
		}
	}
}

func with[T, Setting any](read func(string, Setting) (T, error), setting Setting) func(string) (T, error) {
	return func(s string) (T, error) { return read(s, setting) }
}

func TestFloat(t *testing.T) {
	check(t, with(Float, 0), map[string]string{
		"1234.5":        "1234.5 | 1234,5 | 1,234.5 | 1.234,5 | 1 234,5 | 1\u202f234,5 | 1'234.5 | 1.2345e3 | 1,2345E+03 | １２３４．５ | +1234.50",
		"-3.5":          "-3.5 | −3.5 | (3.5) | 3.5-",
		"0.125":         "0.125 | 0,125 | .125",
		"!--decimal":    "1,234 | 1.234",
		"!not a number": "NaN | inf | 0x10 | 1,23,4 | 1.2.3 | about 5 | #DIV/0! | 5% | 1 2 | --1 | ",
		"!too large":    "1e999",
	})
	check(t, with(Float, Comma), map[string]string{"1.234": "1,234", "1234": "1.234"})
}

func TestInt(t *testing.T) {
	check(t, with(Int, 0), map[string]string{
		"1234":             "1234 | 1 234 | 1234.0 | 1.234e3 | 1,234.00 | 001234",
		"1234567":          "12,34,567 | 1.234.567 | 1_234_567",
		"9007199254740993": "9007199254740993.0",
		"!--decimal":       "1.000 | 12,000 | 1.234",
		"!whole":           "1.5 | 1e-3",
		"!too large":       "9223372036854775808 | 1e30",
	})
	check(t, with(Int, Point), map[string]string{"!whole": "1.234", "1000": "1,000", "1": "1.000"})
}

func TestUnits(t *testing.T) {
	check(t, with(Size, 0), map[string]string{
		"1500000000":  "1.5GB | 1,5 gb | 1500 MB | 1.5G | 1,5 Go | 1.5E+09 | 1,500,000,000 bytes",
		"1610612736":  "1.5 GiB | 1536Mi",
		"!--decimal":  "1,500 GB",
		"!not a size": "big | 5 parsecs | GB",
	})
	check(t, with(ByteRate, 0), map[string]string{"125000000": "125MB | 125 MB/s | 125MBps | 1 Gbps | 1Gbit/s | 1000 Mb/s"})
	check(t, with(Kbps, 0), map[string]string{"4500": "4500 | 4500k | 4.5 Mbps | 4.5M | 4500 kbit/s", "!not a number": "1080p"})
}

func TestDate(t *testing.T) {
	check(t, with(Date, ""), map[string]string{
		"2026-03-24": "2026-03-24 | 2026/3/24 | 20260324 | 24/03/2026 | 3/24/2026 | 3/24/26 | 24.03.2026 | 24 Mar 2026 | 24-MAR-26 | " +
			"March 24, 2026 | Tuesday, 24th March 2026 | 2026年3月24日 | 46105 | 2026-03-24 00:00:00 | 2026-03-24T00:00:00Z | 2026-03-24 18:00",
		"2026-04-03":      "03.04.2026",
		"2026-03-03":      "03/03/2026",
		"!--date-order":   "03/04/2026 | 3-4-26",
		"!calendar":       "2026-02-30 | 2026-13-01 | 13/13/2026 | 1 Foo 2026",
		"!not a date":     "2026 | soon | 2026-03 | 2026-03-24x | 2026-03-245",
		"!depends on the": "2026-03-23T18:30:00Z",
	})
	check(t, with(Date, MonthFirst), map[string]string{"2026-03-04": "03/04/2026", "!order mdy": "24/03/2026"})
}

func TestInstant(t *testing.T) {
	in := func(zone *time.Location) func(string) (string, error) {
		return func(s string) (string, error) {
			at, err := Instant(s, "", zone)
			return at.Format(time.RFC3339Nano), err
		}
	}
	check(t, in(nil), map[string]string{
		"2026-03-24T20:15:00Z": "2026-03-24T20:15:00Z | 2026-03-24 20:15:00+00 | 2026-03-25T01:45:00+05:30 | 2026-03-24T21:15:00+0100 | " +
			"2026-03-24 20:15 UTC | 20260324T201500Z | 24/Mar/2026:15:15:00 -0500 | Tue, 24 Mar 2026 20:15:00 GMT | " +
			"3/24/2026 8:15 PM +00:00 | 2026-03-24 21:15:00 +0100 CET | 1774383300 | 1774383300000 | 1774383300000000000",
		"2026-03-24T20:15:00.25Z": "1774383300.250 | 2026-03-24 20:15:00,25Z",
		"!--timezone":             "2026-03-24 20:15:00 | 2026-03-24 | 46105.5",
		"!not an offset":          "2026-03-24 20:15 IST",
		"!not a time":             "yesterday | 2026-03-24T25:00:00Z | 12 | 20260324201500",
		"!years":                  "0001-01-01T00:00:00Z",
	})
	paris, err := Zone("europe/paris")
	if err != nil {
		t.Fatal(err)
	}
	check(t, in(paris), map[string]string{"2026-07-01T10:00:00Z": "2026-07-01 12:00 | 1.7.2026 12:00:00 | 46204.5 | 2026-07-01T10:00Z"})
}

func TestMinute(t *testing.T) {
	check(t, Minute, map[string]string{
		"120":          "02:00 | 2:00 | 02:00:00 | 2 AM | 2:00 a.m. | 0200 | 2 | 2h | 0.0833333333",
		"870":          "14:30 | 2:30 PM | 14.30 | 14h30 | 1430",
		"0":            "24:00 | 12 AM | 0",
		"!time of day": "25:00 | 2:60 | night | 02:00Z | 14 PM | 2.5",
	})
}

func TestZone(t *testing.T) {
	check(t, Zone, map[string]string{"America/New_York": "America/New York", "!IANA": "Local | CET | +05:30 | ../etc/passwd | Mars/Base | "})
}

func FuzzValues(f *testing.F) {
	for _, seed := range []string{"1.234,5", "(1e3)", "1.5 GiB", "24 Mar 2026 8:15 PM +01", "03/04/26", "46105.5", "1774383300.25"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, s string) {
		n, err := Float(s, 0)
		if math.IsNaN(n) || math.IsInf(n, 0) {
			t.Errorf("Float gave %v", n)
		}
		// What is read with no mark given must not depend on the mark.
		for _, mark := range []Mark{Point, Comma} {
			if marked, _ := Float(s, mark); err == nil && marked != n {
				t.Errorf("Float gave %v, and %v with the mark %c", n, marked, mark)
			}
		}
		if at, err := Instant(s, DayFirst, time.UTC); err == nil && !Plausible(at) {
			t.Errorf("Instant gave %v", at)
		}
		if minute, _ := Minute(s); minute < 0 || minute >= 24*60 {
			t.Errorf("Minute gave %d", minute)
		}
		Size(s, 0)
		ByteRate(s, 0)
		Kbps(s, 0)
		Date(s, OrderOf(s))
	})
}
