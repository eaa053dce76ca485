package catalog

import "testing"

func TestWatchThroughIsTheSameFromAnEventAndFromItsRequests(t *testing.T) {
	var event, requests WatchThrough
	event.Add(0, 100, 800)
	for offset := int64(0); offset < 100; offset += 10 {
		requests.Add(offset, 10, 800)
	}
	if want := (WatchThrough{1, 1, 0.5}); event != want || requests != want {
		t.Errorf("got %v from the event and %v from its requests, want %v", event, requests, want)
	}
}

func TestWatchThroughIgnoresBytesPastTheEnd(t *testing.T) {
	var w WatchThrough
	w.Add(780, 1000, 800)
	w.Add(800, 10, 800)
	if want := (WatchThrough{19: 0.5}); w != want {
		t.Errorf("got %v, want %v", w, want)
	}
}
