package agent

import (
	"context"
	"errors"
	"slices"
	"time"

	"cacheadvisor/internal/shared/bus"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/purge"
	"cacheadvisor/internal/shared/retry"
)

// follow reads a topic from the given offsets. If they are nil, it waits for Kafka,
// starts at the topic's end, and has the advisor polled for whatever came before.
func (a *Agent) follow(ctx context.Context, kafka *bus.Bus, topic string, from bus.Offsets, handle func(context.Context, []bus.Message)) {
	if from == nil {
		found := retry.Until(ctx, "find the end of topic "+topic, func() (err error) {
			from, err = kafka.End(ctx, topic)
			return err
		})
		if !found {
			return
		}
		a.wakeSync.send()
	}
	kafka.Follow(ctx, topic, from, func(_ context.Context, batch bus.Batch) error {
		if batch.Gap {
			a.Logger.Warn("events were missed; catching up from the advisor", "topic", topic)
			a.refreshPlan()
			a.wakeSync.send()
		}
		handle(ctx, batch.Messages)
		return nil
	})
}

func (a *Agent) handlePurges(ctx context.Context, messages []bus.Message) {
	var heard []purge.Directive
	for _, m := range messages {
		d, err := a.State().PurgeKey.PurgeToEnforce(m.Value, m.Partition, m.Offset, m.Time)
		if err != nil {
			a.reject(m, err)
			continue
		}
		heard = append(heard, d)
	}
	var err error
	if slices.ContainsFunc(heard, func(d purge.Directive) bool { return d.Seq > 0 }) {
		err = a.hearPurges(heard)
	} else if len(heard) > 0 {
		err = a.holdProvisional(ctx, heard)
	}
	if err != nil {
		a.Logger.Warn("cannot apply a purge; will retry", "error", err)
	}
	if err != nil || slices.ContainsFunc(heard, func(d purge.Directive) bool { return d.Revoked || !d.Complete() }) {
		a.wakeSync.send()
	}
}

// handleFills polls the advisor until it gives the revision that an event has announced.
// One poll may not be enough, because the advisor answers from a snapshot that can be up
// to protocol.MaxStateAge older than the event.
func (a *Agent) handleFills(ctx context.Context, messages []bus.Message) {
	var announced int64
	for _, m := range messages {
		f, err := event.DecodeFill(m.Value)
		if err != nil {
			a.reject(m, err)
		} else if f.ApplianceID == a.ID {
			announced = max(announced, f.Revision)
		}
	}
	ctx, cancel := context.WithTimeout(ctx, protocol.MaxStateAge)
	defer cancel()
	backoff := retry.Backoff{Min: 100 * time.Millisecond, Max: time.Second}
	for a.State().Revision < announced && ctx.Err() == nil {
		a.wakeSync.send()
		retry.Sleep(ctx, backoff.Next())
	}
}

func (a *Agent) reject(m bus.Message, err error) {
	if errors.Is(err, event.ErrNotTheAdvisors) {
		a.metrics.forged.Inc()
	} else {
		a.metrics.malformed.Inc()
	}
	a.rejections.Do(func() {
		a.Logger.Warn("set an event aside", "topic", m.Topic, "partition", m.Partition, "offset", m.Offset, "error", err)
	})
}

// republish publishes, in the background, purges that the advisor has not confirmed.
// If that fails, the tracker returns them again after a later poll.
func (a *Agent) republish(ctx context.Context, unconfirmed []purge.Directive) {
	for _, d := range unconfirmed {
		a.tasks.Go(func() {
			payload, err := event.EncodePurge(d)
			if err == nil {
				err = a.Bus.Publish(ctx, bus.Message{Topic: a.Bus.PurgeTopic(), Key: []byte(d.ID), Value: payload})
			}
			a.Logger.Warn("the advisor has not confirmed a purge; publishing it again", "id", d.ID, "target", d.Target, "reason", d.Reason, "error", err)
		})
	}
}
