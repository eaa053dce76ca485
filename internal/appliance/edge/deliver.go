package edge

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"cacheadvisor/internal/appliance/edge/server"
	"cacheadvisor/internal/appliance/edge/shelf"
	"cacheadvisor/internal/shared/origin"
)

const (
	// maxRanges bounds the work that one request can ask for. With more, the whole file is sent.
	maxRanges = 16
	// maxWaitBytes is how far ahead of a fetch a range may start and still wait for it.
	maxWaitBytes = 32 << 20
)

var byteRanges, noSniffing = []string{"bytes"}, []string{"nosniff"}

// delivery is an object on its way to a client.
type delivery struct {
	*server.Response
	edge   *Edge
	ctx    context.Context
	object object
	sent   int64
	err    error
}

// deliveries is the responses under way, which a purge has to cut.
type deliveries struct {
	mu     sync.Mutex
	active map[*delivery]struct{}
}

func (ds *deliveries) add(d *delivery) {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	if ds.active == nil {
		ds.active = map[*delivery]struct{}{}
	}
	ds.active[d] = struct{}{}
}

func (ds *deliveries) remove(d *delivery) {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	delete(ds.active, d)
}

func (ds *deliveries) cut(match func(*shelf.Item) bool) {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	for d := range ds.active {
		if match(&d.object.Item) {
			d.Cut()
		}
	}
}

// deliver returns an error only if it has sent nothing.
func (e *Edge) deliver(w *server.Response, r *http.Request, q request, o *object) error {
	if o.Size < 0 && o.file != nil && q.partial {
		if _, err := o.complete(r.Context()); err != nil {
			return err
		}
	}
	d := &delivery{Response: w, edge: e, ctx: r.Context(), object: *o}
	// Listed first and checked second: a purge then either finds it or is found by it.
	e.deliveries.add(d)
	defer e.deliveries.remove(d)
	if e.purges.Load().forbids(&o.Item, q.now) {
		return errPurged
	}
	d.describe(q.now)
	d.respond(r)
	e.record(r, q, o, d.sent)
	if d.err == nil {
		return nil
	}
	if o.result == plannedHit && (errors.Is(d.err, io.ErrUnexpectedEOF) || errors.Is(d.err, syscall.EIO)) {
		e.config.Store.Suspect(o.Path)
	}
	// Returning would end a response of unknown length as if it were whole.
	panic(http.ErrAbortHandler)
}

func (d *delivery) describe(now time.Time) {
	o, h := &d.object, d.Header()
	// The usual response takes one allocation for its values. It also keeps to
	// eight fields: with a ninth, net/http builds two larger maps for each request.
	values := make([]string, 0, 5)
	set := func(field, value string) {
		if value != "" {
			values = append(values, value)
			h[field] = values[len(values)-1 : len(values) : len(values)]
		}
	}
	mediaType := mediaTypes[extension(o.Path)]
	if mediaType == "" {
		mediaType, h["X-Content-Type-Options"] = cmp.Or(o.ContentType, "application/octet-stream"), noSniffing
	}
	h["Accept-Ranges"] = byteRanges
	set("Cache-Status", o.cacheStatus)
	set("Content-Type", mediaType)
	set("Etag", o.ETag)
	set("Cache-Control", o.CacheControl)
	if !o.Modified.IsZero() {
		set("Last-Modified", o.Modified.UTC().Format(http.TimeFormat))
	}
	if age := now.Sub(o.Fetched); !o.Fetched.IsZero() && age >= time.Second {
		set("Age", strconv.FormatInt(int64(age.Seconds()), 10))
	}
}

func (d *delivery) respond(r *http.Request) {
	o, h := &d.object, r.Header
	if ranges := h["Range"]; ranges != nil {
		more := strings.Count(ranges[0], ",")
		if !strings.HasPrefix(ranges[0], "bytes=") || more >= maxRanges || more > 0 && o.flight != nil {
			h.Del("Range")
		}
	}
	plain := h["Range"] == nil && h["If-None-Match"] == nil && h["If-Modified-Since"] == nil &&
		h["If-Match"] == nil && h["If-Unmodified-Since"] == nil
	switch {
	case o.text != nil:
		http.ServeContent(d, r, "", o.Modified, bytes.NewReader(o.text))
	case o.Size >= 0 && !plain:
		http.ServeContent(d, r, "", o.Modified, io.NewSectionReader(o.file, 0, o.Size))
	default:
		length := int64(math.MaxInt64)
		if o.Size >= 0 {
			length = o.Size
			d.Header()["Content-Length"] = []string{strconv.FormatInt(length, 10)}
		}
		if r.Method != http.MethodHead {
			d.err = d.send(0, length)
		}
	}
}

// ReadFrom is how http.ServeContent sends a body. One range of the object goes
// the way of a whole file, so it needs no copy and need not have arrived yet.
func (d *delivery) ReadFrom(src io.Reader) (int64, error) {
	if limited, ok := src.(*io.LimitedReader); ok {
		if section, ok := limited.R.(*io.SectionReader); ok {
			offset, _ := section.Seek(0, io.SeekCurrent) // Staying in place cannot fail.
			d.err = d.send(offset, offset+limited.N)
			return d.sent, d.err
		}
	}
	d.sent, d.err = d.Stream(src)
	return d.sent, d.err
}

// send sends the bytes from offset up to end or, if the size is unknown, as many as come.
func (d *delivery) send(offset, end int64) (err error) {
	o := &d.object
	if o.relay != nil && (o.file == nil || offset > o.flight.Available()+maxWaitBytes) {
		return d.relay(offset, end)
	}
	for offset < end {
		available := end
		if o.flight != nil {
			if available, err = o.flight.Await(d.ctx, offset); err != nil || available <= offset {
				return err
			}
		}
		var n int64
		if length := min(available, end) - offset; o.Size >= 0 {
			n, err = d.SendFile(o.file, offset, length)
		} else {
			n, err = d.Stream(io.NewSectionReader(o.file, offset, length))
		}
		if offset, d.sent = offset+n, d.sent+n; err != nil {
			return err
		}
	}
	return nil
}

// relay gives the client a fetch of its own.
func (d *delivery) relay(offset, end int64) error {
	o := &d.object
	if !d.edge.relays.enter() {
		return errBusy
	}
	defer d.edge.relays.leave()
	body, err := o.relay.Open(d.ctx, o.Path, origin.Request{Offset: offset, Version: o.relay.version})
	if err != nil {
		return err
	}
	defer body.Close()
	if body.Version != o.relay.version || body.Size >= 0 && o.Size >= 0 && body.Size != o.Size {
		return fmt.Errorf("%s changed while it was being sent", o.Path)
	}
	if _, err := io.CopyN(io.Discard, body, offset-body.Offset); err != nil {
		return err
	}
	d.sent, err = d.Stream(io.LimitReader(body, end-offset))
	return err
}

// redirect sends a viewer to a shield for a file that is not worth keeping here.
func (e *Edge) redirect(w *server.Response, r *http.Request, q request, o *object) {
	h := w.Header()
	h.Set("Cache-Control", "no-store")
	h.Set("Cache-Status", o.cacheStatus)
	h.Set("Location", o.location)
	w.WriteHeader(http.StatusFound)
	e.record(r, q, o, 0)
}
