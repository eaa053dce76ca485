package agent

import (
	"cmp"
	"slices"
	"time"

	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/purge"
)

// tracker decides which purges stand, from events and states that may come late,
// twice or out of order. It does no I/O and no locking.
//
// Only a revocation or an expiry lifts a block. It is not enough that the advisor
// stops listing the purge. Suppose that the appliance has acknowledged purge 7,
// and the database is then restored from before it. The next state does not list the
// purge, just as if it had been revoked. So the agent asks the advisor about that
// purge. If the advisor has no record of it, the agent publishes it on the purge
// topic as a client would.
type tracker struct {
	records map[string]*record
	// stateSeq is the PurgeSeq of the last state. Every statement up to it has been seen.
	stateSeq int64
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
	// amendedSeq is the Seq of a later statement whose files have yet to be fetched.
	// Until they are, this statement stands.
	amendedSeq int64
	// unconfirmedSince is when a state first failed to confirm it, or zero if the last state did.
	unconfirmedSince time.Time
	// blockedAt is when its acknowledgement first had only the holder to wait for.
	blockedAt time.Time

	saved  bool // The store has this statement.
	ackDue bool // The advisor may be waiting for its acknowledgement.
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

func (r *record) newest() int64 { return max(r.Seq, r.amendedSeq) }

// lacksFiles reports whether the list of files has to be fetched from the advisor.
func (r *record) lacksFiles() bool { return r.amendedSeq > 0 || (!r.Revoked && !r.Complete()) }

// mayAcknowledge reports whether the block is whole and will outlast a restart.
func (r *record) mayAcknowledge(now time.Time) bool {
	return r.saved && r.started && r.Seq > 0 && !r.lacksFiles() && r.InForce(now)
}

// makeProvisional lets the record give way to the advisor's next statement, whatever its number.
func (r *record) makeProvisional(now time.Time) {
	r.Seq = 0
	r.amendedSeq = 0
	if !r.Complete() {
		r.FileCount = 0
	}
	r.unconfirmedSince = now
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

func newTracker(saved []purge.Directive) *tracker {
	t := &tracker{records: map[string]*record{}, ended: map[string]bool{}, changed: true}
	for _, d := range saved {
		t.records[d.ID] = &record{Directive: d, saved: true}
	}
	return t
}

// hear takes a purge from an event, or one fetched with its files. If it has a
// Seq, it must be known to come from the advisor.
func (t *tracker) hear(d purge.Directive) {
	// The last state would have listed an old statement if its purge still stood.
	isReplay := d.Seq > 0 && d.Seq <= t.stateSeq && t.records[d.ID] == nil
	if isReplay || !d.HoldsIn(t.region) {
		return
	}
	if r := t.take(d); r != nil {
		r.ackDue = true
	}
}

// take records a statement. It returns the purge's record, or nil if the statement says nothing new.
func (t *tracker) take(d purge.Directive) *record {
	old := t.records[d.ID]
	if old != nil {
		// A revocation counts whatever its number, which a restore may have set back.
		revokes := d.Revoked && !old.Revoked
		completes := d.Seq == old.newest() && old.lacksFiles() && d.Complete()
		if d.Seq <= old.newest() && !revokes && !completes {
			return nil
		}
		hadFiles := !old.Revoked && old.ListsFiles()
		if hadFiles && !d.Revoked && !d.Complete() {
			old.amendedSeq = d.Seq
			return old
		}
		if hadFiles && !d.Revoked && d.Reason != purge.Reencode {
			d = withFiles(d, old.Files)
		}
		t.eased = t.eased || d.Revoked || d.Reason == purge.Reencode
	}
	t.records[d.ID] = &record{Directive: d}
	t.changed = true
	delete(t.ended, d.ID)
	return t.records[d.ID]
}

// withFiles keeps a takedown's list from shrinking. A restored catalogue may lack
// files that the appliance has promised never to serve.
func withFiles(d purge.Directive, files []purge.File) purge.Directive {
	all := slices.Concat(d.Files, files)
	slices.SortFunc(all, func(a, b purge.File) int { return cmp.Compare(a.Path, b.Path) })
	d.Files = slices.Compact(all)
	return d
}

func (t *tracker) end(id string) {
	if t.records[id] == nil {
		return
	}
	delete(t.records, id)
	t.ended[id] = true
	t.changed = true
	t.eased = true
}

// sync takes a state. It returns the purges that the advisor has left unconfirmed for
// too long, which should be published again. Either their event was lost, or the
// database was restored from before them. patience is how long a provisional purge
// may stay unconfirmed, since it may still be waiting in the topic.
func (t *tracker) sync(state protocol.State, now time.Time, patience time.Duration) (unconfirmed []purge.Directive) {
	t.stateSeq = state.PurgeSeq
	t.region = state.Region
	t.listed = make(map[string]bool, len(state.Purges))
	for _, p := range state.Purges {
		t.listed[p.ID] = true
	}
	for id, r := range t.records {
		wait := patience
		if r.Seq > 0 {
			wait = min(patience, protocol.MaxStateAge)
		}
		switch {
		case !r.HoldsIn(t.region), t.omitted(r) && r.Ended(now):
			t.end(id)
		case t.covers(r) && !r.Revoked:
			r.unconfirmedSince = time.Time{}
		case r.unconfirmedSince.IsZero():
			r.unconfirmedSince = now
		case now.Sub(r.unconfirmedSince) < wait:
			// The advisor may yet confirm it.
		case r.Ended(now):
			t.end(id)
		case t.listed[id]:
			// A restore has lost an amendment. The listed statement is taken below.
			r.makeProvisional(now)
		default:
			unconfirmed = append(unconfirmed, r.offer(now))
		}
	}
	for _, p := range state.Purges {
		t.take(p.Directive)
		if p.AckDue {
			t.records[p.ID].ackDue = true
		}
	}
	return unconfirmed
}

// covers reports whether the last state is at least as new as a record.
func (t *tracker) covers(r *record) bool { return r.Seq > 0 && r.newest() <= t.stateSeq }

// omitted reports whether the last state should have listed a purge, had it stood.
// Such a purge stays in force until explain has been called for it.
func (t *tracker) omitted(r *record) bool { return t.covers(r) && !t.listed[r.ID] }

// explain takes the advisor's own record of an omitted purge, or nil if it has
// none. In that case it returns the purge, which should be published again.
func (t *tracker) explain(id string, known *purge.Directive, now time.Time) (lost []purge.Directive) {
	r := t.records[id]
	switch {
	case r == nil || !t.omitted(r):
		// An event has settled the matter meanwhile.
	case known == nil:
		return []purge.Directive{r.offer(now)}
	case known.Ended(now) && known.Seq <= t.stateSeq:
		t.end(id)
	default:
		t.hear(*known)
	}
	return nil
}

// noteStarts sets changed if a purge has come into force since it was last applied.
func (t *tracker) noteStarts(now time.Time) {
	for _, r := range t.records {
		if !r.started && r.InForce(now) {
			r.started = true
			t.changed = true
		}
	}
}

// standing returns the purges that are not revoked, oldest first.
func (t *tracker) standing() []purge.Directive {
	all := directives(t.where(func(r *record) bool { return !r.Revoked }))
	slices.SortFunc(all, func(a, b purge.Directive) int { return cmp.Or(cmp.Compare(a.Seq, b.Seq), cmp.Compare(a.ID, b.ID)) })
	return all
}

func (t *tracker) where(match func(*record) bool) (found []*record) {
	for _, r := range t.records {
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
