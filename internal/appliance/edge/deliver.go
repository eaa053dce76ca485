package edge

import (
	"context"
	"errors"
	"io"
	"math"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"syscall"

	"cacheadvisor/internal/appliance/edge/server"
	"cacheadvisor/internal/appliance/edge/shelf"
	"cacheadvisor/internal/shared/httpcache"
)

// maxRanges bounds the work that one request can ask for. With more, the whole file is sent.
const maxRanges = 16

// delivery is an object on its way to a client.
type delivery struct {
	*server.Response
	object  object
	request request
	sent    int64

	previous, next *delivery // in deliveries
}

var deliveryPool = sync.Pool{New: func() any { return new(delivery) }}

// recycle ends a delivery.
func (d *delivery) recycle() {
	d.object.close()
	*d = delivery{}
	deliveryPool.Put(d)
}

// deliveries is the responses under way, which a purge has to cut.
type deliveries struct {
	mu    sync.Mutex
	first *delivery
}

func (ds *deliveries) add(d *delivery) {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	d.next = ds.first
	if d.next != nil {
		d.next.previous = d
	}
	ds.first = d
}

func (ds *deliveries) remove(d *delivery) {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	if d.next != nil {
		d.next.previous = d.previous
	}
	if d.previous != nil {
		d.previous.next = d.next
	} else {
		ds.first = d.next
	}
}

func (ds *deliveries) cut(match func(*shelf.Item) bool) {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	for d := ds.first; d != nil; d = d.next {
		if match(&d.object.Item) {
			d.Cut()
		}
	}
}

// deliver returns an error only if it has sent nothing.
func (e *Edge) deliver(r *http.Request, d *delivery) error {
	o, q := &d.object, &d.request
	if err := d.learnSize(r.Context()); err != nil {
		return err
	}
	// Listed first and checked second: a purge then either finds it or is found by it.
	e.deliveries.add(d)
	defer e.deliveries.remove(d)
	if err := e.purges.Load().check(&o.Item, q.now); err != nil {
		return err
	}
	if o.result != plannedHit {
		q.now = e.config.Now() // A fetch may have taken a while.
	}
	d.describe(q.now)
	e.allowSite(r, d)
	err := d.respond(r)
	e.record(r, *q, o, d.sent)
	if err == nil {
		return nil
	}
	if o.result == plannedHit && (errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, syscall.EIO)) {
		e.config.Store.Suspect(o.Path)
	}
	// Returning would end a response of unknown length as if it were whole.
	panic(http.ErrAbortHandler)
}

// learnSize notes the size of a body that came without one, if it has all arrived.
// It waits for that only if the client's range cannot be described otherwise.
func (d *delivery) learnSize(ctx context.Context) error {
	o, q := &d.object, &d.request
	if o.Size >= 0 || o.flight == nil || o.file == nil {
		return nil
	}
	var err error
	if q.ranged && o.Status == http.StatusOK && q.span.First != 0 {
		awaited := q.span.First
		if q.span.Last == httpcache.OpenEnd {
			awaited = math.MaxInt64
		}
		_, err = o.flight.Await(ctx, awaited)
	}
	if o.flight.Succeeded() {
		o.Size = o.flight.Available()
	}
	return err
}

// respond evaluates the request's conditions and range, and sends what they select.
func (d *delivery) respond(r *http.Request) error {
	o := &d.object
	h := d.Header()
	recode := d.chooseEncoding()
	if o.Status == http.StatusOK || o.Status == http.StatusPartialContent {
		if status := httpcache.Precondition(r.Header, h); status != 0 {
			d.respondWithoutBody(status)
			return nil
		}
	}
	if recode != nil {
		d.WriteHeader(o.Status)
		if r.Method == http.MethodHead {
			return nil
		}
		return recode(r.Context())
	}
	if o.Status == http.StatusOK && r.Header["Range"] != nil && httpcache.RangeApplies(r.Header, h) {
		if d.hasRange() {
			return d.respondWithRange(r.Context())
		}
		if d.hasSeveralRanges() {
			d.respondWithRanges(r)
			return nil
		}
	}
	end := int64(math.MaxInt64)
	if o.Size >= 0 {
		end = o.Size
		d.Set("Content-Length", strconv.FormatInt(end, 10))
	}
	d.WriteHeader(o.Status)
	if r.Method == http.MethodHead {
		return nil
	}
	return d.send(r.Context(), 0, end)
}

