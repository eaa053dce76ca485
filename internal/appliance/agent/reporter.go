package agent

import (
	"bytes"
	"context"
	"encoding/json"
	"strings"
	"sync"
	"time"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/retry"
)

const (
	// maxBacklog bounds the statuses, and the demand, kept while Kafka is down.
	// Statuses beyond it are made up for at the next comparison with the plan.
	maxBacklog = 100_000
	// reportSpacing is the least time between two reports of statuses. Acknowledgements never wait for it.
	reportSpacing = 50 * time.Millisecond
	// dropDelay holds back the report of what a purge has deleted. Such reports cost the
	// advisor far more than the fleet's acknowledgements, and would delay them.
	dropDelay = 500 * time.Millisecond
	// maxCauseBytes keeps event.MaxItems statuses within one Kafka message.
	maxCauseBytes = 600
)

type versionKey struct {
	id      catalog.RenditionID
	version string
}

type demandKey struct {
	id  catalog.RenditionID
	pop string
}

// reporter sends status events. While it cannot, it keeps only the newest status
// of each thing, so an outage of any length takes bounded memory.
type reporter struct {
	applianceID string
	now         func() time.Time
	publish     func(ctx context.Context, payload []byte) error

	wakeAcks, wakeStatuses signal

	mu         sync.Mutex
	seq        int64
	acks       map[string]event.Ack
	renditions map[versionKey]event.RenditionStatus
	demand     map[demandKey]event.Demand
	health     *event.Health
	// The bytes that fills have fetched since the start, and how many of them are reported.
	fillBytes, reportedFillBytes int64
}

func newReporter(applianceID string, now func() time.Time, publish func(context.Context, []byte) error) *reporter {
	return &reporter{
		applianceID: applianceID, now: now, publish: publish, wakeAcks: newSignal(), wakeStatuses: newSignal(),
		acks: map[string]event.Ack{}, renditions: map[versionKey]event.RenditionStatus{}, demand: map[demandKey]event.Demand{},
	}
}

// raiseSeq makes later reports count on from the number that the advisor has seen.
func (r *reporter) raiseSeq(seq int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.seq = max(r.seq, seq)
}

func (r *reporter) backlog() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return len(r.acks) + len(r.renditions)
}

func (r *reporter) ack(ack event.Ack) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.acks[ack.PurgeID] = ack
	r.wakeAcks.send()
}

func (r *reporter) rendition(status event.RenditionStatus) {
	status.Cause = clip(status.Cause)
	key := versionKey{status.RenditionID, status.Version}
	r.mu.Lock()
	defer r.mu.Unlock()
	if _, known := r.renditions[key]; known || len(r.renditions) < maxBacklog {
		r.renditions[key] = status
	}
	if status.State != event.Dropped {
		r.wakeStatuses.send()
	} else if len(r.renditions) == 1 {
		time.AfterFunc(dropDelay, r.wakeStatuses.send)
	}
}

// clip keeps both ends of a long cause: it starts with a path and ends with what went wrong.
func clip(cause string) string {
	if len(cause) <= maxCauseBytes {
		return cause
	}
	return strings.ToValidUTF8(cause[:maxCauseBytes/2]+"…"+cause[len(cause)-maxCauseBytes/2:], "")
}

// periodic queues what is reported at each Intervals.Health.
func (r *reporter) periodic(health event.Health, demand []event.Demand, fillBytes int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.health = &health
	r.fillBytes = fillBytes
	for _, d := range demand {
		key := demandKey{d.RenditionID, d.PoPID}
		if _, known := r.demand[key]; !known && len(r.demand) >= maxBacklog {
			key.id = 0 // It counts as outside the catalogue, so the totals stay right.
		}
		sum := r.demand[key]
		sum.RenditionID = key.id
		sum.PoPID = key.pop
		sum.Add(d)
		r.demand[key] = sum
	}
	r.wakeStatuses.send()
}

// takeSome removes as many values as fit in one event.
func takeSome[K comparable, V any](from map[K]V) (taken []V) {
	for key, value := range from {
		if len(taken) == event.MaxItems {
			break
		}
		taken = append(taken, value)
		delete(from, key)
	}
	return taken
}

// nextAcks and nextStatuses return an event, or nil if there is nothing to say.
func (r *reporter) nextAcks() []byte {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.acks) == 0 {
		return nil
	}
	return r.encode(event.Status{Acks: takeSome(r.acks)})
}

func (r *reporter) nextStatuses() []byte {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.renditions) == 0 && len(r.demand) == 0 && r.health == nil {
		return nil
	}
	status := event.Status{Renditions: takeSome(r.renditions), Demand: takeSome(r.demand), Health: r.health}
	status.FillBytes = r.fillBytes - r.reportedFillBytes
	for _, d := range status.Demand {
		status.WatchThrough.Merge(d.Watched)
	}
	r.health = nil
	r.reportedFillBytes = r.fillBytes
	return r.encode(status)
}

func (r *reporter) encode(status event.Status) []byte {
	now := r.now()
	r.seq = max(r.seq+1, now.UnixMicro())
	status.Version = event.Version
	status.ApplianceID = r.applianceID
	status.At = now.UTC()
	status.Seq = r.seq
	var payload bytes.Buffer
	encoder := json.NewEncoder(&payload)
	encoder.SetEscapeHTML(false)
	if encoder.Encode(status) != nil {
		return nil // Only a load that is not a number could do this; the next report replaces it.
	}
	return bytes.TrimSpace(payload.Bytes())
}

// run sends until ctx is done. Once closing is closed, it returns as soon as
// nothing is left.
func (r *reporter) run(ctx context.Context, closing <-chan struct{}) {
	var senders sync.WaitGroup
	senders.Go(func() { r.send(ctx, closing, r.wakeAcks, 0, r.nextAcks) })
	senders.Go(func() { r.send(ctx, closing, r.wakeStatuses, reportSpacing, r.nextStatuses) })
	senders.Wait()
}

func (r *reporter) send(ctx context.Context, closing <-chan struct{}, wake signal, spacing time.Duration, next func() []byte) {
	for last := false; !last; {
		select {
		case <-closing:
			last = true
		case <-wake:
		}
		for payload := next(); payload != nil; payload = next() {
			// A failed write may have been stored. Sent again unchanged, it counts once.
			if !retry.Until(ctx, "report to the advisor", func() error { return r.publish(ctx, payload) }) {
				return
			}
			if r.backlog() < event.MaxItems && !last {
				retry.Sleep(ctx, spacing)
			}
		}
	}
}
