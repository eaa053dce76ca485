package cachepolicy

import (
	"math"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"
)

const s = time.Second

func TestClassicVictims(t *testing.T) {
	for name, want := range map[string]uint64{"fifo": 1, "lru": 2, "lfu": 3} {
		p := newProbe(t, name, 3, 1)
		for _, video := range []uint64{1, 2, 2, 1, 3, 4} {
			p.ask(video, 0, 0)
		}
		if !slices.Equal(p.evicted, []Key{{Video: want}}) {
			t.Errorf("%s evicted %v, want %d", name, p.evicted, want)
		}
	}
}

func TestAScanDoesNotFlushWhatIsPopular(t *testing.T) {
	for _, name := range []string{"lfu", "arc", "s3fifo", "popularity", "xlru", "cafe"} {
		p := newProbe(t, name, 20, 1)
		for i := range uint64(1000) {
			video := i % 5
			if i >= 50 {
				video = i
			}
			p.ask(video, 0, time.Duration(i)*s)
		}
		if !p.Contains(Key{Video: 3}) {
			t.Errorf("%s lost a popular object to a scan", name)
		}
	}
}

// The heap must evict what a scan of the plain formula would.
func TestPopularityEvictsTheLowestScore(t *testing.T) {
	type usage struct {
		hits, size  float64
		first, last time.Duration
	}
	rapid.Check(t, func(t *rapid.T) {
		p, held := newProbe(t, "popularity", 12e9, 1), map[Key]usage{}
		var now time.Duration
		score := func(u usage) float64 {
			score := math.Log1p(u.hits) * math.Exp2(-(now-u.last).Hours()/72) / math.Log1p(u.size/1e9)
			if now-u.first < 24*time.Hour {
				score *= 2
			}
			return score
		}
		for range 60 {
			now += time.Duration(rapid.IntRange(0, 12).Draw(t, "hours")) * time.Hour
			key := Key{Video: rapid.Uint64Range(0, 11).Draw(t, "video")}
			size := int64(key.Video%4+1) * 1e9
			p.Access(Request{Key: key, Size: size, At: now})
			for _, victim := range p.evicted {
				for other, u := range held {
					if score(u) < score(held[victim])*(1-1e-9) {
						t.Fatalf("evicted %v, though %v scores lower", victim, other)
					}
				}
				delete(held, victim)
			}
			p.evicted = nil
			u, found := held[key]
			if !found {
				u.first = now
			}
			held[key] = usage{u.hits + 1, float64(size), u.first, now}
		}
	})
}

// The published score divides by ln(1+size), which is zero for an empty file.
func TestPopularityKeepsAnEmptyFile(t *testing.T) {
	p := newProbe(t, "popularity", 1e9, 1)
	for video, size := range []int64{0, 1e9, 1e9} {
		p.Access(Request{Key: Key{Video: uint64(video)}, Size: size, At: time.Duration(video) * s})
	}
	if !slices.Equal(p.evicted, []Key{{Video: 1}}) {
		t.Errorf("evicted %v, want the large file", p.evicted)
	}
}

func TestXLRUAdmitsByIdleTimeAndAlpha(t *testing.T) {
	// At 100 s the cache age is 100 s, and video 2 has been idle for 60.
	for alpha, want := range map[float64]Decision{0.5: Fill, 1: Fill, 2: Redirect} {
		p := newProbe(t, "xlru", 1, alpha)
		got := []Decision{p.ask(1, 0, 0), p.ask(2, 0, 40*s), p.ask(2, 5, 100*s)}
		if !slices.Equal(got, []Decision{Fill, Redirect, want}) {
			t.Errorf("alpha %v: %v", alpha, got)
		}
	}
}

func TestCafeWeighsFillAgainstRedirect(t *testing.T) {
	// At 400 s the held chunk's estimate, and so the cache age, is 100 s. Filling
	// pays if the newcomer's interval is under age/alpha, and always if alpha is 1/2.
	for _, c := range []struct {
		alpha    float64
		interval time.Duration
		want     Decision
	}{
		{1, 99 * s, Fill}, {1, 101 * s, Redirect}, {2, 49 * s, Fill}, {2, 51 * s, Redirect},
		{4, 24 * s, Fill}, {4, 26 * s, Redirect}, {0.5, 300 * s, Fill},
	} {
		p := newProbe(t, "cafe", 1, c.alpha)
		got := []Decision{p.ask(1, 0, 0), p.ask(2, 0, 400*s-c.interval), p.ask(2, 0, 400*s)}
		if !slices.Equal(got, []Decision{Fill, Redirect, c.want}) {
			t.Errorf("%+v: %v", c, got)
		}
	}
}

func TestCafeJudgesAnUnseenChunkByItsVideo(t *testing.T) {
	for _, sibling := range []uint64{0, 3} {
		p := newProbe(t, "cafe", 2, 1)
		p.ask(1, 0, 0)
		for i := range 20 {
			p.ask(2, sibling, time.Duration(1000+i)*s)
		}
		if got := p.ask(3, 9, 1020*s); got != Redirect {
			t.Errorf("a chunk of an unknown video: %v", got)
		}
		if got := p.ask(2, 9, 1020*s); got != Fill || !slices.Equal(p.evicted, []Key{{1, 0}}) {
			t.Errorf("a chunk of a popular video: %v, evicting %v", got, p.evicted)
		}
	}
}

// Theorem 1 of the paper: keys taken at one fixed time order chunks as their
// estimates do at any time. The heap also relies on a request never lowering a key.
func TestCafeOrderingTheorem(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		duration := rapid.Map(rapid.Int64Range(0, 1e15), func(n int64) time.Duration { return time.Duration(n) })
		x := &entry{last: duration.Draw(t, "last x"), span: duration.Draw(t, "span x")}
		y := &entry{last: duration.Draw(t, "last y"), span: duration.Draw(t, "span y")}
		now := max(x.last, y.last) + duration.Draw(t, "later")
		equation8 := func(e *entry) float64 { return 0.25*float64(now-e.last) + 0.75*float64(e.span) }
		if math.Abs(equation8(x)-float64(interArrival(x, now))) > 1 {
			t.Fatalf("estimate %d, want %v", interArrival(x, now), equation8(x))
		}
		if (virtualTime(x) < virtualTime(y)) != (equation8(x) > equation8(y)) {
			t.Fatalf("keys %d and %d, but estimates %v and %v", virtualTime(x), virtualTime(y), equation8(x), equation8(y))
		}
		before := virtualTime(x)
		if x.span, x.last = interArrival(x, now), now; virtualTime(x) < before {
			t.Fatalf("a request lowered the key from %d to %d", before, virtualTime(x))
		}
	})
}

func TestCafeEvictsTheLongestEstimate(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		p := newProbe(t, "cafe", 6, 0.5)
		c := p.Policy.(*cache)
		var now time.Duration
		for range 100 {
			now += time.Duration(rapid.IntRange(0, 100).Draw(t, "seconds")) * s
			p.ask(rapid.Uint64Range(0, 3).Draw(t, "video"), rapid.Uint64Range(0, 3).Draw(t, "chunk"), now)
			victim := c.chunks.at(c.rule.victim())
			for _, e := range c.chunks.entries {
				if e.held && interArrival(&e, c.now) > interArrival(victim, c.now)+1 {
					t.Fatalf("%v is next to go, though %v is less popular", victim.key, e.key)
				}
			}
		}
	})
}
