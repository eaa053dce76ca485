package agent

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"time"

	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/purge"
)

// This file is a small fleet for interleavings_test.go to explore. The tracker, the
// purge log and its mirror, the events with their signatures, and the check of a
// request are the product's own. Postgres, Kafka, the disks, and the order in which
// the agent and the advisor call those parts are modelled here.

const (
	takenDown = "p" // the id of the purge that must hold
	edge      = 0   // its polls can be delayed, and it saves in a step of its own
	shield    = 1   // it lags as far as it likes, but finishes each thing that it hears
)

var (
	signer    = event.Secret("secret").PurgeSigner()
	purgedURL = purge.Object{Path: "/t1/0.ts"} // The advisor may be down, so its title is unknown.
)

// plantedBug is a mistake in the modelled parts, which the exploration must catch.
type plantedBug string

const (
	skipsTheTopic     plantedBug = "the advisor answers a blank appliance without reading the topic"
	trustsUnsigned    plantedBug = "an appliance believes an unsigned revocation"
	takesSilenceAsEnd plantedBug = "an appliance lifts a purge that the state omits"
)

// message is a record of the purge topic, as each kind of reader decodes it. Nil is a rejection.
type message struct {
	number                              int
	forAdvisor, forAppliance, unchecked *purge.Directive
}

// messages saves signing and checking the same payload again.
type messages map[string]*message

func (known messages) of(d purge.Directive, signed bool) *message {
	payload, _ := event.EncodePurge(d)
	name := strconv.FormatBool(signed) + string(payload)
	if known[name] != nil {
		return known[name]
	}
	if signed {
		payload = signer.Sign(payload)
	}
	read := func(decode func([]byte, int, int64, time.Time) (purge.Directive, error)) *purge.Directive {
		d, err := decode(payload, 0, 0, noon)
		if err != nil {
			return nil
		}
		return &d
	}
	known[name] = &message{len(known), read(signer.Key().PurgeToRecord), read(signer.Key().PurgeToEnforce), read(event.DecodePurge)}
	return known[name]
}

// database is a value: its slices are replaced, and never changed.
type database struct {
	seq    int64
	purges []purge.Directive
	outbox []string
	offset int
}

func (db database) find(id string) *purge.Directive {
	for _, d := range db.purges {
		if d.ID == id {
			return &d
		}
	}
	return nil
}

// accept does what db.AcceptPurgeBatch does.
func (db *database) accept(d purge.Directive) {
	old := db.find(d.ID)
	isNews := old == nil || d.Revoked && !old.Revoked
	if isNews {
		db.seq = max(db.seq, d.Seq) + 1
		d.Seq = db.seq
		d.IssuedAt = noon
		d.IssuedBy = ""
		d.Files = []purge.File{{Path: "/" + d.TitleID + "/0.ts"}}
		d.FileCount = 1
		db.purges = slices.DeleteFunc(slices.Clone(db.purges), func(p purge.Directive) bool { return p.ID == d.ID })
		db.purges = append(db.purges, d)
	}
	if (isNews || d.Seq == 0) && !slices.Contains(db.outbox, d.ID) {
		db.outbox = append(slices.Clip(db.outbox), d.ID)
	}
}

type appliance struct {
	tracker *tracker // shared between worlds, so copied before a change
	disk    []purge.Directive
	mirror  protocol.PurgeMirror
	offset  int
	// answer is a state on its way to the appliance.
	answer         *protocol.State
	serving, acked bool
}

// world is one moment. Copying it gives an independent world.
type world struct {
	bug      plantedBug
	messages messages

	db, backup database
	topic      []*message
	fleet      [2]appliance
	// What the operator has done, and how many faults have struck.
	issued, revoked bool
	faults          int
}

func (w *world) edit(i int) *appliance {
	a := &w.fleet[i]
	copied := *a.tracker
	copied.records = map[string]*record{}
	for id, r := range a.tracker.records {
		copied.records[id] = new(*r)
	}
	copied.ended = maps.Clone(a.tracker.ended)
	a.tracker = &copied
	return a
}

func (w *world) publish(d purge.Directive, signed bool) {
	w.topic = append(slices.Clip(w.topic), w.messages.of(d, signed))
}

func (w *world) advisorReads() {
	if d := w.topic[w.db.offset].forAdvisor; d != nil {
		w.db.accept(*d)
	}
	w.db.offset++
}

func (w *world) relays() {
	w.publish(*w.db.find(w.db.outbox[0]), true)
	w.db.outbox = w.db.outbox[1:]
}

func (w *world) hears(i int) {
	a := w.edit(i)
	m := w.topic[a.offset]
	a.offset++
	d := m.forAppliance
	if w.bug == trustsUnsigned {
		d = m.unchecked
	}
	if d != nil {
		a.tracker.hear(*d)
	}
}

