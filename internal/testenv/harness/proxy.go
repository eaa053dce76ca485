package harness

import (
	"context"
	"io"
	"net"
	"net/url"
	"sync"
	"testing"
)

// A Proxy is a TCP link that a test can cut.
type Proxy struct {
	// URL is the target's URL, with the proxy as its host.
	URL string

	mu sync.Mutex
	// link lasts until the next Cut.
	link context.Context
	cut  context.CancelFunc
}

// NewProxy leads to the host and port of a URL until the test ends.
func NewProxy(t testing.TB, target string) *Proxy {
	t.Helper()
	u, err := url.Parse(target)
	if err != nil {
		t.Fatal(err)
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	p := &Proxy{}
	host := u.Host
	u.Host = listener.Addr().String()
	p.URL = u.String()
	p.Restore()
	t.Cleanup(func() {
		listener.Close()
		p.Cut()
	})
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			go p.relay(conn, host)
		}
	}()
	return p
}

// Cut closes every connection, and each new one as it comes.
func (p *Proxy) Cut() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.cut()
}

// Restore lets connections through again after Cut.
func (p *Proxy) Restore() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.link, p.cut = context.WithCancel(context.Background())
}

func (p *Proxy) relay(near net.Conn, host string) {
	defer near.Close()
	p.mu.Lock()
	ctx, done := context.WithCancel(p.link)
	p.mu.Unlock()
	defer done()
	far, err := new(net.Dialer).DialContext(ctx, "tcp", host)
	if err != nil {
		return
	}
	defer far.Close()
	pipe := func(to, from net.Conn) {
		_, _ = io.Copy(to, from) // whichever way it ends, both sides are closed
		done()
	}
	go pipe(far, near)
	go pipe(near, far)
	<-ctx.Done()
}
