package agent

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
)

func TestReportsOutlastAnOutageAndCountOnce(t *testing.T) {
	var sent []event.Status
	r := newReporter("a1", func() time.Time { return noon }, func(_ context.Context, payload []byte) error {
		status, err := event.DecodeStatus(payload)
		if err != nil || len(payload) > 1<<19 {
			t.Errorf("%d bytes: %v", len(payload), err)
		}
		if sent = append(sent, status); len(sent) == 1 {
			return errors.New("stored, but the answer was lost")
		}
		return nil
	})
	applied := noon.UnixMicro() + 1000 // by an earlier run, whose clock was ahead
	r.raiseSeq(applied)
	const renditions = event.MaxItems + 1
	for _, state := range []event.FillState{event.InProgress, event.Failed} {
		for id := range catalog.RenditionID(renditions) {
			r.rendition(event.RenditionStatus{RenditionID: id, State: state, Cause: strings.Repeat("é", 2000)})
		}
		r.periodic(event.Health{}, []event.Demand{{RenditionID: 1, Requests: 2, MissBytes: map[event.MissCause]int64{event.NotFilled: 5}}}, 0)
	}
	closed := make(chan struct{})
	close(closed)
	r.run(t.Context(), closed)

	var statuses []event.RenditionStatus
	var demand []event.Demand
	for _, status := range sent {
		if status.Seq > applied { // as the advisor does
			applied, statuses, demand = status.Seq, append(statuses, status.Renditions...), append(demand, status.Demand...)
		}
	}
	if len(statuses) != renditions || statuses[0].State != event.Failed {
		t.Errorf("%d statuses, the first %v", len(statuses), statuses[0].State)
	}
	if len(demand) != 1 || demand[0].Requests != 4 || demand[0].MissBytes[event.NotFilled] != 10 {
		t.Errorf("demand %+v", demand)
	}
}

func TestTheBacklogIsBounded(t *testing.T) {
	r := newReporter("a1", time.Now, nil)
	for id := range catalog.RenditionID(maxBacklog + 10) {
		r.rendition(event.RenditionStatus{RenditionID: id})
		r.periodic(event.Health{}, []event.Demand{{RenditionID: id + 1, Requests: 1}}, 0)
	}
	if r.backlog() != maxBacklog || len(r.demand) != maxBacklog+1 || r.demand[demandKey{}].Requests != 10 {
		t.Errorf("%d statuses and %d of demand", r.backlog(), len(r.demand))
	}
}

func TestPlaysAndFillsAreSummedAndReportedOnce(t *testing.T) {
	r := newReporter("a", time.Now, nil)
	for _, filled := range []int64{100, 200} {
		r.periodic(event.Health{}, []event.Demand{
			{RenditionID: 1, Plays: new(int64(1)), Starts: 2, Watched: catalog.WatchThrough{1, 0.5}},
		}, filled)
	}
	status, err := event.DecodeStatus(r.nextStatuses())
	if err != nil {
		t.Fatal(err)
	}
	d := status.Demand[0]
	if *d.Plays != 2 || d.Starts != 4 || status.FillBytes != 200 || status.WatchThrough != (catalog.WatchThrough{2, 1}) {
		t.Errorf("got %+v", status)
	}
	r.periodic(event.Health{}, nil, 200)
	if next := string(r.nextStatuses()); strings.Contains(next, "fill_bytes") || strings.Contains(next, "watch_through") {
		t.Errorf("the next report is %s", next)
	}
}
