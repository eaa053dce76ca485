package agent

import (
	"flag"
	"fmt"
	"maps"
	"testing"
	"time"

	"pgregory.net/rapid"

	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/purge"
)

var noon = time.Date(2026, 3, 19, 12, 0, 0, 0, time.UTC)

const patience = time.Minute

func statement(id string, seq int64) purge.Directive {
	return purge.Directive{ID: id, Seq: seq, Target: purge.Target{TitleID: id}, Reason: purge.Takedown}
}

func revocation(id string, seq int64) purge.Directive {
	d := statement(id, seq)
	d.Revoked = true
	return d
}

// stateAfter is the state that the advisor gives once it has made the statements.
func stateAfter(history ...purge.Directive) (state protocol.State) {
	latest := map[string]purge.Directive{}
	for _, d := range history {
		latest[d.ID], state.PurgeSeq = d, d.Seq
	}
	for _, d := range latest {
		if d.Files = nil; !d.Revoked {
			state.Purges = append(state.Purges, protocol.Purge{Directive: d})
		}
	}
	return state
}

func seqs(l *tracker) map[string]int64 {
	found := map[string]int64{}
	for _, d := range l.standing() {
		found[d.ID] = d.Seq
	}
	return found
}

func expectStanding(t *testing.T, l *tracker, want map[string]int64) {
	t.Helper()
	if got := seqs(l); !maps.Equal(got, want) {
		t.Fatalf("standing %v, want %v", got, want)
	}
}

// Whatever is lost, repeated or reordered, a purge stands exactly if the newest
// statement heard of it, by either way, says so.
func TestTheNewestStatementHeardWins(t *testing.T) {
	flag.Set("rapid.seed", "1")
	rapid.Check(t, func(t *rapid.T) {
		var history []purge.Directive
		revoked := map[string]bool{}
		for _, n := range rapid.SliceOfN(rapid.IntRange(0, 7), 1, 12).Draw(t, "history") {
			if id := fmt.Sprint("p", n/2); !revoked[id] {
				d := statement(id, int64(len(history)+1))
				d.Revoked, revoked[id] = n%2 == 1, n%2 == 1
				history = append(history, d)
			}
		}
		l, synced, newest := newTracker(nil), 0, map[string]purge.Directive{}
		learn := func(heard ...purge.Directive) {
			for _, d := range heard {
				if d.Seq > newest[d.ID].Seq {
					newest[d.ID] = d
				}
			}
		}
		t.Repeat(map[string]func(*rapid.T){
			"event": func(t *rapid.T) {
				d := rapid.SampledFrom(history).Draw(t, "event")
				l.hear(d)
				learn(d)
			},
			"state": func(t *rapid.T) {
				synced = rapid.IntRange(synced, len(history)).Draw(t, "up to")
				l.sync(stateAfter(history[:synced]...), noon, patience)
				learn(history[:synced]...)
				for _, r := range l.where(l.omitted) {
					l.explain(r.ID, new(newest[r.ID]), noon)
				}
			},
			"": func(t *rapid.T) {
				want := map[string]int64{}
				for id, d := range newest {
					if !d.Revoked {
						want[id] = d.Seq
					}
				}
				if got := seqs(l); !maps.Equal(got, want) {
					t.Fatalf("standing %v, want %v", got, want)
				}
			},
		})
	})
}

func TestAProvisionalPurgeGivesWayToAnyAnswer(t *testing.T) {
	l := newTracker(nil)
	l.sync(protocol.State{PurgeSeq: 5}, noon, patience)
	l.hear(statement("new", 0))
	l.hear(statement("replayed", 0))
	l.sync(protocol.State{PurgeSeq: 5}, noon, patience)
	expectStanding(t, l, map[string]int64{"new": 0, "replayed": 0})

	l.hear(statement("new", 6))
	l.hear(statement("new", 0))
	l.hear(revocation("replayed", 3))
	expectStanding(t, l, map[string]int64{"new": 6})
}

func TestAPurgeThatTheAdvisorForgotIsOfferedAgain(t *testing.T) {
	for _, seq := range []int64{0, 9} { // never accepted, or accepted after the backup that was restored
		l := newTracker([]purge.Directive{statement("p", seq)})
		if again := l.sync(protocol.State{PurgeSeq: 2}, noon, patience); again != nil {
			t.Fatalf("offered at once: %v", again)
		}
		again := l.sync(protocol.State{PurgeSeq: 2}, noon.Add(patience), patience)
		if len(again) != 1 || again[0].ID != "p" || again[0].Seq != 0 {
			t.Fatalf("offered %v", again)
		}
		expectStanding(t, l, map[string]int64{"p": 0})
		l.hear(statement("p", 3))
		expectStanding(t, l, map[string]int64{"p": 3})
	}
}

func TestAnOmittedPurgeStandsUntilItIsExplained(t *testing.T) {
	for name, c := range map[string]struct {
		known    *purge.Directive
		standing map[string]int64
		offered  int
	}{
		"revoked":                 {new(revocation("p", 2)), map[string]int64{"other": 3}, 0},
		"lost in a restore":       {nil, map[string]int64{"p": 0, "other": 3}, 1},
		"lost and accepted again": {new(statement("p", 4)), map[string]int64{"p": 4, "other": 3}, 0},
	} {
		t.Run(name, func(t *testing.T) {
			l := newTracker([]purge.Directive{statement("p", 1)})
			l.sync(stateAfter(statement("other", 3)), noon, patience)
			expectStanding(t, l, map[string]int64{"p": 1, "other": 3})
			if offered := l.explain("p", c.known, noon); len(offered) != c.offered {
				t.Errorf("offered %v", offered)
			}
			if expectStanding(t, l, c.standing); len(l.where(l.omitted)) > 0 {
				t.Error("the advisor would be asked again")
			}
		})
	}
}

func TestAnExpiredPurgeNeedsNoExplanation(t *testing.T) {
	expired := statement("p", 1)
	expired.ExpiresAt = noon
	l := newTracker([]purge.Directive{expired})
	l.sync(protocol.State{PurgeSeq: 1}, noon, patience)
	expectStanding(t, l, map[string]int64{})
}

func TestTheAdvisorOverrulesAnEventThatItNeverSent(t *testing.T) {
	l, state := newTracker(nil), stateAfter(statement("p", 1))
	l.sync(state, noon, patience)
	l.hear(revocation("p", 1000))
	l.sync(state, noon, patience)
	l.sync(state, noon.Add(patience), patience)
	expectStanding(t, l, map[string]int64{"p": 1})
}

func TestAnAmendmentWaitsForItsFiles(t *testing.T) {
	first, second := statement("p", 1), statement("p", 2)
	first.Reason, second.Reason = purge.Reencode, purge.Reencode
	first.Files, first.FileCount = []purge.File{{Path: "/a"}, {Path: "/b"}}, 2
	second.Files, second.FileCount = first.Files[:1], 1
	l := newTracker([]purge.Directive{first})
	l.sync(stateAfter(first, second), noon, patience)
	if expectStanding(t, l, map[string]int64{"p": 1}); !l.records["p"].lacksFiles() {
		t.Fatal("the files will not be fetched")
	}
	l.hear(second)
	if expectStanding(t, l, map[string]int64{"p": 2}); l.records["p"].lacksFiles() || !l.eased {
		t.Errorf("record %+v, eased %v", l.records["p"], l.eased)
	}
}