func (d *delivery) respondWithoutBody(status int) {
	h := d.Header()
	for _, name := range []string{"Content-Encoding", "Content-Range", "Content-Type"} {
		delete(h, name)
	}
	if status != http.StatusNotModified {
		// The file's lifetime must not be taken for that of the error.
		d.Set("Cache-Control", "no-store")
	}
	d.WriteHeader(status)
}

// hasRange reports whether the client wants one range, and it can be described.
func (d *delivery) hasRange() bool {
	q := &d.request
	return q.ranged && (d.object.Size >= 0 || q.span.Last != httpcache.OpenEnd)
}

func (d *delivery) respondWithRange(ctx context.Context) error {
	o, span := &d.object, d.request.span
	if o.Size >= 0 {
		var satisfiable bool
		span, satisfiable = span.Within(o.Size)
		if !satisfiable {
			d.Set("Content-Range", "bytes */"+strconv.FormatInt(o.Size, 10))
			d.Set("Cache-Control", "no-store")
			d.Set("Content-Length", "0")
			d.WriteHeader(http.StatusRequestedRangeNotSatisfiable)
			return nil
		}
	}
	// A segment that is still growing may end before the range does.
	if o.Size >= 0 || o.file != nil && o.flight.Available() > span.Last {
		d.Set("Content-Length", strconv.FormatInt(span.Length(), 10))
	}
	d.Set("Content-Range", span.ContentRange(o.Size))
	d.WriteHeader(http.StatusPartialContent)
	return d.send(ctx, span.First, span.Last+1)
}

func (d *delivery) hasSeveralRanges() bool {
	field := d.request.header.Get("Range")
	commas := strings.Count(field, ",")
	return strings.HasPrefix(field, "bytes=") && commas > 0 && commas < maxRanges && d.object.isOnDisk()
}

// respondWithRanges leaves the multipart body, which no player asks for, to net/http.
func (d *delivery) respondWithRanges(r *http.Request) {
	o := &d.object
	onlyRange := &http.Request{Method: r.Method, Header: http.Header{"Range": r.Header["Range"]}}
	http.ServeContent(d.Response, onlyRange, "", o.Fields.LastModified(), io.NewSectionReader(o.file, 0, o.Size))
	d.sent, _ = strconv.ParseInt(d.Header().Get("Content-Length"), 10, 64)
}

// send sends the bytes from offset up to end or, if the size is unknown, as many as come.
func (d *delivery) send(ctx context.Context, offset, end int64) (err error) {
	o := &d.object
	if o.stream != nil {
		return d.sendStream(offset, end)
	}
	hasLength := d.Header()["Content-Length"] != nil
	for offset < end {
		available := end
		if o.flight != nil {
			available, err = o.flight.Await(ctx, offset)
			if err != nil || available <= offset {
				return err
			}
		}
		var n int64
		length := min(available, end) - offset
		if hasLength {
			n, err = d.SendFile(o.file, offset, length)
		} else {
			n, err = d.Stream(io.NewSectionReader(o.file, offset, length))
		}
		offset += n
		d.sent += n
		if err != nil {
			return err
		}
	}
	return nil
}

func (d *delivery) sendStream(offset, end int64) (err error) {
	if _, err := io.CopyN(io.Discard, d.object.stream, offset); err != nil {
		return err
	}
	d.sent, err = d.Stream(io.LimitReader(d.object.stream, end-offset))
	return err
}

// redirect sends a viewer to a shield for a file that is not worth keeping here.
func (e *Edge) redirect(r *http.Request, d *delivery) {
	h := d.Header()
	h.Set("Cache-Control", "no-store")
	h.Set("Cache-Status", d.object.cacheStatus)
	h.Set("Location", d.object.location)
	allowAnySite(h, r)
	d.WriteHeader(http.StatusFound)
	e.record(r, d.request, &d.object, 0)
}
