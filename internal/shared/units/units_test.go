package units

import "testing"

func TestParseBytes(t *testing.T) {
	for given, want := range map[string]int64{"0": 0, "9007199254740993": 9007199254740993, "1.5GB": 15e8, " 64 MiB ": 64 << 20, "2tb": 2e12} { //nolint:gocritic // The spaces are the point.
		if got, err := ParseBytes(given); got != want || err != nil {
			t.Errorf("ParseBytes(%q) = %d, %v; want %d", given, got, err, want)
		}
	}
	for _, given := range []string{"", "-1", "1,5 GB", "ten", "10 EB"} {
		if got, err := ParseBytes(given); err == nil {
			t.Errorf("ParseBytes(%q) = %d, want an error", given, got)
		}
	}
}
