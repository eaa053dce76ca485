// Package cachepolicy decides what a cache keeps: LRU, S3-FIFO, Cafe and others. 'filler
// run --cache-policy' and 'advisor simulate' run the same code, so the simulator
// measures what is deployed. A policy holds no content, does no I/O and reads no clock.
// Callers start at New, and use the interface Policy.
//
// # Adding a policy
//
// The type cache does the accounting that all policies share, and asks a rule for the
// decisions. To add a policy:
//
//  1. Implement rule in a file of its own. Embed fillAll, which fills every miss and
//     keeps no history, and order the chunks in a list. Or embed ranked to order them
//     by a number, or segmented to keep several lists. The rules in classic.go are the
//     shortest examples. State for each chunk goes in the type entry, in table.go.
//  2. Add it to kinds, in this file.
//  3. Describe it in docs/backtest.md.
//
// Nothing outside this package has to change, because both commands take their choices
// and their help from kinds. The tests in policy_test.go check every online policy in
// it. They require that its memory is bounded, and that chunks restored with Insert are
// evicted oldest first.
//
// The rows of 'advisor backtest' are separate, and its package says how to add one.
package cachepolicy

import (
	"errors"
	"fmt"
	"iter"
	"math"
	"slices"
	"strings"
	"time"
)

// These are the defaults of an appliance that keeps misses in a fixed share of its disk.
// They were chosen on generated traffic. There, 80% was the smallest planned share that
// came within a point of the best hit rate, and Cafe came within a point of S3-FIFO
// while writing an eighth as much.
const (
	// Default is the policy that runs the unplanned share of a disk.
	Default = "cafe"
	// DefaultAlpha makes a filled byte cost as much as a redirected one.
	DefaultAlpha = 1.0
	// DefaultPlanShare is the part of a disk to give to the nightly plan.
	DefaultPlanShare = 0.8
)

// Key names a chunk: the unit that is stored and evicted. Chunks of one Video
// are taken to be about as popular as each other. Their numbers need not be
// consecutive, so a hash of a segment's path will do. An object that stands
// alone is chunk 0 of a video of its own.
type Key struct{ Video, Chunk uint64 }

// Request asks for the chunk Key, and for More chunks that follow it.
type Request struct {
	Key
	More int
	// Size is the room that each of the chunks takes.
	Size int64
	// At counts from any fixed origin, such as the Unix epoch. A time before
	// the previous request's is taken as equal to it.
	At time.Duration
	// Next is the position in the trace of the next request for the chunk, or
	// Never. Only Belady reads it, and only if it has no Future.
	Next int64
}

// Keys yields the chunks that the request asks for.
func (r Request) Keys() iter.Seq[Key] {
	return func(yield func(Key) bool) {
		for i := range uint64(r.More) + 1 {
			if !yield(Key{Video: r.Video, Chunk: r.Chunk + i}) {
				return
			}
		}
	}
}

// ChunkRange returns the chunks that hold the bytes first to last, inclusive.
// Both round down: a range that ends inside a chunk needs nothing of the next.
func ChunkRange(first, last, chunkSize int64) (chunk uint64, more int) {
	return uint64(first / chunkSize), int(last/chunkSize - first/chunkSize)
}

// Decision is what to do with a request.
type Decision uint8

const (
	// Hit means that every chunk is held.
	Hit Decision = iota
	// Fill means that the missing chunks now count as held: fetch and store
	// them, and call Remove if that fails.
	Fill
	// Redirect means that the request is not worth storing, or cannot fit.
	// Send the client elsewhere, or pass the content through.
	Redirect
)

func (d Decision) String() string { return [...]string{"hit", "fill", "redirect"}[d] }

// Outcome is the answer to a request.
type Outcome struct {
	Decision Decision
	// Filled is the size of the chunks that a Fill added.
	Filled int64
}

