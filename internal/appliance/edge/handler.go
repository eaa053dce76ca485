package edge

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strings"
	"time"

	"cacheadvisor/internal/appliance/edge/server"
	"cacheadvisor/internal/appliance/live"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/signedurl"
)

const allowedMethods = "GET, HEAD, OPTIONS"

// Header values that every response shares, so none may be changed in place.
var (
	anything      = []string{"*"}
	exposedFields = []string{"Age, Cache-Status, Content-Range, Date, ETag"}
)

// request is what a client wants, once it is known to be allowed.
type request struct {
	path       string
	signature  string // the URL's signed prefix, which a redirect must keep
	now        time.Time
	asked      peerRole
	onlyCached bool
	partial    bool // wants less than the whole body
	// mayRedirect is unset for a manifest, whose relative URLs would take the
	// player to the shield for good, and for a fetch on the appliance's own behalf.
	mayRedirect bool
	event       *protocol.LiveEvent // nil unless the path is live
}

func (e *Edge) handle(w *server.Response, r *http.Request) {
	h := w.Header()
	h["Access-Control-Allow-Origin"] = anything
	if r.Header["Origin"] != nil {
		h["Access-Control-Expose-Headers"] = exposedFields
	}
	switch {
	case r.Method == http.MethodOptions:
		h.Set("Allow", allowedMethods)
		h.Set("Access-Control-Allow-Methods", allowedMethods)
		h.Set("Access-Control-Allow-Headers", "*, Authorization")
		h.Set("Access-Control-Max-Age", "86400")
		w.WriteHeader(http.StatusNoContent)
	case r.Method != http.MethodGet && r.Method != http.MethodHead:
		h.Set("Allow", allowedMethods)
		e.refuse(w, errMethod)
	case r.URL.Path == "/healthz", r.URL.Path == "/readyz" && e.serving.Load():
		_, _ = io.WriteString(w, "ok\n") // A prober that has left needs no answer.
	case r.URL.Path == "/metrics" && e.config.Metrics != nil:
		e.config.Metrics.ServeHTTP(w, r)
	case !e.serving.Load():
		e.refuse(w, errCatchingUp)
	default:
		err := e.serveFile(w, r)
		if errors.Is(err, errShed) && r.Header[peerHeader] != nil {
			// A peer takes 503 as a reason to try elsewhere, which would undo the shedding.
			err = &refusal{http.StatusTooManyRequests, errShed.text}
		}
		if err != nil {
			e.refuse(w, err)
		}
	}
}

// serveFile returns an error only if it has sent nothing.
func (e *Edge) serveFile(w *server.Response, r *http.Request) error {
	q, err := e.parse(r)
	if err != nil {
		return err
	}
	o, err := e.find(r.Context(), q)
	if err != nil {
		return err
	}
	defer o.close()
	if o.location != "" {
		e.redirect(w, r, q, &o)
		return nil
	}
	return e.deliver(w, r, q, &o)
}

func (e *Edge) parse(r *http.Request) (q request, err error) {
	q.now = e.config.Now()
	q.signature, q.path = signedurl.Split(r.URL.Path)
	switch {
	case len(q.path) > catalog.MaxPathBytes:
		return q, errPathTooLong
	case len(q.path) <= 1:
		return q, errNotFound
	}
	if q.path, err = catalog.CleanPath(q.path); err != nil {
		return q, errBadPath
	}
	if claim := r.Header[peerHeader]; claim != nil {
		q.asked, err = e.checkClaim(claim[0], q.path, q.now)
	} else if _, err = e.config.SigningKeys.Verify(q.signature, q.path, q.now); err != nil {
		err = &refusal{status: http.StatusForbidden, text: err.Error()}
	}
	if control := r.Header["Cache-Control"]; control != nil {
		q.onlyCached = strings.Contains(control[0], "only-if-cached")
	}
	ranges := r.Header["Range"]
	q.partial = r.Method == http.MethodHead || ranges != nil && ranges[0] != "bytes=0-"
	q.mayRedirect = q.asked == byViewer && r.Method == http.MethodGet && !isManifest(q.path)
	if e.config.Misses != MissesOff {
		q.event = live.EventOf(e.fleet.Load().LiveEvents, q.path, q.now)
	}
	return q, err
}

func (e *Edge) find(ctx context.Context, q request) (object, error) {
	if o, held := e.findHeld(q); held {
		return o, nil
	}
	if q.event != nil && q.asked == byViewer && e.config.Refiller != nil && !q.onlyCached {
		return e.refill(ctx, q)
	}
	return e.miss(ctx, q)
}

// findHeld looks on the appliance's own disk. It passes over a purged file,
// because the catalogue may have a newer version of it.
func (e *Edge) findHeld(q request) (object, bool) {
	if q.event != nil && isManifest(q.path) {
		return object{}, false
	}
	o := object{result: plannedHit, cacheStatus: e.plannedHit}
	if file, info, err := e.config.Store.OpenFile(q.path); err == nil {
		o.file, o.Item = file, plannedItem(info)
	} else if o.Item, o.file = e.copies.get(q.path, q.now); o.file == nil {
		return object{}, false
	} else if o.LiveEvent != "" {
		o.result, o.cacheStatus = liveHit, e.plannedHit+"; detail=live"
	} else {
		o.result, o.cacheStatus = unplannedHit, e.plannedHit+"; detail=unplanned"
	}
	if e.purges.Load().forbids(&o.Item, q.now) {
		o.close()
		return object{}, false
	}
	return o, true
}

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
	errNotCached   = &refusal{http.StatusGatewayTimeout, "the file is not cached"}
)

// refuse never repeats the cause of a failed fetch, which names the origin.
func (e *Edge) refuse(w *server.Response, err error) {
	r, ok := errors.AsType[*refusal](err)
	if !ok {
		r = errBadGateway
	}
	e.metrics.refused(r.status)
	h := w.Header()
	h.Set("Cache-Control", "no-store")
	h.Set("Cache-Status", e.name+"; detail=refused")
	if r.status == http.StatusServiceUnavailable {
		h.Set("Retry-After", "1")
	}
	http.Error(w, r.text, r.status)
}
