package console

import (
	"testing"

	"cacheadvisor/db"
)

func TestAStartCountsOnlyItsOwnBytes(t *testing.T) {
	rows := places([]db.Whereabouts{
		{PoPID: "oslo", ApplianceID: "a", Status: "held", SizeBytes: 1000, StartBytes: 300},
		{PoPID: "oslo", ApplianceID: "a", Status: "held", SizeBytes: 20},
		{PoPID: "oslo", ApplianceID: "b", Status: "pending", SizeBytes: 5000, StartBytes: 400},
	}, nil)
	if len(rows) != 1 || rows[0].HeldBytes != 320 || rows[0].QueuedBytes != 400 {
		t.Errorf("got %+v, want one PoP with 320 bytes held and 400 queued", rows)
	}
}
