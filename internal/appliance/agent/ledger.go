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
	// listed holds the purges that the last state had in force.
	listed map[string]bool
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

// offer returns the purge as a client would publish it. The record becomes
// provisional, so that it gives way to the answer whatever its number.
func (r *record) offer(now time.Time) purge.Directive {
	again := r.Directive
	again.Seq, again.Files, again.FileCount = 0, nil, 0
	r.Seq, r.amended, r.FileCount, r.doubted, r.saved = 0, 0, len(r.Files), now, false
	return again
}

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
	l.listed = make(map[string]bool, len(state.Purges))
	for _, p := range state.Purges {
		l.listed[p.ID] = true
	}
	for id, r := range l.records {
		switch {
		case l.omitted(r) && !r.InForce(now):
			l.end(id)
		case l.covers(r):
			r.doubted = time.Time{}
		case r.doubted.IsZero():
			r.doubted = now
		case now.Sub(r.doubted) < patience:
		case l.listed[id] || !r.InForce(now):
			l.end(id)
		default:
			unconfirmed = append(unconfirmed, r.offer(now))
		}
	}
	for _, p := range state.Purges {
		l.take(p.Directive)
		l.records[p.ID].ackDue = l.records[p.ID].ackDue || p.AckDue
	}
	return unconfirmed
}

// covers reports whether the last state is at least as new as a record.
func (l *ledger) covers(r *record) bool { return r.Seq > 0 && r.newest() <= l.floor }

// omitted reports whether the last state should have listed a purge, had it stood.
// Most likely it was revoked, and the event was missed. But a database restored from
// a backup gives the numbers of the purges that it lost to new ones, so an
// omitted purge stands until it is explained.
func (l *ledger) omitted(r *record) bool { return l.covers(r) && !l.listed[r.ID] }

// explain takes the advisor's own record of an omitted purge, or nil if it has
// none. It then returns the purge, which should be published again.
func (l *ledger) explain(id string, known *purge.Directive, now time.Time) (lost []purge.Directive) {
	switch r := l.records[id]; {
	case r == nil || !l.omitted(r): // An event has come meanwhile.
	case known == nil:
		return []purge.Directive{r.offer(now)}
	case known.Seq > l.floor:
		l.hear(*known)
	default:
		l.end(id)
	}
	return nil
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
