package bus

import (
	"sync"
	"sync/atomic"
	"time"
)

// StallLimit is how long a reader may make no progress before it counts as stalled.
// An idle reader makes progress each time it finds that it is at the end.
const StallLimit = 30 * time.Second

// progress keeps track of the running readers. A Bus shares it with those made from it by Only.
type progress struct {
	mu      sync.Mutex
	watches map[*watch]string // to the topic
}

// watch is when the reader of one partition last made progress.
type watch struct{ last atomic.Pointer[time.Time] }

func (w *watch) note() { w.last.Store(new(time.Now())) }

func (p *progress) watch(topic string) (w *watch, unwatch func()) {
	w = &watch{}
	w.note()
	p.mu.Lock()
	defer p.mu.Unlock()
	p.watches[w] = topic
	return w, func() {
		p.mu.Lock()
		defer p.mu.Unlock()
		delete(p.watches, w)
	}
}

// Stalls returns, for each topic that is being read, the longest time for which
// one of its readers has made no progress, whatever the cause.
func (b *Bus) Stalls() map[string]time.Duration {
	b.progress.mu.Lock()
	defer b.progress.mu.Unlock()
	stalls := map[string]time.Duration{}
	for w, topic := range b.progress.watches {
		stalls[topic] = max(stalls[topic], time.Since(*w.last.Load()))
	}
	return stalls
}
