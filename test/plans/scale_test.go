package plans

import (
	"testing"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/nightjob"
	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/bigfleet"
)

// Between two nights the queue has no open rows, and Postgres plans by those statistics.
// Each PoP must still read only its own rows, or a night's cost grows with the fleet's square.
func TestAPoPsCommitReadsOnlyItsOwnPartOfTheQueue(t *testing.T) {
	t.Parallel()
	ctx := t.Context()
	url := testenv.Database(t)
	shape := bigfleet.Shape{PoPs: 40, Titles: 300, Day: day, Days: 4, RowsPerDay: 100, HeldShare: 0.05}
	if err := shape.Load(ctx, url); err != nil {
		t.Fatal(err)
	}
	if err := bigfleet.PlanAndFill(ctx, url, day-1); err != nil {
		t.Fatal(err)
	}
	var queued int
	read := testenv.RowsRead(t, url, func() {
		store, err := db.Open(ctx, url)
		if err != nil {
			t.Fatal(err)
		}
		defer store.Close()
		// With twice the copies, every PoP has much to fill.
		req := nightjob.Request{Day: day, Force: true}
		req.Replicas = 2
		results, err := nightjob.Run(ctx, store, req, day.Time().Add(2*time.Hour))
		if err != nil || results.Err() != nil {
			t.Fatal(err, results.Err())
		}
		for _, r := range results {
			queued += r.FillRenditions
		}
	})
	if limit := int64(queued * shape.PoPs / 8); queued == 0 || read["pop_fill_queue"] > limit {
		t.Errorf("queueing %d fills in %d PoPs read %d rows of the queue, want at most %d", queued, shape.PoPs, read["pop_fill_queue"], limit)
	}
}
