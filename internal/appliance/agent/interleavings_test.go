package agent

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/cespare/xxhash/v2"

	"cacheadvisor/internal/shared/purge"
)

// otherPurge takes the number of a purge that a restore has lost.
const otherPurge = "q"

var takedown = purge.Directive{ID: takenDown, Target: purge.Target{TitleID: "t1"}, Reason: purge.Takedown}

// step is something that can happen next.
type step struct {
	name    string
	isFault bool
	when    func(*world) bool
	do      func(*world)
}

func always(*world) bool { return true }

// allSteps has each appliance acknowledge as early as it may, which promises the most.
func allSteps(withShield bool) []step {
	notIssued := func(w *world) bool { return !w.issued }
	steps := []step{
		{"the operator purges by command", false, notIssued, func(w *world) {
			w.issued = true
			w.db.accept(takedown)
		}},
		{"the operator purges through Kafka", false, notIssued, func(w *world) {
			w.issued = true
			w.publish(takedown, false)
		}},
		{"the advisor reads", false, func(w *world) bool { return w.db.offset < len(w.topic) }, (*world).advisorReads},
		{"the relay sends", false, func(w *world) bool { return len(w.db.outbox) > 0 }, (*world).relays},
		{"the edge polls", false, func(w *world) bool { return w.fleet[edge].answer == nil }, func(w *world) { w.asks(edge) }},
		{"the edge gets its answer", false, func(w *world) bool { return w.fleet[edge].answer != nil }, func(w *world) { w.syncs(edge) }},
		{"the edge hears", false, hasUnread(edge), func(w *world) { w.hears(edge) }},
		{"the edge saves", false, always, func(w *world) { w.saves(edge) }},
	}
	shieldSteps := []step{
		{"the shield polls", false, always, func(w *world) {
			w.asks(shield)
			w.syncs(shield)
		}},
		{"the shield hears", false, hasUnread(shield), func(w *world) {
			w.hears(shield)
			w.saves(shield)
		}},
	}
	if withShield {
		steps = append(steps, shieldSteps...)
	}
	// Faults come first, so that the search finds a planted bug early.
	return append(faultSteps(), steps...)
}

// faultSteps counts a revocation among the faults, to keep the number of worlds down.
func faultSteps() []step {
	onRecord := func(w *world) bool { return w.db.find(takenDown) != nil }
	return []step{
		{"the operator revokes", true, func(w *world) bool { return onRecord(w) && !w.revoked }, func(w *world) {
			w.revoked = true
			w.backup = w.db
			revocation := takedown
			revocation.Revoked = true
			w.db.accept(revocation)
		}},
		{"the database is restored", true, onRecord, func(w *world) { w.db = w.backup }},
		{"the database is restored, and another purge takes the number", true, onRecord, func(w *world) {
			w.db = w.backup
			w.db.accept(purge.Directive{ID: otherPurge, Target: purge.Target{TitleID: "t2"}, Reason: purge.Takedown})
		}},
		{"the edge crashes", true, func(w *world) bool { return w.issued }, func(w *world) { w.restarts(edge) }},
		// No protocol can keep a purge whose last copy is destroyed.
		{"the edge's disk is wiped", true, (*world).isKept, func(w *world) {
			w.fleet[edge].disk = nil
			w.restarts(edge)
		}},
		{"the first message is replayed", true, func(w *world) bool { return len(w.topic) > 0 }, func(w *world) {
			w.topic = append(slices.Clip(w.topic), w.topic[0])
		}},
		{"a revocation is forged", true, onRecord, func(w *world) {
			forged := takedown
			forged.Seq = 9
			forged.Revoked = true
			w.publish(forged, false)
		}},
		{"the topic is made anew", true, func(w *world) bool { return len(w.topic) > 0 }, func(w *world) {
			w.topic = nil
			w.db.offset = 0
			w.backup.offset = 0
			w.fleet[edge].offset = 0
			w.fleet[shield].offset = 0
		}},
	}
}

func hasUnread(i int) func(*world) bool {
	return func(w *world) bool { return w.fleet[i].serving && w.fleet[i].offset < len(w.topic) }
}

// destroysLastCopy reports whether a fault has left a wiped appliance with nowhere to learn of the purge.
func (w *world) destroysLastCopy() bool {
	a := w.fleet[edge]
	return a.acked && !a.serving && len(a.disk) == 0 && !w.isKept()
}

