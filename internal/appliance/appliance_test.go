package appliance_test

import (
	"bytes"
	"context"
	"errors"
	"net/http"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"cacheadvisor/internal/appliance"
	"cacheadvisor/internal/appliance/fill"
	"cacheadvisor/internal/shared/bus"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/purge"
	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/harness"
)

const segment = "/t1/0.m4s"

func takedown(seq int64) purge.Directive {
	return purge.Directive{
		ID: "p1", Seq: seq, Target: purge.Target{TitleID: "t1"}, Reason: purge.Takedown,
		Files: []purge.File{{Path: segment}, {Path: "/t1/1.m4s"}}, FileCount: 2,
	}
}

func (s *site) expectPurged() {
	s.Helper()
	s.expect(segment, http.StatusGone)
	if left, _ := filepath.Glob(filepath.Join(s.config.StoreDir, "files/*/*")); len(left) > 0 {
		s.Fatalf("still on disk: %v", left)
	}
}

func TestAFillEventStartsTheFillAndTheResultIsServed(t *testing.T) {
	s := newSite(t)
	s.config.Intervals.State = time.Hour
	<-s.start().Ready()
	testenv.Eventually(t, "a first report", func() bool { return s.heard().Health != nil })
	s.want(true, 1)
	s.publish(s.bus.FillTopic("pop"), "{", event.Fill{ApplianceID: "a1", Revision: 1})
	s.awaitState(event.Completed)
	if _, body := s.get(segment); !bytes.Equal(body, s.files[0].Content) || s.origin.Requests("/") != 2 {
		t.Errorf("got %d bytes after %d requests to the origin", len(body), s.origin.Requests("/"))
	}

	// Demand is counted after the body is sent, and before the connection's next request is read.
	s.expect("/healthz", http.StatusOK)
	s.stop()
	testenv.Eventually(t, "the last report", func() bool {
		last := s.heard()
		return !last.Health.Serving && last.Health.StoredBytes == 2000 && len(last.Demand) == 1
	})
}

func TestAPurgeEventNeedsNoAdvisorAndBadEventsDoNotBlockIt(t *testing.T) {
	s := newSite(t)
	s.startFilled()
	s.advisor.Cut()
	s.publish(s.bus.PurgeTopic(), "not json", `{"reason":"takedown"}`, `{"version":99}`, takedown(1), takedown(1))
	s.awaitAck(takedown(1))
	s.expectPurged()
	if _, metrics := s.get("/metrics"); !bytes.Contains(metrics, []byte("filler_malformed_events_total 3")) {
		t.Error("the malformed events were not counted")
	}

	// The advisor's state is older than the event, and the plan still wants the title.
	s.stop()
	s.advisor.Restore()
	<-s.start().Ready()
	s.expectPurged()
}

func TestAnApplianceThatWasAwayCatchesUpBeforeItServes(t *testing.T) {
	s := newSite(t)
	s.startFilled()
	s.stop()
	s.accept(takedown(1))
	s.advisor.Cut()
	a := s.start()
	s.await("/healthz", http.StatusOK)
	s.expect("/readyz", http.StatusServiceUnavailable)
	s.expect(segment, http.StatusServiceUnavailable)

	s.advisor.Restore()
	<-a.Ready()
	s.expect(segment, http.StatusGone)
	s.awaitAck(takedown(1))
	s.expectPurged()
	testenv.Eventually(t, "the acknowledgement to be repeated while it is due", func() bool { return len(s.heard().Acks) > 1 })
}

func TestServingOutlastsTheAdvisorForAWhile(t *testing.T) {
	s := newSite(t)
	s.startFilled()
	s.config.Intervals.Health = 20 * time.Millisecond
	s.advisor.Cut()
	s.expect(segment, http.StatusOK)
	s.stop()

	s.advisor.Restore()
	s.config.OfflineLimit = 300 * time.Millisecond
	<-s.start().Ready()
	s.advisor.Cut()
	s.await(segment, http.StatusServiceUnavailable)
	testenv.Eventually(t, "the cause to be reported", func() bool { return strings.Contains(s.heard().Health.Problem, "cannot catch up") })
	s.advisor.Restore()
	s.await(segment, http.StatusOK)
}

func TestEverythingConvergesWithoutKafka(t *testing.T) {
	s := newSite(t)
	broker := harness.NewProxy(t, "tcp://"+s.config.Kafka.Brokers[0])
	broker.Cut()
	s.config.Kafka.Brokers = []string{strings.TrimPrefix(broker.URL, "tcp://")}
	s.want(true, 1)
	s.start()
	testenv.Eventually(t, "the fill", func() bool {
		_, metrics := s.get("/metrics")
		return bytes.Contains(metrics, []byte("filler_filled_renditions_total 1"))
	})
	s.accept(takedown(1))
	s.await(segment, http.StatusGone)
}

