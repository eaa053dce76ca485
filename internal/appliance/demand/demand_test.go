package demand

import (
	"fmt"
	"reflect"
	"strconv"
	"testing"
	"time"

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

func rendition(kind catalog.Kind, kbps int) catalog.Rendition {
	key := catalog.RenditionKey{TitleID: "film", Kind: kind, BitrateKbps: kbps}
	return catalog.Rendition{ID: key.ID(), RenditionKey: key, SizeBytes: 2200, FileCount: 220, Version: key.String()}
}

func segment(r catalog.Rendition, n int) Served {
	return Served{Rendition: r, Viewer: "ann", Path: fmt.Sprint(r.ID, "/", n), FileOffset: int64(10 * n), Bytes: 10, At: time.Unix(int64(6*n), 0)}
}

func TestAViewerWhoChangesBitrateIsOnePlay(t *testing.T) {
	low, high, audio := rendition(catalog.Video, 500), rendition(catalog.Video, 3000), rendition(catalog.Audio, 128)
	var tally Tally
	sums := map[catalog.RenditionID]event.Demand{}
	for n := range 110 {
		tally.Add(segment(audio, n))
		if n < 11 {
			tally.Add(segment(low, n))
		} else {
			tally.Add(segment(high, n))
		}
		for _, row := range tally.Take() {
			sum := sums[row.RenditionID]
			sum.Add(row)
			sums[row.RenditionID] = sum
		}
	}
	for id, want := range map[catalog.RenditionID]string{
		low.ID:   "1 plays, 1 starts, [1.0 0.0 0.0 0.0 0.0 0.0 0.0 0.0 0.0 0.0 0.0]",
		high.ID:  "0 plays, 1 starts, [0.0 1.0 1.0 1.0 1.0 1.0 1.0 1.0 1.0 1.0 0.0]",
		audio.ID: "0 plays, 1 starts, [0.0 0.0 0.0 0.0 0.0 0.0 0.0 0.0 0.0 0.0 0.0]",
	} {
		sum := sums[id]
		if got := fmt.Sprintf("%d plays, %d starts, %.1f", *sum.Plays, sum.Starts, sum.Watched[:11]); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}

func TestAHitAllocatesNothing(t *testing.T) {
	var tally Tally
	hit := segment(rendition(catalog.Video, 500), 1)
	if allocations := testing.AllocsPerRun(100, func() { tally.Add(hit) }); allocations > 0 {
		t.Errorf("%.0f allocations", allocations)
	}
}
