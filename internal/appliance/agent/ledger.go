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
//
// Its rule is that only a revocation or an expiry lifts a block. Silence does
// not. Suppose that the appliance has acknowledged purge 7, and the database is
// then restored from before it. The next state does not list the purge, just as
// if it had been revoked. So the ledger asks the advisor about that purge, and if
// the advisor has no record of it, offers it on the purge topic as a client would.
type ledger struct {
	records map[string]*record
	// floor is the PurgeSeq of the last state: everything up to it has been heard.
	floor int64
	// region is that of the last state.
	region string
	// listed holds the purges that the last state listed.
	listed map[string]bool
	// ended holds the purges that are gone, until the store has been told.
	ended map[string]bool
	// changed is set when the standing purges differ, and eased when some may
	// block less than before. The caller clears them.
	changed, eased bool
}

// record is the latest statement of a purge. One with Seq 0 is provisional: the
// advisor has yet to accept it. A revoked one stays until a state covers it, so
// that an older statement cannot bring the purge back.
type record struct {
	purge.Directive
	// amended is the Seq of a later statement whose files have yet to be fetched.
	// Until they are, this one stands.
	amended int64
	// doubted is when a state first failed to bear it out.
	doubted time.Time
	// blockedAt is when its acknowledgement first had only the holder to wait for.
	blockedAt time.Time

	saved, ackDue bool
	// started is set once the front has been given the purge while it was in force.
	started bool
	removal removal
}

// removal is how far the holder has got with deleting a purge's content.
type removal int

const (
	notTried removal = iota
	failed
	removed
)

func (r *record) newest() int64 { return max(r.Seq, r.amended) }

func (r *record) lacksFiles() bool { return r.amended > 0 || !r.Revoked && !r.Complete() }

// mayAcknowledge reports whether the block is whole and will outlast a restart.
func (r *record) mayAcknowledge(now time.Time) bool {
	return r.saved && r.started && r.Seq > 0 && !r.lacksFiles() && r.InForce(now)
}

// makeProvisional lets the record give way to the advisor's next statement, whatever its number.
func (r *record) makeProvisional(now time.Time) {
	r.Seq = 0
	r.amended = 0
	if !r.Complete() {
		r.FileCount = 0
	}
	r.doubted = now
	r.saved = false
}

// offer makes the record provisional, and returns the purge as a client would publish it.
func (r *record) offer(now time.Time) purge.Directive {
	r.makeProvisional(now)
	again := r.Directive
	again.Files = nil
	again.FileCount = 0
	return again
}

func newLedger(saved []purge.Directive) *ledger {
	l := &ledger{records: map[string]*record{}, ended: map[string]bool{}, changed: true}
	for _, d := range saved {
		l.records[d.ID] = &record{Directive: d, saved: true}
	}
	return l
}

// hear takes a purge from an event, or one fetched with its files. If it has a
// Seq, it must be known to come from the advisor.
func (l *ledger) hear(d purge.Directive) {
	// The last state would have listed an old statement if its purge still stood.
	isReplay := d.Seq > 0 && d.Seq <= l.floor && l.records[d.ID] == nil
	if isReplay || !d.HoldsIn(l.region) {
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
		// A revocation counts whatever its number, which a restore may have set back.
		revokes := d.Revoked && !old.Revoked
		completes := d.Seq == old.newest() && old.lacksFiles() && d.Complete()
		if d.Seq <= old.newest() && !revokes && !completes {
			return nil
		}
		hadFiles := !old.Revoked && old.Complete() && (old.Seq > 0 || len(old.Files) > 0)
		if hadFiles && !d.Revoked && !d.Complete() {
			old.amended = d.Seq
			return old
		}
		if hadFiles && !d.Revoked && d.Reason != purge.Reencode {
			d = withFiles(d, old.Files)
		}
		l.eased = l.eased || d.Revoked || d.Reason == purge.Reencode
	}
	l.records[d.ID] = &record{Directive: d}
	l.changed = true
	delete(l.ended, d.ID)
	return l.records[d.ID]
}

// withFiles keeps a takedown's list from shrinking. A restored catalogue may lack
// files that the appliance has promised never to serve.
func withFiles(d purge.Directive, files []purge.File) purge.Directive {
	all := slices.Concat(d.Files, files)
	slices.SortFunc(all, func(a, b purge.File) int { return cmp.Compare(a.Path, b.Path) })
	d.Files = slices.Compact(all)
	return d
}

func (l *ledger) end(id string) {
	if l.records[id] == nil {
		return
	}
	delete(l.records, id)
	l.ended[id] = true
	l.changed = true
	l.eased = true
}

// sync takes a state. It returns the purges that the advisor has gone too long
// without confirming, which should be published again: their event was lost, or
// the database was restored from before them. patience is that time for a
// provisional purge, which may still be waiting in the topic.
func (l *ledger) sync(state protocol.State, now time.Time, patience time.Duration) (unconfirmed []purge.Directive) {
	l.floor = state.PurgeSeq
	l.region = state.Region
	l.listed = make(map[string]bool, len(state.Purges))
	for _, p := range state.Purges {
		l.listed[p.ID] = true
	}
	for id, r := range l.records {
		wait := patience
		if r.Seq > 0 {
			wait = min(patience, protocol.MaxStateAge)
		}
		switch {
		case !r.HoldsIn(l.region), l.omitted(r) && r.Ended(now):
			l.end(id)
		case l.covers(r) && !r.Revoked:
			r.doubted = time.Time{}
		case r.doubted.IsZero():
			r.doubted = now
		case now.Sub(r.doubted) < wait:
		case r.Ended(now):
			l.end(id)
		case l.listed[id]:
			// A restore has lost an amendment. The listed statement is taken below.
			r.makeProvisional(now)
		default:
			unconfirmed = append(unconfirmed, r.offer(now))
		}
	}
	for _, p := range state.Purges {
		l.take(p.Directive)
		if p.AckDue {
			l.records[p.ID].ackDue = true
		}
	}
	return unconfirmed
}

// covers reports whether the last state is at least as new as a record.
func (l *ledger) covers(r *record) bool { return r.Seq > 0 && r.newest() <= l.floor }

// omitted reports whether the last state should have listed a purge, had it stood.
// Such a purge stands until it is explained.
func (l *ledger) omitted(r *record) bool { return l.covers(r) && !l.listed[r.ID] }

// explain takes the advisor's own record of an omitted purge, or nil if it has
// none. In that case it returns the purge, which should be published again.
func (l *ledger) explain(id string, known *purge.Directive, now time.Time) (lost []purge.Directive) {
	r := l.records[id]
	switch {
	case r == nil || !l.omitted(r): // An event has come meanwhile.
	case known == nil:
		return []purge.Directive{r.offer(now)}
	case known.Ended(now) && known.Seq <= l.floor:
		l.end(id)
	default:
		l.hear(*known)
	}
	return nil
}

// noteStarts sets changed if a purge has come into force since it was last applied.
func (l *ledger) noteStarts(now time.Time) {
	for _, r := range l.records {
		if !r.started && r.InForce(now) {
			r.started = true
			l.changed = true
		}
	}
}

// standing returns the purges that are not revoked, oldest first.
func (l *ledger) standing() []purge.Directive {
	all := directives(l.where(func(r *record) bool { return !r.Revoked }))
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

func directives(records []*record) []purge.Directive {
	all := make([]purge.Directive, len(records))
	for i, r := range records {
		all[i] = r.Directive
	}
	return all
}
