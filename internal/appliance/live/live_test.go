package live

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"cacheadvisor/internal/shared/protocol"
)

var start = time.Date(2026, 5, 1, 19, 0, 0, 0, time.UTC)

func at(seconds int) time.Time { return start.Add(time.Duration(seconds) * time.Second) }

func TestRenditionsAreToldByName(t *testing.T) {
	for segment, want := range map[string]string{
		"/e/720p/15.ts":              "/e/720p/.ts 15",
		"/e/stream_2_0015.ts":        "/e/stream_2_.ts 15",
		"/e/chunk-stream1-00015.m4s": "/e/chunk-stream1-.m4s 15",
		"/e/720p/init.mp4":           "/e/720p/init.mp4 0",
		"/e/v1.2/15":                 "/e/v1.2/ 15",
	} {
		if rendition, number := splitNumber(segment); fmt.Sprint(rendition, " ", number) != want {
			t.Errorf("%s: got %s %d, want %s", segment, rendition, number, want)
		}
	}
}

func TestEventOf(t *testing.T) {
	events := []protocol.LiveEvent{
		{ID: "inner", Prefix: "/live/1/", Start: at(10), End: at(20)},
		{ID: "outer", Prefix: "/live/", Start: at(0), End: at(30)},
	}
	for second, want := range map[int]string{-1: "", 0: "outer", 10: "inner", 20: "outer", 30: ""} {
		if e := EventOf(events, "/live/1/a.ts", at(second)); (e == nil) != (want == "") || e != nil && e.ID != want {
			t.Errorf("at %d: got %v, want %q", second, e, want)
		}
	}
	if e := EventOf(events, "/lively/a.ts", at(5)); e != nil {
		t.Errorf("a longer name matched %v", e)
	}
}

func TestAFailureMovesOnlyItsOwnRenditions(t *testing.T) {
	var peers []protocol.Peer
	for _, id := range []string{"a", "b", "c", "d"} {
		peers = append(peers, protocol.Peer{ApplianceID: id, URL: "http://" + id, CapacityBytes: 1, Fit: true})
	}
	later := slices.Clone(peers)
	later[0].Fit = false
	slices.Reverse(later)
	firsts := map[string]int{}
	for i := range 200 {
		before := NewRanking(peers).Owners(fmt.Sprintf("/e/%d/1.ts", i), 2, "b")
		after := NewRanking(later).Owners(fmt.Sprintf("/e/%d/999.ts", i), 2, "c")
		firsts[before[0].ApplianceID]++
		for _, p := range before {
			if slices.Contains(after, p) == (p.ApplianceID == "a") || len(after) != 2 {
				t.Fatalf("rendition %d went from %v to %v", i, before, after)
			}
		}
	}
	if len(firsts) != len(peers) {
		t.Errorf("ownership is shared out as %v", firsts)
	}
}

// put adds a segment of one byte, with a cutoff of 100 s, and checks what goes.
func put(t *testing.T, c *Cache, path string, created, now int, owned bool, want ...string) {
	t.Helper()
	got := c.Put(Segment{Path: path, Size: 1, EventID: "e", Created: at(created), Cutoff: 100 * time.Second, Owned: owned}, at(now))
	if !slices.Equal(got, want) {
		t.Errorf("%s evicted %v, want %v", path, got, want)
	}
}

func TestEvictionOrder(t *testing.T) {
	c := NewCache(5)
	put(t, c, "owned late", 50, 200, true)
	put(t, c, "owned early", 0, 200, true)
	put(t, c, "young", 190, 200, false)
	put(t, c, "old and wanted", 10, 200, false)
	put(t, c, "old", 20, 200, false)
	c.Touch("old and wanted", at(200))
	put(t, c, "a", 200, 200, true, "old")
	put(t, c, "b", 200, 200, true, "old and wanted")
	put(t, c, "c", 200, 200, true, "young")
	if c.Overflowed() {
		t.Error("overflowed with every owned segment held")
	}
	put(t, c, "d", 200, 200, true, "owned early")
	put(t, c, "owned early", 0, 200, true, "owned early")
	if !c.Overflowed() {
		t.Error("an owned segment went unreported")
	}
	if evicted := c.Sweep(at(200), func(string) bool { return false }); len(evicted) != 5 || c.Overflowed() {
		t.Errorf("the event's end evicted %v", evicted)
	}
}

func TestASegmentIsDemotedByAgeOrOnRequest(t *testing.T) {
	for name, demote := range map[string]func(*Cache){
		"sweep":   func(c *Cache) { c.Sweep(at(100), func(string) bool { return true }) },
		"request": func(c *Cache) { c.Touch("aging", at(100)) },
	} {
		t.Run(name, func(t *testing.T) {
			c := NewCache(2)
			put(t, c, "young", 90, 90, false)
			put(t, c, "aging", 0, 95, false)
			demote(c)
			put(t, c, "new", 100, 100, false, "aging")
		})
	}
}
