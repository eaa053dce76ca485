package edge

import (
	"context"
	"errors"
	"io"
	"net/http"

	"cacheadvisor/internal/appliance/edge/server"
	"cacheadvisor/internal/shared/httpcache"
)

const allowedMethods = "GET, HEAD, OPTIONS"

func (e *Edge) handle(w *server.Response, r *http.Request) {
	switch {
	case r.Method == http.MethodOptions:
		e.preflight(w, r)
	case r.Method != http.MethodGet && r.Method != http.MethodHead:
		w.Header().Set("Allow", allowedMethods)
		e.refuse(w, r, errMethod)
	case r.URL.Path == "/healthz", r.URL.Path == "/readyz" && e.serving.Load():
		allowAnySite(w.Header(), r)
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		_, _ = io.WriteString(w, "ok\n") // A prober that has left needs no answer.
	case r.URL.Path == "/metrics" && e.config.Metrics != nil:
		e.config.Metrics.ServeHTTP(w, r)
	case !e.serving.Load():
		e.refuse(w, r, errCatchingUp)
	default:
		err := e.serveFile(w, r)
		if errors.Is(err, errShed) && r.Header[peerHeader] != nil {
			// A peer takes 503 as a reason to try elsewhere, which would undo the shedding.
			err = &refusal{http.StatusTooManyRequests, errShed.text}
		}
		if err != nil {
			e.refuse(w, r, err)
		}
	}
}

// serveFile returns an error only if it has sent nothing.
func (e *Edge) serveFile(w *server.Response, r *http.Request) (err error) {
	d, _ := deliveryPool.Get().(*delivery)
	d.Response = w
	defer d.recycle()
	d.request, err = e.parse(r)
	if err != nil {
		return err
	}
	d.object, err = e.find(r.Context(), &d.request)
	if err != nil {
		return err
	}
	if d.object.location != "" {
		e.redirect(r, d)
		return nil
	}
	return e.deliver(r, d)
}

// find returns the response to a request. The caller closes it.
func (e *Edge) find(ctx context.Context, q *request) (object, error) {
	o, held := e.findHeld(q)
	switch {
	case held && o.Fresh(q.now):
		e.noteRequest(q, &o.Item)
		return o, nil
	case held && o.UsableWhileRevalidating(q.now):
		e.noteRequest(q, &o.Item)
		if j, err := e.plan(*q); err == nil {
			e.startUnattended(j)
		}
		return o, nil
	}
	o.close()
	if q.event != nil && q.asked == byViewer && e.config.Refiller != nil && !httpcache.OnlyIfCached(q.header) {
		return e.refill(ctx, *q)
	}
	return e.miss(ctx, *q)
}

// fetchOwn is find for the appliance's own needs, which no refiller holds up.
func (e *Edge) fetchOwn(ctx context.Context, q request) (object, error) {
	o, held := e.findHeld(&q)
	if held && o.Fresh(q.now) {
		return o, nil
	}
	o.close()
	return e.miss(ctx, q)
}

// findHeld looks on the appliance's own disk, where a copy may have expired. It
// passes over a purged file, because the catalogue may have a newer version of it.
func (e *Edge) findHeld(q *request) (o object, held bool) {
	if q.event != nil && isManifest(q.path) && !q.isBlockingReload() {
		return object{}, false
	}
	if file, err := e.config.Store.OpenShared(q.path); err == nil {
		o = plannedObject(file)
		o.cacheStatus = e.plannedHit
	} else {
		o = e.findCopy(*q)
	}
	if o.file == nil || e.purges.Load().check(&o.Item, q.now) != nil {
		o.close()
		return object{}, false
	}
	return o, true
}

// findCopy returns an object with no file if there is no copy.
func (e *Edge) findCopy(q request) object {
	item, file := e.copies.get(q.path, e.selector(&q), q.now)
	switch {
	case file == nil:
		return object{}
	case item.LiveEvent != "":
		return object{Item: item, file: file, result: liveHit, cacheStatus: e.plannedHit + "; detail=live"}
	default:
		return object{Item: item, file: file, result: unplannedHit, cacheStatus: e.plannedHit + "; detail=unplanned"}
	}
}

// refusedDetail ends the Cache-Status of an appliance's own refusals, and sets them apart from the origin's.
const refusedDetail = "; detail=refused"

// refusal is an error with the response that it calls for.
type refusal struct {
	status int
	text   string
}

func (r *refusal) Error() string { return r.text }

var (
	errBadPath     = &refusal{http.StatusBadRequest, "the path is not valid"}
	errBadClaim    = &refusal{http.StatusForbidden, "the peer's signature is not valid"}
	errNotFound    = &refusal{http.StatusNotFound, "no such file"}
	errMethod      = &refusal{http.StatusMethodNotAllowed, "files can only be read"}
	errPurged      = &refusal{http.StatusGone, "this file has been purged"}
	errGone        = &refusal{http.StatusGone, "this file is gone"}
	errPathTooLong = &refusal{http.StatusRequestURITooLong, "the path is too long"}
	errMisdirected = &refusal{http.StatusMisdirectedRequest, "this appliance does not fetch that for others"}
	errShed        = &refusal{http.StatusServiceUnavailable, "rewinding is paused to protect the live edge"}
	errBadGateway  = &refusal{http.StatusBadGateway, "the file could not be fetched"}
	errCatchingUp  = &refusal{http.StatusServiceUnavailable, "this appliance is catching up with the advisor"}
	errBehind      = &refusal{http.StatusServiceUnavailable, "this appliance is behind on a purge of that file"}
	errBusy        = &refusal{http.StatusServiceUnavailable, "too many fetches are under way"}
	errNoCatalog   = &refusal{http.StatusServiceUnavailable, "the catalogue cannot be reached"}
	errCannotTell  = &refusal{http.StatusServiceUnavailable, "a title has been purged, and this appliance cannot yet tell whether the file belongs to it"}
	errNotCached   = &refusal{http.StatusGatewayTimeout, "the file is not cached"}
)

// refuse never repeats the cause of a failed fetch, which names the origin.
func (e *Edge) refuse(w *server.Response, r *http.Request, err error) {
	refused, ok := errors.AsType[*refusal](err)
	if !ok {
		refused = errBadGateway
	}
	e.metrics.refused(refused.status)
	h := w.Header()
	allowAnySite(h, r)
	h.Set("Cache-Control", "no-store")
	h.Set("Cache-Status", e.name+refusedDetail)
	if refused.status == http.StatusServiceUnavailable {
		h.Set("Retry-After", "1")
	}
	http.Error(w, refused.text, refused.status)
}
