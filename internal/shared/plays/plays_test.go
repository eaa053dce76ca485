package plays

import (
	"fmt"
	"testing"
	"time"
)

var noon = time.Date(2026, 3, 19, 12, 0, 0, 0, time.UTC)

// watch requests the segments from first up to end, one a minute, and returns the plays counted.
func watch(c *Counter, viewer, folder string, first, end int, start time.Time) (plays int) {
	for i := first; i < end; i++ {
		at := start.Add(time.Duration(i) * time.Minute)
		if c.Starts(Request{Viewer: viewer, TitleID: "t", Path: fmt.Sprintf("/t/%s/%d.ts", folder, i), At: at}) {
			plays++
		}
	}
	return plays
}

func TestAViewerCountsOnceWhateverTheBitrate(t *testing.T) {
	var c Counter
	if got := watch(&c, "a", "low", 0, 3, noon) + watch(&c, "a", "high", 0, 110, noon); got != 1 {
		t.Errorf("got %d plays, want 1", got)
	}
}

func TestViewersBehindOneAddressCountSeparately(t *testing.T) {
	var c Counter
	got := 0
	for range 7 {
		got += watch(&c, "proxy", "low", 0, 10, noon)
	}
	if got != 7 {
		t.Errorf("got %d plays, want 7", got)
	}
}

func TestResumingAfterALongPauseIsANewPlay(t *testing.T) {
	var c Counter
	if got := watch(&c, "a", "low", 0, 10, noon) + watch(&c, "a", "low", 10, 20, noon.Add(time.Hour)); got != 2 {
		t.Errorf("got %d plays, want 2", got)
	}
}

func TestRangesOfOneFileAreOnePlay(t *testing.T) {
	for name, offsets := range map[string][]int64{"logged": {0, 100, 200}, "not logged": {UnknownOffset, UnknownOffset}} {
		var c Counter
		got := 0
		for _, offset := range offsets {
			if c.Starts(Request{Viewer: "a", TitleID: "t", Path: "/t.mp4", Offset: offset, At: noon}) {
				got++
			}
		}
		if got != 1 {
			t.Errorf("ranges %s: got %d plays, want 1", name, got)
		}
	}
}
