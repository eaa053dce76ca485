package cachepolicy

import (
	"flag"
	"math"
	"os"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func TestMain(m *testing.M) {
	flag.Set("rapid.seed", "1") // the command line, parsed later, can override it
	os.Exit(m.Run())
}

// probe is a cache that records its evictions.
type probe struct {
	Policy
	evicted []Key
}

func newProbe(t rapid.TB, name string, capacity int64, alpha float64) *probe {
	t.Helper()
	p := &probe{}
	var err error
	p.Policy, err = New(name, Config{Capacity: capacity, Alpha: alpha, OnEvict: func(k Key) { p.evicted = append(p.evicted, k) }})
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func (p *probe) ask(video, chunk uint64, at time.Duration) Decision {
	return p.Access(Request{Key: Key{video, chunk}, Size: 1, At: at}).Decision
}

func eachOnline(t *testing.T, test func(t *testing.T, name string)) {
	for _, kind := range kinds {
		if kind.Online {
			t.Run(kind.Name, func(t *testing.T) { test(t, kind.Name) })
		}
	}
}

// A caller that stores what is filled and deletes what is evicted must always
// agree with the policy, or an appliance's disk would leak or lose files.
func TestCallerAndPolicyAgree(t *testing.T) {
	eachOnline(t, func(t *testing.T, name string) {
		rapid.Check(t, func(t *rapid.T) {
			capacity := rapid.Int64Range(0, 30).Draw(t, "capacity")
			p := newProbe(t, name, capacity, rapid.SampledFrom([]float64{0.5, 1, 2}).Draw(t, "alpha"))
			disk := map[Key]int64{}
			var now time.Duration
			for range 80 {
				key := Key{rapid.Uint64Range(0, 3).Draw(t, "video"), rapid.Uint64Range(0, 4).Draw(t, "chunk")}
				size := rapid.Int64Range(0, 8).Draw(t, "size")
				now += time.Duration(rapid.IntRange(-1, 9).Draw(t, "hours")) * time.Hour
				switch rapid.IntRange(0, 11).Draw(t, "operation") {
				case 9:
					if _, held := disk[key]; p.Remove(key) != held {
						t.Fatalf("Remove(%v) is not %v", key, held)
					}
					delete(disk, key)
				case 10:
					if delete(disk, key); p.Insert(key, size, now) {
						disk[key] = size
					}
				case 11:
					capacity = rapid.Int64Range(0, 30).Draw(t, "capacity")
					p.Resize(capacity)
				default:
					checkAccess(t, p, disk, Request{Key: key, More: rapid.IntRange(0, 3).Draw(t, "more"), Size: size, At: now})
				}
				checkDisk(t, p, disk, capacity)
			}
		})
	})
}

func checkAccess(t *rapid.T, p *probe, disk map[Key]int64, r Request) {
	var missing []Key
	for key := range r.Keys() {
		if _, held := disk[key]; !held {
			missing = append(missing, key)
		}
	}
	outcome := p.Access(r)
	if (outcome.Decision == Hit) != (len(missing) == 0) || outcome.Decision != Fill && len(p.evicted) > 0 {
		t.Fatalf("%v with %v missing, evicting %v", outcome.Decision, missing, p.evicted)
	}
	if outcome.Decision != Fill {
		return
	}
	if want := r.Size * int64(len(missing)); outcome.Filled != want {
		t.Fatalf("filled %d, want %d", outcome.Filled, want)
	}
	for _, key := range missing {
		disk[key] = r.Size
	}
	for key := range r.Keys() {
		if slices.Contains(p.evicted, key) {
			t.Fatalf("evicted %v, which is being served", key)
		}
	}
}

func checkDisk(t *rapid.T, p *probe, disk map[Key]int64, capacity int64) {
	for _, key := range p.evicted {
		if _, held := disk[key]; !held {
			t.Fatalf("evicted %v, which was not held", key)
		}
		delete(disk, key)
	}
	p.evicted = nil
	var used int64
	for key, size := range disk {
		used += size
		if !p.Contains(key) {
			t.Fatalf("%v is gone without an eviction", key)
		}
	}
	if used != p.Used() || used > capacity {
		t.Fatalf("the disk holds %d, the policy says %d, and the capacity is %d", used, p.Used(), capacity)
	}
}

func TestMemoryIsBoundedUnderOneOffRequests(t *testing.T) {
	eachOnline(t, func(t *testing.T, name string) {
		p := newProbe(t, name, 100, 1)
		for i := range uint64(30_000) {
			p.ask(i, i, time.Duration(i))
		}
		c := p.Policy.(*cache)
		entries := len(c.chunks.entries)
		switch r := c.rule.(type) {
		case *xlru:
			entries += len(r.videos.entries)
		case *cafe:
			entries += len(r.videos)
		}
		if entries > 5000 {
			t.Errorf("%d entries for 100 held chunks", entries)
		}
	})
}

func TestRestoredFilesLeaveOldestFirst(t *testing.T) {
	eachOnline(t, func(t *testing.T, name string) {
		p := newProbe(t, name, 10, 1)
		for i := range uint64(10) {
			p.Insert(Key{i, 7}, 1, time.Duration(i)*time.Minute)
		}
		p.Resize(9)
		if !slices.Equal(p.evicted, []Key{{0, 7}}) {
			t.Errorf("evicted %v", p.evicted)
		}
	})
}

// The paper rounds the end of a range up, which fetches a chunk too many.
func TestChunkRangeRoundsDown(t *testing.T) {
	for _, c := range []struct {
		first, last int64
		chunk       uint64
		more        int
	}{{0, 0, 0, 0}, {0, 99, 0, 0}, {0, 100, 0, 1}, {150, 250, 1, 1}, {199, 200, 1, 1}} {
		if chunk, more := ChunkRange(c.first, c.last, 100); chunk != c.chunk || more != c.more {
			t.Errorf("bytes %d-%d: chunk %d and %d more, want %d and %d", c.first, c.last, chunk, more, c.chunk, c.more)
		}
	}
}

func TestNewRefusesWhatCannotRun(t *testing.T) {
	for name, config := range map[string]Config{
		"no-such-policy": {}, "belady": {}, "psychic": {}, "lru": {Capacity: -1}, "cafe": {Alpha: -1}, "xlru": {Alpha: math.NaN()},
	} {
		if _, err := New(name, config); err == nil {
			t.Errorf("%s with %+v was accepted", name, config)
		}
	}
	for _, name := range []string{Default, "S3-FIFO"} {
		if _, err := New(name, Config{}); err != nil {
			t.Error(err)
		}
	}
}
