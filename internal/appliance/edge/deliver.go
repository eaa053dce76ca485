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

	"cacheadvisor/internal/appliance/edge/copystore"
	"cacheadvisor/internal/appliance/edge/server"
	"cacheadvisor/internal/shared/httpmsg"
)

// maxRanges bounds the work that one request can ask for. With more, the whole file is sent.
const maxRanges = 16

// delivery is an object on its way to a client.
type delivery struct {
	*server.Response
	object  object
	request request
	sent    int64 // bytes of the body

	previous, next *delivery // its neighbours in deliveries
}

var deliveryPool = sync.Pool{New: func() any { return new(delivery) }}

// recycle closes the object, and returns the delivery to its pool.
func (d *delivery) recycle() {
	d.object.close()
	*d = delivery{}
	deliveryPool.Put(d)
}

// deliveries lists the responses under way, so that a purge can cut them. The list runs
// through the deliveries themselves, so that adding one allocates nothing.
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

// cut breaks off the responses whose item matches.
func (ds *deliveries) cut(match func(*copystore.Item) bool) {
	ds.mu.Lock()
	defer ds.mu.Unlock()
	for d := ds.first; d != nil; d = d.next {
		if match(&d.object.Item) {
			d.Cut()
		}
	}
}

// deliver sends an object. It returns an error only if it has sent nothing. After a later
// failure it aborts the response.
func (e *Edge) deliver(r *http.Request, d *delivery) error {
	obj := &d.object
	req := &d.request
	if err := d.learnSize(r.Context()); err != nil {
		return err
	}
	// The delivery must be listed before the purges are checked; see ApplyPurges.
	e.deliveries.add(d)
	defer e.deliveries.remove(d)
	if err := e.purges.Load().check(&obj.Item, req.now); err != nil {
		return err
	}
	if obj.result != plannedHit {
		req.now = e.config.Now() // A fetch may have taken a while.
	}
	d.setHeader(req.now)
	e.allowSite(r, d)
	err := d.respond(r)
	e.record(r, *req, obj, d.sent)
	if err == nil {
		return nil
	}
	unreadable := errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, syscall.EIO)
	if unreadable && obj.result == plannedHit {
		e.config.Store.Suspect(obj.Path)
	}
	// Returning would end a response of unknown length as if it were whole.
	panic(http.ErrAbortHandler)
}

// learnSize sets the size of a body that came without a Content-Length, if the body has all
// arrived. A range may need the size for its Content-Range, or may lie past the end, so for
// a range it first waits until the fetch reaches the range or, if the range is open, ends.
func (d *delivery) learnSize(ctx context.Context) error {
	obj := &d.object
	req := &d.request
	if obj.Size >= 0 || obj.flight == nil || obj.file == nil {
		return nil
	}
	var err error
	if req.ranged && obj.Status == http.StatusOK && req.span.First != 0 {
		awaited := req.span.First
		if req.span.Last == httpmsg.OpenEnd {
			awaited = math.MaxInt64
		}
		_, err = obj.flight.Await(ctx, awaited)
	}
	if obj.flight.Succeeded() {
		obj.Size = obj.flight.Available()
	}
	return err
}

// respond evaluates the request's conditions and range, and sends what they select.
func (d *delivery) respond(r *http.Request) error {
	obj := &d.object
	h := d.Header()
	recode := d.chooseEncoding()
	if obj.Status == http.StatusOK || obj.Status == http.StatusPartialContent {
		if status := httpmsg.Precondition(r.Header, h); status != 0 {
			d.respondWithoutBody(status)
			return nil
		}
	}
	if recode != nil {
		d.WriteHeader(obj.Status)
		if r.Method == http.MethodHead {
			return nil
		}
		return recode(r.Context())
	}
	if obj.Status == http.StatusOK && r.Header["Range"] != nil && httpmsg.RangeApplies(r.Header, h) {
		if d.hasRange() {
			return d.respondWithRange(r.Context())
		}
		if d.hasSeveralRanges() {
			d.respondWithRanges(r)
			return nil
		}
	}
	end := int64(math.MaxInt64)
	if obj.Size >= 0 {
		end = obj.Size
		d.Set("Content-Length", strconv.FormatInt(end, 10))
	}
	d.WriteHeader(obj.Status)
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

// hasRange reports whether the client wants one range, and enough is known to write its
// Content-Range.
func (d *delivery) hasRange() bool {
	req := &d.request
	return req.ranged && (d.object.Size >= 0 || req.span.Last != httpmsg.OpenEnd)
}

func (d *delivery) respondWithRange(ctx context.Context) error {
	obj := &d.object
	span := d.request.span
	if obj.Size >= 0 {
		var satisfiable bool
		span, satisfiable = span.Within(obj.Size)
		if !satisfiable {
			d.Set("Content-Range", "bytes */"+strconv.FormatInt(obj.Size, 10))
			d.Set("Cache-Control", "no-store")
			d.Set("Content-Length", "0")
			d.WriteHeader(http.StatusRequestedRangeNotSatisfiable)
			return nil
		}
	}
	// The length is not stated for a segment that is still growing, which may end before the
	// range does.
	if obj.Size >= 0 || obj.file != nil && obj.flight.Available() > span.Last {
		d.Set("Content-Length", strconv.FormatInt(span.Length(), 10))
	}
	d.Set("Content-Range", span.ContentRange(obj.Size))
	d.WriteHeader(http.StatusPartialContent)
	return d.send(ctx, span.First, span.Last+1)
}

func (d *delivery) hasSeveralRanges() bool {
	field := d.request.header.Get("Range")
	commas := strings.Count(field, ",")
	return strings.HasPrefix(field, "bytes=") && commas > 0 && commas < maxRanges && d.object.isOnDisk()
}

// respondWithRanges sends a multipart body. Players do not ask for one, so net/http's
// slower code is good enough.
func (d *delivery) respondWithRanges(r *http.Request) {
	obj := &d.object
	onlyRange := &http.Request{Method: r.Method, Header: http.Header{"Range": r.Header["Range"]}}
	http.ServeContent(d.Response, onlyRange, "", obj.Fields.LastModified(), io.NewSectionReader(obj.file, 0, obj.Size))
	d.sent, _ = strconv.ParseInt(d.Header().Get("Content-Length"), 10, 64)
}

// send sends the bytes from offset up to end or, if the size is unknown, as many as come.
func (d *delivery) send(ctx context.Context, offset, end int64) (err error) {
	obj := &d.object
	if obj.stream != nil {
		return d.sendStream(offset, end)
	}
	hasLength := d.Header()["Content-Length"] != nil
	for offset < end {
		available := end
		if obj.flight != nil {
			available, err = obj.flight.Await(ctx, offset)
			if err != nil || available <= offset {
				return err
			}
		}
		var n int64
		length := min(available, end) - offset
		if hasLength {
			n, err = d.SendFile(obj.file, offset, length)
		} else {
			n, err = d.Stream(io.NewSectionReader(obj.file, offset, length))
		}
		offset += n
		d.sent += n
		if err != nil {
			return err
		}
	}
	return nil
}

// sendStream is send for a body that comes straight from upstream, and so cannot seek.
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
