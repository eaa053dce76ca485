package server

import (
	"bytes"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"cacheadvisor/internal/testenv"
)

const (
	fileBytes = 32 << 20 // more than the sockets can buffer
	getFile   = "GET / HTTP/1.1\r\nHost: x\r\n\r\n"
)

var patient = Limits{MaxConnections: 100, RequestTimeout: time.Hour, IdleTimeout: time.Hour}

type fixture struct {
	*Server
	t       *testing.T
	address string
	client  *http.Client
	started chan *Response
	ended   chan error
	stop    func()
}

// serve answers /part with five bytes of a large file, and the rest with all of it.
func serve(t *testing.T, limits Limits, secure bool) *fixture {
	t.Helper()
	t.Parallel()
	f := &fixture{t: t, client: &http.Client{Transport: &http.Transport{}}, started: make(chan *Response, 9), ended: make(chan error, 9)}
	var config *tls.Config
	if secure {
		lender := httptest.NewUnstartedServer(nil)
		lender.EnableHTTP2 = true
		lender.StartTLS()
		defer lender.Close()
		config, f.client = &tls.Config{Certificates: lender.TLS.Certificates, MinVersion: tls.VersionTLS12}, lender.Client()
	}
	file, err := os.Create(filepath.Join(t.TempDir(), "file"))
	f.must(err)
	_, err = file.WriteString("0123456789")
	f.must(errors.Join(err, file.Truncate(fileBytes)))
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	f.must(err)
	f.Server, f.address = New(limits, config), listener.Addr().String()
	stopped := make(chan error)
	ctx, stop := context.WithCancel(context.Background())
	f.stop = stop
	go func() {
		stopped <- f.Serve(ctx, listener, func(w *Response, r *http.Request) {
			offset, length := int64(0), int64(fileBytes)
			if r.URL.Path == "/part" {
				offset, length = 3, 5
			}
			w.Header().Set("Content-Length", strconv.FormatInt(length, 10))
			f.started <- w
			_, err := w.SendFile(file, offset, length)
			f.ended <- err
		})
	}()
	t.Cleanup(func() {
		f.client.CloseIdleConnections()
		stop()
		f.must(errors.Join(<-stopped, file.Close()))
	})
	return f
}

func (f *fixture) must(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatal(err)
	}
}

func (f *fixture) send(text string) net.Conn {
	f.t.Helper()
	c, err := new(net.Dialer).DialContext(f.t.Context(), "tcp", f.address)
	f.must(err)
	f.t.Cleanup(func() { _ = c.Close() })
	f.must(c.SetDeadline(time.Now().Add(testenv.Patience)))
	_, _ = io.WriteString(c, text) // The server may refuse before it has heard it all.
	return c
}

// wantRefusal reads until the server hangs up.
func (f *fixture) wantRefusal(c net.Conn, status string) {
	f.t.Helper()
	got, err := io.ReadAll(c)
	if errors.Is(err, os.ErrDeadlineExceeded) || !bytes.HasPrefix(got, []byte(status)) {
		f.t.Errorf("got %.40q (%v), want %q and the end", got, err, status)
	}
}

func (f *fixture) get(path string) *http.Response {
	f.t.Helper()
	scheme := "http://"
	if f.tls != nil {
		scheme = "https://"
	}
	req, err := http.NewRequestWithContext(f.t.Context(), http.MethodGet, scheme+f.address+path, http.NoBody)
	f.must(err)
	resp, err := f.client.Do(req)
	f.must(err)
	return resp
}

func overBothProtocols(t *testing.T, limits Limits, test func(*testing.T, *fixture)) {
	t.Helper()
	t.Parallel()
	t.Run("HTTP/1.1", func(t *testing.T) { test(t, serve(t, limits, false)) })
	t.Run("HTTP/2.0", func(t *testing.T) { test(t, serve(t, limits, true)) })
}

func TestSendFileAndCut(t *testing.T) {
	overBothProtocols(t, patient, func(t *testing.T, f *fixture) {
		part := f.get("/part")
		defer part.Body.Close()
		if got, err := io.ReadAll(part.Body); err != nil || string(got) != "34567" || !strings.HasSuffix(t.Name(), part.Proto) {
			t.Errorf("got %q over %s: %v", got, part.Proto, err)
		}
		<-f.started
		whole := f.get("/")
		defer whole.Body.Close()
		(<-f.started).Cut()
		if n, err := io.Copy(io.Discard, whole.Body); err == nil || n == fileBytes {
			t.Errorf("%d bytes came after the cut: %v", n, err)
		}
	})
}

func TestAClientThatStopsReadingIsDropped(t *testing.T) {
	limits := patient
	limits.IdleTimeout = time.Second
	overBothProtocols(t, limits, func(t *testing.T, f *fixture) {
		defer f.get("/").Body.Close()
		if <-f.ended == nil {
			t.Error("the whole file was sent to a client that read nothing")
		}
	})
}

func TestSlowRequestsAreDropped(t *testing.T) {
	limits := patient
	limits.RequestTimeout = 200 * time.Millisecond
	overBothProtocols(t, limits, func(t *testing.T, f *fixture) {
		silent, dripping := f.send(""), f.send("GET / HTTP/1.1\r\n")
		go func() {
			for range time.Tick(20 * time.Millisecond) {
				if _, err := io.WriteString(dripping, "A: b\r\n"); err != nil {
					return
				}
			}
		}()
		f.wantRefusal(silent, "")
		f.wantRefusal(dripping, "")
		testenv.Eventually(t, "no connection is left", func() bool { return f.Connections() == 0 })
	})
}

func TestOversizedRequestsAreRefused(t *testing.T) {
	f := serve(t, patient, false)
	long := strings.Repeat("x", 2*maxHeaderBytes)
	f.wantRefusal(f.send("GET / HTTP/1.1\r\nHost: x\r\nCookie: "+long+"\r\n\r\n"), "HTTP/1.1 431")
	f.wantRefusal(f.send("GET /"+long+" HTTP/1.1\r\nHost: x\r\n\r\n"), "HTTP/1.1 431")
	f.wantRefusal(f.send("GET / HTTP/1.1\r\nHost: x\r\nContent-Length: 99999999\r\n\r\n"), "HTTP/1.1 400")
}

func TestStoppingDropsIdleConnectionsAndFinishesResponses(t *testing.T) {
	f := serve(t, patient, false)
	watcher, resp := f.send(""), f.get("/")
	defer resp.Body.Close()
	f.stop()
	f.wantRefusal(watcher, "")
	if n, err := io.Copy(io.Discard, resp.Body); n != fileBytes {
		t.Errorf("the response ended after %d bytes: %v", n, err)
	}
}

func TestConnectionsAreBounded(t *testing.T) {
	limits := patient
	limits.MaxConnections = 1
	f := serve(t, limits, false)
	first := f.send("")
	f.wantRefusal(f.send(getFile), "HTTP/1.1 503")
	f.must(first.Close())
	testenv.Eventually(t, "the first connection is gone", func() bool { return f.Connections() == 0 })
	resp := f.get("/part")
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		t.Errorf("got %s with room to spare", resp.Status)
	}
}