// violation says what is wrong with a world. In one that is at rest, only a fault can change anything.
func (w *world) violation(appliances int, atRest bool) string {
	recorded := w.db.find(takenDown)
	inForce := recorded != nil && !recorded.Revoked
	for i, a := range w.fleet[:appliances] {
		switch {
		case a.acked && !w.revoked && w.serves(i):
			return fmt.Sprintf("appliance %d serves what it has acknowledged", i)
		case !atRest:
		case a.acked && !w.revoked && !inForce:
			return "an acknowledged purge never returns to the database"
		case inForce && (w.serves(i) || !a.acked):
			return fmt.Sprintf("appliance %d never enforces and acknowledges the purge", i)
		case recorded != nil && recorded.Revoked && !w.serves(i):
			return fmt.Sprintf("appliance %d never lifts the revoked purge", i)
		}
	}
	return ""
}

// explore visits every world that can be reached with so many faults. It returns
// their number, and the steps to a violation if there is one.
func explore(bug plantedBug, appliances, maxFaults int) (worlds int, trace []string) {
	steps := allSteps(appliances > shield)
	seen := map[uint64]bool{}
	var visit func(w *world, key uint64) []string
	visit = func(w *world, key uint64) []string {
		seen[key] = true
		if problem := w.violation(appliances, false); problem != "" {
			return []string{problem}
		}
		atRest := true
		for _, s := range steps {
			if !s.when(w) || s.isFault && w.faults == maxFaults {
				continue
			}
			next := *w
			s.do(&next)
			next.acknowledges(edge)
			next.acknowledges(shield)
			if s.isFault {
				next.faults++
			}
			if s.isFault && next.destroysLastCopy() {
				continue
			}
			if next.faults == maxFaults {
				next.forgetUnused(appliances)
			}
			nextKey := xxhash.Sum64String(next.key())
			// The edge's poll changes something only if taking its answer does.
			atRest = atRest && (s.isFault || nextKey == key || next.answerChangesNothing(w, key, w.faults == maxFaults))
			if seen[nextKey] {
				continue
			}
			if rest := visit(&next, nextKey); rest != nil {
				return append([]string{s.name}, rest...)
			}
		}
		if problem := w.violation(appliances, atRest); problem != "" {
			return []string{problem}
		}
		return nil
	}
	start := &world{bug: bug, messages: messages{}}
	for i := range start.fleet {
		start.fleet[i] = appliance{tracker: newTracker(nil), serving: true}
	}
	trace = visit(start, xxhash.Sum64String(start.key()))
	return len(seen), trace
}

func (w *world) answerChangesNothing(before *world, beforeKey uint64, isLastFault bool) bool {
	if before.fleet[edge].answer != nil || w.fleet[edge].answer == nil {
		return false
	}
	after := *w
	after.syncs(edge)
	after.acknowledges(edge)
	if isLastFault {
		after.fleet[edge].disk = nil
	}
	return xxhash.Sum64String(after.key()) == beforeKey
}

// ADVISOR_TEST_MODEL_FAULTS raises the number of faults in one history. Each one more takes far longer.
func TestAnAcknowledgedPurgeHoldsInEveryInterleaving(t *testing.T) {
	t.Parallel()
	faults, _ := strconv.Atoi(cmp.Or(os.Getenv("ADVISOR_TEST_MODEL_FAULTS"), "2"))
	// The shield multiplies the worlds, so it is there with one fault fewer.
	for appliances := 1; appliances <= 2; appliances++ {
		maxFaults := faults + 1 - appliances
		worlds, trace := explore("", appliances, maxFaults)
		t.Logf("%d worlds of %d appliances with up to %d faults", worlds, appliances, maxFaults)
		if trace != nil {
			t.Error(strings.Join(trace, "\n"))
		}
	}
}

func TestTheInterleavingsExposePlantedBugs(t *testing.T) {
	t.Parallel()
	for bug, faults := range map[plantedBug]int{skipsTheTopic: 2, trustsUnsigned: 1, takesSilenceAsEnd: 1} {
		worlds, trace := explore(bug, 1, faults)
		if trace == nil {
			t.Errorf("not caught in %d worlds: %s", worlds, bug)
		}
		t.Logf("%s:\n%s", bug, strings.Join(trace, "\n"))
	}
}
