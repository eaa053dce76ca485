package agent

import (
	"sync"
	"time"
)

// lease is the right to serve. Each successful poll of the advisor renews it. It runs
// out because an appliance that is cut off cannot know what has been purged.
type lease struct {
	mu      sync.Mutex
	serving bool
	ends    time.Time
	timer   *time.Timer
}

func (a *Agent) renewLease() {
	l := &a.lease
	l.mu.Lock()
	defer l.mu.Unlock()
	l.ends = time.Now().Add(a.OfflineLimit)
	if l.timer == nil {
		l.timer = time.AfterFunc(a.OfflineLimit, a.checkLease)
	}
	l.timer.Reset(a.OfflineLimit)
	if !l.serving {
		a.Logger.Info("caught up with the advisor; serving", "pop", a.State().PoPID)
		a.setServing(true)
	}
}

func (a *Agent) checkLease() {
	l := &a.lease
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.serving && !time.Now().Before(l.ends) {
		a.Logger.Error("no word from the advisor; not serving until there is", "for", a.OfflineLimit)
		a.setServing(false)
	}
}

// endLease is for shutting down. Requests under way are left to finish.
func (a *Agent) endLease() {
	l := &a.lease
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.timer != nil {
		l.timer.Stop()
	}
	l.serving = false
}

// setServing tells the front and the advisor of the change. The caller holds the lease's lock.
func (a *Agent) setServing(serving bool) {
	a.lease.serving = serving
	a.Front.SetServing(serving)
	a.wakeHealth.send()
}

func (a *Agent) serving() bool {
	a.lease.mu.Lock()
	defer a.lease.mu.Unlock()
	return a.lease.serving
}
