package server

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"
)

// disconnectWatcher is a request's context, which ends when the client closes its
// connection. Noticing that takes a goroutine that reads from the connection. It starts
// only when a handler calls Done, so a hit, which never waits, does not pay for it.
type disconnectWatcher struct {
	context.Context
	conn *conn

	mu       sync.Mutex
	armed    bool          // a handler is running
	watching chan struct{} // closed when the watcher has stopped; nil if there is none
	// early is the first byte of the next request, if the watcher has read it.
	early []byte
}

func (d *disconnectWatcher) Done() <-chan struct{} {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.armed && d.watching == nil && d.early == nil {
		d.watching = make(chan struct{})
		_ = d.conn.SetReadDeadline(time.Time{}) // If this fails, so does the read.
		go d.watch(d.watching)
	}
	return d.Context.Done()
}

// watch reads one byte. That byte starts the next request, a time-out comes from disarm,
// and any other error means that the client has gone.
func (d *disconnectWatcher) watch(stopped chan<- struct{}) {
	defer close(stopped)
	first := make([]byte, 1)
	n, err := d.conn.Read(first)
	if n > 0 {
		d.early = first
	} else if timeout, ok := errors.AsType[net.Error](err); !ok || !timeout.Timeout() {
		d.conn.cancel()
	}
}

func (d *disconnectWatcher) arm() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.armed = true
}

// disarm stops the watcher, so that the session can read again.
func (d *disconnectWatcher) disarm() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.armed = false
	if d.watching != nil {
		_ = d.conn.SetReadDeadline(longAgo) // If this fails, so has the read.
		<-d.watching
		d.watching = nil
	}
}

// Read continues the connection's input after whatever the watcher took from it.
func (d *disconnectWatcher) Read(p []byte) (int, error) {
	if d.early == nil {
		return d.conn.Read(p)
	}
	n := copy(p, d.early)
	d.early = nil
	return n, nil
}