func TestARevokedPurgeFillsAgainAndItsReplayIsIgnored(t *testing.T) {
	s := newSite(t)
	s.startFilled()
	s.want(false, 1)
	s.accept(takedown(1))
	s.awaitAck(takedown(1))
	testenv.Eventually(t, "the loss to be reported", func() bool {
		said := s.heard().Renditions
		return said[len(said)-1].State != event.Completed
	})

	revoked := takedown(2)
	revoked.Revoked = true
	s.want(true, 1) // with no new revision
	s.accept(revoked)
	s.awaitState(event.Completed)

	marker := purge.Directive{ID: "p2", Seq: 3, Target: purge.Target{Path: "/other"}, Reason: purge.Abuse}
	s.publish(s.bus.PurgeTopic(), takedown(1), marker)
	s.awaitAck(marker)
	s.expect(segment, http.StatusOK)
}

func TestAPurgeFromAnotherClientBlocksAtOnceAndIsOfferedUntilAccepted(t *testing.T) {
	s := newSite(t)
	s.config.Intervals.Confirm = 50 * time.Millisecond
	s.startFilled()
	var offered atomic.Pointer[purge.Directive]
	s.follow(s.bus.PurgeTopic(), func(m bus.Message) {
		if d, err := event.DecodePurge(m.Value, m.Partition, m.Offset, m.Time); err == nil && bytes.Contains(m.Value, []byte(`"id"`)) {
			offered.Store(&d)
		}
	})
	s.publish(s.bus.PurgeTopic(), `{"title_id":"t1","reason":"takedown"}`)
	s.await(segment, http.StatusGone)
	testenv.Eventually(t, "it to be published again", func() bool { return offered.Load() != nil })
	if acks := s.heard().Acks; len(acks) > 0 {
		t.Fatalf("acknowledged before its acceptance: %v", acks)
	}

	accepted := takedown(1)
	accepted.ID = offered.Load().ID
	s.accept(accepted)
	s.awaitAck(accepted)
	s.expectPurged()
}

func TestAPurgeFromAnotherClientIsDurableWithoutTheAdvisor(t *testing.T) {
	s := newSite(t)
	s.startFilled()
	s.advisor.Cut()
	s.publish(s.bus.PurgeTopic(), `{"title_id":"t1","reason":"abuse"}`)
	s.awaitState(event.Dropped)
	s.stop()
	s.advisor.Restore()
	<-s.start().Ready()
	s.expectPurged()
}

// stubborn is a holder that cannot get rid of purge p1 until it is told to.
type stubborn struct {
	fill.Holder
	relent atomic.Bool
}

func (h *stubborn) Purge(ctx context.Context, d purge.Directive) error {
	if d.ID == "p1" && !h.relent.Load() {
		return errors.New("the cache kept it")
	}
	return h.Holder.Purge(ctx, d)
}

func TestAPurgeIsNotAcknowledgedUntilTheHolderIsRidOfIt(t *testing.T) {
	s, holder := newSite(t), &stubborn{}
	s.config.Intervals.Removal = time.Nanosecond // With viewers served past the front, this must not count.
	edge := s.config.Backend
	s.config.Backend = func(parts appliance.Parts) (appliance.Backend, error) {
		backend, err := edge(parts)
		holder.Holder = backend.Holder
		return appliance.Backend{Holder: holder, Front: backend.Front}, err
	}
	s.startFilled()
	s.expect("/readyz", http.StatusOK)
	other := purge.Directive{ID: "p2", Seq: 2, Target: purge.Target{Path: "/other"}, Reason: purge.Abuse}
	s.publish(s.bus.PurgeTopic(), takedown(1), other)
	s.awaitAck(other)
	if acks := s.heard().Acks; len(acks) != 1 {
		t.Fatalf("acknowledged %v", acks)
	}
	holder.relent.Store(true)
	s.awaitAck(takedown(1))
}

func TestAnEdgeAcknowledgesABlockThoughTheDeletionDragsOn(t *testing.T) {
	s, holder := newSite(t), &stubborn{}
	s.config.Intervals.Removal = time.Nanosecond
	edge := s.config.Backend
	s.config.Backend = func(parts appliance.Parts) (appliance.Backend, error) {
		backend, err := edge(parts)
		holder.Holder, backend.Holder = backend.Holder, holder
		return backend, err
	}
	s.startFilled()
	s.publish(s.bus.PurgeTopic(), takedown(1))
	s.awaitAck(takedown(1))
	s.expect(s.files[0].Path, http.StatusGone)
	if holder.Bytes() == 0 {
		t.Fatal("the content went, so the test shows nothing")
	}
	holder.relent.Store(true)
	testenv.Eventually(t, "the deletion", func() bool { return holder.Bytes() == 0 })
}