// asks has the advisor answer a poll.
func (w *world) asks(i int) {
	a := &w.fleet[i]
	isBlank := !a.serving && len(a.tracker.records) == 0
	for isBlank && w.bug != skipsTheTopic && w.db.offset < len(w.topic) {
		w.advisorReads()
	}
	log := protocol.NewPurgeLog(w.db.seq, slices.Clone(w.db.purges), noon)
	poll := func() bool { return a.mirror.Apply(log.Since(a.mirror.Seq(), "")) }
	caughtUp := poll()
	if !caughtUp && !poll() {
		panic("the mirror cannot catch up")
	}
	a.answer = &protocol.State{PurgeSeq: log.Seq(), Purges: a.mirror.Purges(nil)}
}

// syncs takes the answer. With no patience, a purge is offered at the second state that lacks it.
func (w *world) syncs(i int) {
	a := w.edit(i)
	offers := a.tracker.sync(*a.answer, noon, 0)
	for _, r := range a.tracker.where(a.tracker.omitted) {
		if w.bug == takesSilenceAsEnd {
			a.tracker.end(r.ID)
		}
		offers = append(offers, a.tracker.explain(r.ID, w.db.find(r.ID), noon)...)
	}
	slices.SortFunc(offers, func(x, y purge.Directive) int { return cmp.Compare(x.ID, y.ID) })
	for _, d := range offers {
		// The real patience is long enough for an earlier offer to be answered.
		known := w.db.find(d.ID)
		allHeard := len(w.db.outbox) == 0 && a.offset == len(w.topic)
		if w.db.offset == len(w.topic) && (known == nil || known.Revoked && allHeard) {
			w.publish(d, false)
		}
	}
	a.answer = nil
	a.serving = true
	w.saves(i)
}

func (w *world) saves(i int) {
	a := w.edit(i)
	a.disk = nil
	for _, id := range slices.Sorted(maps.Keys(a.tracker.records)) {
		a.tracker.records[id].saved = true
		a.disk = append(a.disk, a.tracker.records[id].Directive)
	}
}

func (w *world) acknowledges(i int) {
	a := &w.fleet[i]
	if r := a.tracker.records[takenDown]; r != nil && a.serving {
		applied := *r
		applied.started = true
		a.acked = a.acked || applied.mayAcknowledge(noon)
	}
}

func (w *world) restarts(i int) {
	a := w.fleet[i]
	w.fleet[i] = appliance{tracker: newTracker(a.disk), disk: a.disk, offset: len(w.topic), acked: a.acked}
}

func (w *world) serves(i int) bool {
	a := w.fleet[i]
	return a.serving && purge.NewList(a.tracker.standing()).Decide(purgedURL, false, noon) == purge.Allow
}

// isKept reports whether the database or the topic has the purge.
func (w *world) isKept() bool {
	return w.db.find(takenDown) != nil || slices.ContainsFunc(w.topic, func(m *message) bool {
		return m.forAdvisor != nil && m.forAdvisor.ID == takenDown
	})
}

// forgetUnused drops what only a further fault could bring back, so that more worlds are equal.
func (w *world) forgetUnused(appliances int) {
	w.backup = database{}
	read := w.db.offset
	for _, a := range w.fleet[:appliances] {
		read = min(read, a.offset)
	}
	w.topic = w.topic[read:]
	w.db.offset -= read
	for i := range appliances {
		w.fleet[i].offset -= read
		w.fleet[i].disk = nil
	}
}

// key is equal for worlds that have the same futures.
func (w *world) key() string {
	var k []byte
	number := func(numbers ...int64) {
		for _, n := range numbers {
			k = append(k, byte(n))
		}
	}
	flags := func(flags ...bool) {
		for _, flag := range flags {
			k = strconv.AppendBool(k, flag)
		}
	}
	statement := func(d purge.Directive) {
		k = append(k, d.ID...)
		number(d.Seq, int64(len(d.Files)))
		flags(d.Revoked)
	}
	statements := func(all []purge.Directive) {
		number(int64(len(all)))
		for _, d := range all {
			statement(d)
		}
	}
	listed := func(seq int64, purges []protocol.Purge) {
		number(seq, int64(len(purges)))
		for _, p := range purges {
			statement(p.Directive)
		}
	}
	number(int64(w.faults), int64(len(w.topic)))
	flags(w.issued, w.revoked)
	for _, m := range w.topic {
		number(int64(m.number))
	}
	for _, db := range []database{w.db, w.backup} {
		number(db.seq, int64(db.offset))
		statements(db.purges)
		k = fmt.Append(k, db.outbox)
	}
	for _, a := range w.fleet {
		number(int64(a.offset), a.tracker.stateSeq)
		flags(a.serving, a.acked, a.answer != nil, a.tracker.listed[takenDown], a.tracker.listed[otherPurge])
		statements(a.disk)
		listed(a.mirror.Seq(), a.mirror.Purges(nil))
		if a.answer != nil {
			listed(a.answer.PurgeSeq, a.answer.Purges)
		}
		for _, id := range []string{takenDown, otherPurge} {
			if r := a.tracker.records[id]; r != nil {
				statement(r.Directive)
				number(r.amendedSeq)
				flags(r.saved, r.unconfirmedSince.IsZero())
			}
		}
	}
	return string(k)
}
