package server

import (
	"errors"
	"io"
	"log/slog"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// maxEvents is how many events are taken from the kernel at a time.
const maxEvents = 256

// maxUnsentBytes bounds what waits in a socket beyond the bytes in flight. By default
// that is megabytes for each connection, which makes large files slower to serve.
const maxUnsentBytes = 128 << 10

// poller waits for requests on idle connections, and has them served in the order in which
// they came.
//
// A goroutine for each connection would be simpler, but it has three costs. Go wakes a
// batch of goroutines in reverse order, which doubles the worst wait. Each one begins with
// a read that finds nothing. And each has its own stack and buffers, which have left the
// processor's cache by its next turn. Here a few workers take the connections from one
// queue instead.
//
// A worker may block, on a slow client or on the origin, and the queue must not wait for
// it. So before a worker serves a connection with others behind it, it starts a spare
// worker. The spare runs as soon as a processor is free, which at the latest is when the
// first worker blocks. Workers end when the queue is empty.
type poller struct {
	epoll *os.File
	fd    int
	// serve handles what has arrived, and reports whether more may be waiting.
	serve   func(*conn) (more bool)
	idle    time.Duration
	watcher sync.WaitGroup
	workers sync.WaitGroup
	stop    chan struct{}

	mu       sync.Mutex
	watched  map[int32]*watched // by the id in their events
	lastID   int32
	queue    []*watched
	hasSpare bool
}

// watched is a connection as the poller sees it. The poller's lock guards it.
type watched struct {
	conn      *conn
	active    bool // queued or being served
	again     bool // more arrived while it was active
	hungUp    bool // no event will follow, so it is served until the end is read
	idleUntil time.Time
}

// newPoller returns nil if the system refuses one.
func newPoller(limits Limits, serve func(*conn) (more bool)) *poller {
	fd, err := unix.EpollCreate1(unix.EPOLL_CLOEXEC)
	if err == nil {
		err = unix.SetNonblock(fd, true) // This lets Go's own poller wait for it.
	}
	if err != nil {
		slog.Warn("serving with a goroutine for each connection", "error", err)
		return nil
	}
	p := &poller{
		epoll: os.NewFile(uintptr(fd), "epoll"), fd: fd, serve: serve, idle: limits.IdleTimeout,
		stop: make(chan struct{}), watched: map[int32]*watched{},
	}
	p.watcher.Go(p.watch)
	// A time-out is then overrun by at most a quarter.
	sweepInterval := min(limits.IdleTimeout/4, limits.RequestTimeout/4, time.Second)
	p.watcher.Go(func() { p.sweep(sweepInterval) })
	return p
}

// add starts watching a connection. It reports false if it cannot, and the connection then
// needs a goroutine of its own.
func (p *poller) add(c *conn, firstRequestBy time.Time) bool {
	if p == nil || c.socket == nil {
		return false
	}
	p.mu.Lock()
	p.lastID++
	for p.watched[p.lastID] != nil { // The IDs wrap around.
		p.lastID++
	}
	id := p.lastID
	p.watched[id] = &watched{conn: c, idleUntil: firstRequestBy}
	p.mu.Unlock()

	var addErr error
	err := c.socket.Control(func(socket uintptr) {
		// A kernel that lacks the option serves large files all the same.
		_ = unix.SetsockoptInt(int(socket), unix.IPPROTO_TCP, unix.TCP_NOTSENT_LOWAT, maxUnsentBytes)
		event := unix.EpollEvent{Events: unix.EPOLLIN | unix.EPOLLRDHUP | unix.EPOLLET, Fd: id}
		addErr = unix.EpollCtl(p.fd, unix.EPOLL_CTL_ADD, int(socket), &event)
	})
	if err == nil && addErr == nil {
		return true
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.watched, id)
	return false
}

// close returns once the requests under way have been served.
func (p *poller) close() {
	if p == nil {
		return
	}
	close(p.stop)
	_ = p.epoll.Close() // This only ends watch.
	p.watcher.Wait()
	p.workers.Wait()
}

// watch queues the connections that have input, until the poller is closed.
func (p *poller) watch() {
	events := make([]unix.EpollEvent, maxEvents)
	// Both calls fail only once the file is closed.
	raw, err := p.epoll.SyscallConn()
	if err != nil {
		return
	}
	_ = raw.Read(func(epoll uintptr) (done bool) {
		for {
			n, err := unix.EpollWait(int(epoll), events, 0)
			p.enqueue(events[:max(n, 0)])
			if n < len(events) && !errors.Is(err, unix.EINTR) {
				return false
			}
		}
	})
}

func (p *poller) enqueue(events []unix.EpollEvent) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, event := range events {
		w := p.watched[event.Fd]
		if w == nil {
			continue
		}
		w.hungUp = w.hungUp || event.Events != unix.EPOLLIN
		if w.active {
			w.again = true
		} else {
			w.active = true
			p.queue = append(p.queue, w)
		}
	}
	p.startSpare()
}

// startSpare makes sure that a worker is on its way to the queue. The caller holds the lock.
func (p *poller) startSpare() {
	if len(p.queue) > 0 && !p.hasSpare {
		p.hasSpare = true
		p.workers.Go(p.work)
	}
}

// work serves connections until the queue is empty.
func (p *poller) work() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.hasSpare = false
	for len(p.queue) > 0 {
		w := p.queue[0]
		p.queue = p.queue[1:]
		p.startSpare()
		p.mu.Unlock()
		more := p.serve(w.conn)
		idleUntil := time.Now().Add(p.idle)
		p.mu.Lock()
		w.idleUntil = idleUntil
		w.active = (more || w.again || w.hungUp) && !w.conn.isClosed()
		w.again = false
		if w.active {
			p.queue = append(p.queue, w)
		}
	}
}

// sweep closes the connections that have been idle for too long, and forgets the closed ones.
func (p *poller) sweep(interval time.Duration) {
	ticker := time.NewTicker(max(interval, time.Millisecond))
	defer ticker.Stop()
	for {
		select {
		case <-p.stop:
			return
		case now := <-ticker.C:
			for _, c := range p.takeExpired(now) {
				c.closeIfIdle()
			}
		}
	}
}

func (p *poller) takeExpired(now time.Time) (expired []*conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for id, w := range p.watched {
		if w.conn.isClosed() {
			delete(p.watched, id)
		} else if !w.active && now.After(w.idleUntil) {
			expired = append(expired, w.conn)
		}
	}
	return expired
}

// socketReader reads what a socket already holds. Its state is in fields and its closure is
// built once, so that a call allocates nothing.
type socketReader struct {
	into []byte
	n    int
	err  error
	step func(socket uintptr)
}

// readArrived does not wait, so it may return no bytes and no error.
func (r *socketReader) readArrived(c *conn, into []byte) (int, error) {
	if r.step == nil {
		r.step = func(socket uintptr) { r.n, r.err = unix.Read(int(socket), r.into) }
	}
	r.into = into
	err := c.socket.Control(r.step)
	switch {
	case err != nil:
		return 0, err
	case r.n > 0:
		return r.n, nil
	case r.err == nil:
		return 0, io.EOF
	case errors.Is(r.err, unix.EAGAIN):
		return 0, nil
	default:
		return 0, r.err
	}
}
