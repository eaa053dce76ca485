package agent

import (
	"cmp"
	"slices"
	"time"

	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/purge"
)

// ledger decides which purges stand, from events and states that may come late,
// twice or out of order. It does no I/O and no locking.
type ledger struct {
	records map[string]*record
	// floor is the PurgeSeq of the last state: everything up to it has been heard.
	floor int64
	// ended holds the purges that are gone, until the store has been told.
	ended map[string]bool
	// changed is set when the standing purges differ, and eased when some may
	// block less than before. The caller clears them.
	changed, eased bool
}

// record is the latest statement of a purge. A revoked one stays until a state
// covers it, so that an older statement cannot bring the purge back.
type record struct {
	purge.Directive
	// amended is the Seq of a later statement whose files have yet to be fetched.
	// Until they are, this one stands.
	amended int64
	// doubted is when a state first failed to bear it out.
	doubted time.Time
	// held is when its acknowledgement first had only the holder to wait for.
	held time.Time

	saved, enforced, ackDue bool
}

func (r *record) newest() int64 { return max(r.Seq, r.amended) }

func (r *record) lacksFiles() bool { return r.amended > 0 || !r.Revoked && !r.Complete() }

func newLedger(saved []purge.Directive) *ledger {
	l := &ledger{records: map[string]*record{}, ended: map[string]bool{}, changed: true}
	for _, d := range saved {
		l.records[d.ID] = &record{Directive: d, saved: true}
	}
	return l
}

// hear takes a purge from an event, or one fetched with its files.
func (l *ledger) hear(d purge.Directive) {
	old := l.records[d.ID]
	if d.Seq > 0 && d.Seq <= l.floor && (old == nil || old.Seq == 0) {
		// The last state would have listed it if it still stood.
		l.end(d.ID)
		return
	}
	if r := l.take(d); r != nil {
		r.ackDue = true
	}
}

// take returns the record if d is news.
func (l *ledger) take(d purge.Directive) *record {
	old := l.records[d.ID]
	if old != nil {
		completes := d.Seq == old.newest() && old.lacksFiles() && d.Complete()
		if d.Seq <= old.newest() && !completes {
			return nil
		}
		if old.Seq > 0 && old.Complete() && !old.Revoked && !d.Revoked && !d.Complete() {
			old.amended = d.Seq
			return old
		}
		l.eased = l.eased || d.Revoked || d.Reason == purge.Reencode || old.Seq > 0 && old.Complete()
	}
	l.records[d.ID], l.changed = &record{Directive: d}, true
	delete(l.ended, d.ID)
	return l.records[d.ID]
}

func (l *ledger) end(id string) {
	if l.records[id] != nil {
		delete(l.records, id)
		l.ended[id], l.changed, l.eased = true, true, true
	}
}

// sync takes a state. It returns the purges that the advisor has gone without
// confirming for longer than patience, which should be published again: their
// event was lost, or its database was restored from before them.
func (l *ledger) sync(state protocol.State, now time.Time, patience time.Duration) (unconfirmed []purge.Directive) {
	l.floor = state.PurgeSeq
	listed := make(map[string]bool, len(state.Purges))
	for _, p := range state.Purges {
		listed[p.ID] = true
	}
	for id, r := range l.records {
		switch {
		case r.Seq > 0 && r.newest() <= l.floor:
			if r.doubted = (time.Time{}); !listed[id] {
				l.end(id)
			}
		case r.doubted.IsZero():
			r.doubted = now
		case now.Sub(r.doubted) < patience:
		case listed[id] || !r.InForce(now):
			l.end(id)
		default:
			again := r.Directive
			again.Seq, again.Files, again.FileCount = 0, nil, 0
			unconfirmed = append(unconfirmed, again)
			// As a provisional purge, it gives way to the answer whatever its number.
			r.Seq, r.amended, r.FileCount, r.doubted, r.saved = 0, 0, len(r.Files), now, false
		}
	}
	for _, p := range state.Purges {
		l.take(p.Directive)
		l.records[p.ID].ackDue = l.records[p.ID].ackDue || p.AckDue
	}
	return unconfirmed
}

// standing returns the purges that are not revoked, oldest first.
func (l *ledger) standing() []purge.Directive {
	all := make([]purge.Directive, 0, len(l.records))
	for _, r := range l.records {
		if !r.Revoked {
			all = append(all, r.Directive)
		}
	}
	slices.SortFunc(all, func(a, b purge.Directive) int { return cmp.Or(cmp.Compare(a.Seq, b.Seq), cmp.Compare(a.ID, b.ID)) })
	return all
}

func (l *ledger) where(match func(*record) bool) (found []*record) {
	for _, r := range l.records {
		if match(r) {
			found = append(found, r)
		}
	}
	return found
}
