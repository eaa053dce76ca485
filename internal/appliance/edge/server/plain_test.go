package server

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"reflect"
	"strings"
	"testing"
)

// serveWith runs a plain server with a handler of the test's own.
func serveWith(t *testing.T, handle Handler) *fixture {
	t.Parallel()
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	f := &fixture{Server: New(patient, nil), t: t}
	f.must(err)
	f.address = listener.Addr().String()
	stopped := make(chan error)
	go func() { stopped <- f.Serve(t.Context(), listener, handle) }()
	t.Cleanup(func() { f.must(<-stopped) })
	return f
}

// responses reads until the server hangs up, and describes each response.
func (f *fixture) responses(c net.Conn) (got []string) {
	for reader := bufio.NewReader(c); ; {
		resp, err := http.ReadResponse(reader, nil)
		if err != nil {
			return got
		}
		body, err := io.ReadAll(resp.Body)
		resp.Body.Close()
		got = append(got, strings.TrimSpace(fmt.Sprintf("%d %.12s", resp.StatusCode, body)))
		if err != nil {
			got = append(got, "cut")
		}
	}
}

func TestFraming(t *testing.T) {
	f := serveWith(t, func(w *Response, r *http.Request) {
		r.Context().Done() // The watcher must not lose a byte of the next request.
		switch r.URL.Path {
		case "/empty":
			w.WriteHeader(http.StatusNoContent)
		case "/short":
			w.Header().Set("Content-Length", "100")
		case "/split":
			w.Header().Set("Location", "a\r\n\r\nHTTP/1.1 200 OK\r\n")
		}
		fmt.Fprint(w, r.URL.Path)
		if r.URL.Path == "/long" || r.URL.Path == "/broken" {
			w.Stream(strings.NewReader(strings.Repeat(".", 100_000)))
		}
		if r.URL.Path == "/broken" {
			panic(http.ErrAbortHandler)
		}
	})
	get := func(path string) string { return "GET " + path + " HTTP/1.1\r\nHost: x\r\n\r\n" }
	const last = "GET /last HTTP/1.1\nHost: x\nConnection: close\n\n"
	const refused = "400 the request"
	for requests, want := range map[string]string{
		get("/a%20b") + get("/long") + get("/empty") + "\r\n" + get("/split") + last:         "200 /a b, 200 /long......., 204, 200 /split, 200 /last",
		"GET /a HTTP/1.0\r\nConnection: keep-alive\r\n\r\nGET /long HTTP/1.0\r\n\r\n" + last: "200 /a, 200 /long.......",
		get("/short") + last: "200 /short, cut",
		get("/broken"):       "200 /broken....., cut",
		"POST /a HTTP/1.1\r\nHost: x\r\nContent-Length: 99\r\n\r\n" + last:         "200 /a",
		"POST /a HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n" + last: "200 /a",
		"POST /a HTTP/1.1\r\nHost: x\r\nContent-Length : 99\r\n\r\n" + last:        refused,
		"GET /a HTTP/1.1\r\nHost: x\r\nA: b\r\n folded: c\r\n\r\n":                 refused,
		"GET /a HTTP/1.1\r\nHost: x\r\nA: b\rContent-Length: 5\r\n\r\n":            refused,
		"GET /a HTTP/1.1\r\n\r\n":              refused,
		"GET /a b HTTP/1.1\r\nHost: x\r\n\r\n": refused,
		"PRI * HTTP/2.0\r\n\r\n":               "505 without TLS,",
	} {
		if got := strings.Join(f.responses(f.send(requests)), ", "); got != want {
			t.Errorf("%q: got %q, want %q", requests, got, want)
		}
	}
}

func TestAWaitingHandlerLearnsThatItsClientHasLeft(t *testing.T) {
	waiting, released := make(chan struct{}), make(chan struct{})
	f := serveWith(t, func(_ *Response, r *http.Request) {
		ctx, cancel := context.WithCancel(r.Context())
		defer cancel()
		close(waiting)
		<-ctx.Done()
		close(released)
	})
	c := f.send(getFile)
	<-waiting
	f.must(c.Close())
	<-released
}

// FuzzParse holds that whatever the parser accepts, it reads as net/http does.
func FuzzParse(f *testing.F) {
	f.Add("GET /a/b.ts?x=1&y HTTP/1.1\r\nHost: x\r\nrange: bytes=0-1\r\nA: 1\r\nA:\t2 \r\n\r\n")
	f.Add("HEAD http://x/%C3%A9? HTTP/1.0\n\n")
	f.Fuzz(func(t *testing.T, text string) {
		head := text[:headEnd([]byte(text), 0)]
		reader := requestReader{request: &http.Request{Header: http.Header{}}}
		if reader.parse(head) != nil || reader.request.ContentLength != 0 {
			return
		}
		got := reader.request
		want, err := http.ReadRequest(bufio.NewReader(strings.NewReader(strings.TrimPrefix(head, "\r\n"))))
		if got.Method == http.MethodConnect || got.Header["Pragma"] != nil || got.Header["Trailer"] != nil {
			return // net/http rewrites these.
		}
		if err != nil {
			t.Fatal(err)
		}
		want.Header.Del("Host")
		if got.Method != want.Method || got.URL.Path != want.URL.Path || got.URL.RawQuery != want.URL.RawQuery || !reflect.DeepEqual(got.Header, want.Header) {
			t.Errorf("got %+v, want %+v", got, want)
		}
	})
}
