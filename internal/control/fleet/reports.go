package fleet

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/bus"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/retry"
)

const (
	// After a batch of fewer than fullBatch reports, the reader waits for
	// reportSpacing. Reports then share a commit.
	fullBatch     = 500
	reportSpacing = 100 * time.Millisecond
	// ackSpacing does the same for acknowledgements, which an operator is waiting for.
	// A whole fleet answers a purge at once, and would otherwise cost a query or two each.
	ackSpacing = 10 * time.Millisecond
)

// report is a decoded message of the status topic.
type report struct {
	event.Status
	source    bus.Message
	signature event.Signature
}

// decodeReports leaves out the messages that are malformed or forged.
func (l *Listener) decodeReports(ctx context.Context, messages []bus.Message) (reports []report, rejected []db.Rejection, _ error) {
	secret, err := l.store.SigningSecret(ctx)
	if err != nil {
		return nil, nil, err
	}
	for _, m := range messages {
		status, err := event.DecodeStatus(m.Value)
		signature := secret.ReportKey(status.ApplianceID).Check(m.Value)
		if err == nil && signature == event.Forged {
			err = fmt.Errorf("the signature is not that of appliance %q", status.ApplianceID)
		}
		if err != nil {
			rejected = append(rejected, db.Rejection{Message: m, Cause: err})
			continue
		}
		reports = append(reports, report{Status: status, source: m, signature: signature})
	}
	return reports, rejected, nil
}

// followAcks records signed acknowledgements as they arrive, so that they never
// queue behind a night's reports of fills. It stores no position, because
// handleReports comes to the same messages later.
func (l *Listener) followAcks(ctx context.Context) {
	topic := l.kafka.StatusTopic()
	var end bus.Offsets
	retry.Until(ctx, "find the end of topic "+topic, func() (err error) {
		end, err = l.kafka.End(ctx, topic)
		return err
	})
	l.kafka.Follow(ctx, topic, end, func(ctx context.Context, batch bus.Batch) error {
		started := time.Now()
		if err := l.recordAcks(ctx, batch.Messages); err != nil {
			return err
		}
		if len(batch.Messages) < fullBatch {
			retry.Sleep(ctx, ackSpacing-time.Since(started))
		}
		return nil
	})
}

func (l *Listener) recordAcks(ctx context.Context, messages []bus.Message) error {
	// Most reports have no acknowledgement, and are not worth decoding.
	lacksAcks := func(m bus.Message) bool { return !bytes.Contains(m.Value, []byte(`"acks"`)) }
	messages = slices.DeleteFunc(messages, lacksAcks)
	if len(messages) == 0 {
		return nil
	}
	reports, _, err := l.decodeReports(ctx, messages)
	if err != nil {
		return err
	}
	signed := slices.DeleteFunc(reports, func(r report) bool { return r.signature != event.Valid })
	return l.store.RecordAcks(ctx, statuses(signed), l.now())
}

func statuses(reports []report) []event.Status {
	all := make([]event.Status, len(reports))
	for i, r := range reports {
		all[i] = r.Status
	}
	return all
}

func (l *Listener) handleReports(ctx context.Context, batch bus.Batch) error {
	// The position has moved on if another advisor was quicker, and back if the database was restored.
	stored, err := l.store.TopicPosition(ctx, batch.Topic, batch.Partition)
	if err != nil {
		return err
	}
	if stored != batch.From {
		return bus.ErrMoved
	}
	reports, malformed, err := l.decodeReports(ctx, batch.Messages)
	if err != nil {
		return err
	}
	refused, err := l.applyOrSplit(ctx, reports)
	if err != nil {
		return err
	}
	rejected := slices.Concat(malformed, refused)
	if err := l.store.FinishBatch(ctx, batch, rejected, l.now()); err != nil {
		return err
	}
	l.count(batch, rejected)
	if len(batch.Messages) < fullBatch {
		retry.Sleep(ctx, reportSpacing)
	}
	return nil
}

// applyOrSplit applies reports. If Postgres refuses a value, it halves the batch until
// it has found the report at fault, and rejects that one. So no report can block the topic.
func (l *Listener) applyOrSplit(ctx context.Context, reports []report) ([]db.Rejection, error) {
	rejected, err := l.apply(ctx, reports)
	if !db.IsBadData(err) || len(reports) == 0 {
		return rejected, err
	}
	if len(reports) == 1 {
		return []db.Rejection{{Message: reports[0].source, Cause: err}}, nil
	}
	half := len(reports) / 2
	rejected, err = l.applyOrSplit(ctx, reports[:half])
	if err != nil {
		return nil, err
	}
	rest, err := l.applyOrSplit(ctx, reports[half:])
	return append(rejected, rest...), err
}

func (l *Listener) apply(ctx context.Context, reports []report) ([]db.Rejection, error) {
	accepted, rejected, err := l.authenticate(ctx, reports)
	if err != nil {
		return nil, err
	}
	unknown, err := l.store.ApplyReports(ctx, statuses(accepted), l.now())
	for _, r := range accepted {
		if slices.Contains(unknown, r.ApplianceID) {
			cause := fmt.Errorf("appliance %q is not in the fleet", r.ApplianceID)
			rejected = append(rejected, db.Rejection{Message: r.source, Cause: cause})
		} else if err == nil {
			l.plays.add(r.Status, l.now())
		}
	}
	return rejected, err
}

// authenticate accepts the signed reports. It also accepts an unsigned report from an
// appliance that has never signed one, because that runs a filler of the first release.
func (l *Listener) authenticate(ctx context.Context, reports []report) (accepted []report, rejected []db.Rejection, _ error) {
	var signed, unsigned []string
	for _, r := range reports {
		if r.signature == event.Valid {
			signed = append(signed, r.ApplianceID)
		} else {
			unsigned = append(unsigned, r.ApplianceID)
		}
	}
	known, err := l.store.NoteSigners(ctx, signed, unsigned)
	if err != nil {
		return nil, nil, err
	}
	signs := map[string]bool{}
	for _, id := range known {
		signs[id] = true
	}
	for _, r := range reports {
		if r.signature == event.Valid {
			signs[r.ApplianceID] = true
		} else if signs[r.ApplianceID] || l.RequireSignatures {
			cause := fmt.Errorf("appliance %q must sign its reports, and this one is unsigned", r.ApplianceID)
			rejected = append(rejected, db.Rejection{Message: r.source, Cause: cause})
			continue
		}
		accepted = append(accepted, r)
	}
	return accepted, rejected, nil
}
