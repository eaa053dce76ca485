package demand

import (
	"reflect"
	"strconv"
	"testing"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
)

func TestAResponseCanBePartHitAndPartMiss(t *testing.T) {
	var tally Tally
	rendition := catalog.Rendition{ID: 7}
	tally.Add(Served{Rendition: rendition, Bytes: 100})
	tally.Add(Served{Rendition: rendition, Bytes: 50, MissBytes: 20, Cause: event.NotFilled})
	want := []event.Demand{{RenditionID: 7, Requests: 2, HitBytes: 130, MissBytes: map[event.MissCause]int64{event.NotFilled: 20}}}
	if got := tally.Take(); !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
	if got := tally.Take(); len(got) != 0 {
		t.Errorf("the same demand was reported again: %+v", got)
	}
}

func TestMadeUpPoPsTakeBoundedRoom(t *testing.T) {
	var tally Tally
	for i := range 2 * maxGuestRows {
		tally.Add(Served{GuestOf: strconv.Itoa(i), Bytes: 1})
	}
	rows := tally.Take()
	var bytes int64
	for _, row := range rows {
		bytes += row.Bytes()
	}
	if len(rows) != maxGuestRows+1 || bytes != 2*maxGuestRows {
		t.Errorf("%d rows hold %d bytes", len(rows), bytes)
	}
}
