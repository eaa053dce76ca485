package test

import (
	"fmt"
	"net/http"
	"slices"
	"testing"

	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/harness"
)

func TestTheOldHolderServesUntilTheNewOneHasTheContent(t *testing.T) {
	t.Parallel()
	const room = 6
	r := newRig(t, harness.New(t), 2*room, room, "old")
	var titles []string
	for i := range 2 * room {
		titles = append(titles, fmt.Sprint("t", i+1))
	}
	addresses := map[string]string{"old": testenv.FreeAddress(t), "new": testenv.FreeAddress(t)}
	list := func(id string, capacity int, draining bool) {
		r.Import("appliances", fmt.Sprintf("appliance_id,pop_id,capacity_bytes,url,draining\n%s,%s,%d,http://%s,%t\n",
			id, rigPoP, capacity*rigFiles*rigFileBytes, addresses[id], draining))
	}
	start := func(id string) {
		r.fillers[id] = r.StartFiller(harness.Filler{
			Appliance: id, Origin: r.origin.URL, Address: addresses[id], Args: []string{"--misses", "off", "--sync-interval", "250ms"},
		})
	}
	replan := func() { r.Advisor(append(r.watched(titles...), "--force")...) }
	servedBy := func(id string, titles []string) {
		t.Helper()
		for _, title := range titles {
			testenv.Eventually(t, "steering to send "+title+" to "+id, func() bool {
				return slices.Index(steeredTo(t, r.Site, r.files(title)[0].Path), id) == 0
			})
			if err := r.answers(id, title, http.StatusOK); err != nil {
				t.Fatal(err)
			}
		}
	}
	list("old", room, false)
	r.startServe()
	start("old")
	replan()
	r.settle(titles[:room]...)

	// The old appliance is full, and is planned other titles in place of those that move.
	list("new", room, false)
	r.Exec(`UPDATE pop SET capacity_bytes = 2 * capacity_bytes`)
	replan()
	moved := harness.Column[string](r.Site, `SELECT title_id FROM pop_fill_queue WHERE appliance_id = 'new' AND title_id = ANY($1)`, titles[:room])
	if len(moved) == 0 || len(moved) == room {
		t.Fatalf("%v moved, want a share of %v", moved, titles[:room])
	}
	r.await("the old holder to act on the plan", `NOT EXISTS (
		SELECT FROM pop_fill_queue WHERE appliance_id = 'old' AND status <> 'completed' AND cause = '')`)
	servedBy("old", titles[:room])

	start("new")
	r.settle(titles...)
	servedBy("new", moved)

	// Draining it moves the rest, all of it from disk to disk.
	rest := r.held("old")
	r.fillers["new"].Stop()
	list("old", room, true)
	list("new", 2*room, false)
	replan()
	if queued := r.count(`pop_fill_queue WHERE status <> 'completed'`); queued != len(rest) {
		t.Errorf("%d fills are queued, want the %d titles of the draining appliance", queued, len(rest))
	}
	servedBy("old", rest)
	r.fillers["new"].Restart()
	r.settle(titles...)
	if held := r.held("new"); len(held) != len(titles) {
		t.Errorf("the new holder has only %v", held)
	}
	if got, want := r.origin.Requests("/"), len(titles)*rigFiles; got != want {
		t.Errorf("the origin had %d requests for %d files", got, want)
	}
}
