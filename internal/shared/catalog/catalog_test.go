package catalog

import (
	"encoding/json"
	"strings"
	"testing"
	"time"
)

func TestDayIsTheDateInTheInstantsOwnZone(t *testing.T) {
	instant := time.Date(2026, 3, 18, 20, 0, 0, 0, time.UTC)
	india := instant.In(time.FixedZone("IST", 19800))
	if got := DayOf(instant).String() + " " + DayOf(india).String(); got != "2026-03-18 2026-03-19" {
		t.Errorf("got %s", got)
	}
	if _, err := ParseDay("19/03/2026"); err == nil || !strings.Contains(err.Error(), "YYYY-MM-DD") {
		t.Errorf("got %v, want an error that gives the format", err)
	}
}

// Databases and stores keep these values. The expected ones were worked out apart from this code.
func TestIdentitiesArePinned(t *testing.T) {
	key := RenditionKey{TitleID: "t1", EpisodeID: "e2", Kind: Audio, Track: "en", BitrateKbps: 128}
	if text, _ := json.Marshal(key.ID()); string(text) != `"2267093496748577696"` {
		t.Errorf("the id is %s", text)
	}
	a, b := File{Path: "/a", SizeBytes: 1}, File{Path: "/b", SizeBytes: 2, MD5: "ff"}
	for _, files := range [][]File{{a, b}, {b, a}} {
		if got := VersionOf(files); got != "b8fb9e57c1f8fb9c" {
			t.Errorf("the version of %v is %s", files, got)
		}
	}
}

func TestCleanPath(t *testing.T) {
	for given, want := range map[string]string{
		"t1/a.ts":          "/t1/a.ts",
		"//t1/./a.ts/":     "/t1/a.ts",
		"/t1/.hidden/..ts": "/t1/.hidden/..ts",
		"/été 1/%2e%2e":    "/été 1/%2e%2e",
	} {
		if got, err := CleanPath(given); got != want || err != nil {
			t.Errorf("CleanPath(%q) = %q, %v; want %q", given, got, err, want)
		}
	}
	for _, given := range []string{"", "/", "..", "/a/../b", "/a/..", `a\b`, "/a\x00", "/a\n", "/\xff", "https://x/a", strings.Repeat("a", MaxPathBytes)} {
		if got, err := CleanPath(given); err == nil {
			t.Errorf("CleanPath(%q) = %q, want an error", given, got)
		}
	}
}

func FuzzCleanPath(f *testing.F) {
	f.Add("/a/./b//c")
	f.Fuzz(func(t *testing.T, given string) {
		clean, err := CleanPath(given)
		if err != nil {
			return
		}
		if again, err := CleanPath(clean); again != clean || err != nil || strings.Contains(clean+"/", "/../") {
			t.Errorf("%q became %q, and then %q, %v", given, clean, again, err)
		}
	})
}