// Policy is the bookkeeping of one cache. It is not safe for concurrent use.
type Policy interface {
	// Access records a request and decides it. Call it for hits too.
	Access(Request) Outcome
	// Insert holds a chunk without asking whether it is worth it, or corrects
	// the size of one that is held. It is for content found on disk at start,
	// oldest first, and for a fill whose size was a guess. It reports false,
	// and the chunk is not held, if size is more than the capacity.
	Insert(key Key, size int64, at time.Duration) bool
	// Remove forgets a held chunk, after a purge or a failed fetch, and
	// reports whether it was held. OnEvict is not called.
	Remove(Key) bool
	// Contains reports whether a chunk is held, and records nothing.
	Contains(Key) bool
	// Resize sets the capacity, and evicts what no longer fits.
	Resize(capacity int64)
	// Used is the size of all that is held. It never exceeds the capacity.
	Used() int64
}

// Config holds the settings of a policy.
type Config struct {
	// Capacity is in bytes.
	Capacity int64
	// Alpha is the cost of filling a byte over that of redirecting one. Zero
	// means DefaultAlpha.
	Alpha float64
	// OnEvict, if set, is told of each evicted chunk before the call that
	// evicted it returns. It must not call the policy.
	OnEvict func(Key)
	// Future is needed only by the policies that are not Online.
	Future Future
}

// Never stands for the position of a request that does not come.
const Never = math.MaxInt64

// Future describes a whole trace. Each chunk of each request has a position
// in it, counted from zero.
type Future interface {
	// Next is the next position that asks for the same chunk, or Never.
	Next(position int64) int64
	// At is the time of a position.
	At(position int64) time.Duration
}

// Costs returns the cost of a filled and of a redirected byte, scaled so that
// they add up to two.
func Costs(alpha float64) (fill, redirect float64) {
	return 2 * alpha / (alpha + 1), 2 / (alpha + 1)
}

// Kind describes one policy, and makes caches that follow it.
type Kind struct {
	Name string
	// Online policies need no knowledge of the future, so an appliance can run them.
	Online bool
	// WeighsCost is set if Alpha changes the policy's decisions.
	WeighsCost bool

	newRule func(*cache) rule
}

// kinds lists every policy.
var kinds = []Kind{
	{Name: "lru", Online: true, newRule: newLRU},
	{Name: "fifo", Online: true, newRule: newFIFO},
	{Name: "lfu", Online: true, newRule: newLFU},
	{Name: "arc", Online: true, newRule: newARC},
	{Name: "s3fifo", Online: true, newRule: newS3FIFO},
	{Name: "popularity", Online: true, newRule: newPopularity},
	{Name: "xlru", Online: true, WeighsCost: true, newRule: newXLRU},
	{Name: "cafe", Online: true, WeighsCost: true, newRule: newCafe},
	{Name: "belady", newRule: newBelady},
	{Name: "psychic", WeighsCost: true, newRule: newPsychic},
}

// Names lists the policies.
func Names() []string {
	names := make([]string, len(kinds))
	for i, kind := range kinds {
		names[i] = kind.Name
	}
	return names
}

// Lookup finds a policy by its name, ignoring case and hyphens.
func Lookup(name string) (Kind, error) {
	i := slices.Index(Names(), strings.ToLower(strings.ReplaceAll(name, "-", "")))
	if i < 0 {
		return Kind{}, fmt.Errorf("unknown policy %q: choose from %s", name, strings.Join(Names(), ", "))
	}
	return kinds[i], nil
}

// New returns an empty cache under the named policy, which must be online.
func New(name string, config Config) (Policy, error) {
	kind, err := Lookup(name)
	if err != nil {
		return nil, err
	}
	if !kind.Online {
		return nil, fmt.Errorf("policy %s needs to know the future, so it runs only in the simulator", kind.Name)
	}
	return kind.New(config)
}

// New returns an empty cache under this policy.
func (k Kind) New(config Config) (Policy, error) {
	if config.Alpha == 0 {
		config.Alpha = DefaultAlpha
	}
	switch {
	case config.Capacity < 0:
		return nil, errors.New("the capacity of a cache cannot be negative")
	case !(config.Alpha > 0) || math.IsInf(config.Alpha, 0):
		return nil, fmt.Errorf("alpha must be a number above zero, not %v", config.Alpha)
	case !k.Online && k.WeighsCost && config.Future == nil:
		return nil, fmt.Errorf("policy %s needs the times of future requests", k.Name)
	}
	c := &cache{Config: config, chunks: newTable()}
	c.rule = k.newRule(c)
	return c, nil
}
