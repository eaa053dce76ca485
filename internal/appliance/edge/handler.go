package edge

import (
	"context"
	"errors"
	"io"
	"net/http"

	"cacheadvisor/internal/appliance/edge/server"
	"cacheadvisor/internal/appliance/httpcache"
)

const allowedMethods = "GET, HEAD, OPTIONS"

// handle is where every request starts.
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
			err = &refusal{status: http.StatusTooManyRequests, text: errShed.text}
		}
		if err != nil {
			e.refuse(w, r, err)
		}
	}
}

// serveFile answers a request for a file. It returns an error only if it has sent nothing.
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

// find returns the response to a request, from the disk or from upstream. The caller closes
// it.
func (e *Edge) find(ctx context.Context, req *request) (object, error) {
	obj, found := e.findOnDisk(req)
	switch {
	case found && obj.Fresh(req.now):
		e.noteRequest(req, &obj.Item)
		return obj, nil
	case found && obj.UsableWhileRevalidating(req.now):
		e.noteRequest(req, &obj.Item)
		if j, err := e.newJob(*req); err == nil {
			e.startInBackground(j)
		}
		return obj, nil
	}
	obj.close()
	if req.event != nil && req.role == byViewer && e.config.Refiller != nil && !httpcache.OnlyIfCached(req.header) {
		return e.refill(ctx, *req)
	}
	return e.miss(ctx, *req)
}

// findForSelf is find for the appliance's own requests: a shield's fills, and the
// refiller's fetches. They bypass the refiller, and never get a stale copy while it is
// revalidated.
func (e *Edge) findForSelf(ctx context.Context, req request) (object, error) {
	obj, found := e.findOnDisk(&req)
	if found && obj.Fresh(req.now) {
		return obj, nil
	}
	obj.close()
	return e.miss(ctx, req)
}

// findOnDisk looks in the store and then among the copies. A copy that it returns may have
// expired. It treats a purged file as absent rather than refusing the request, because the
// catalogue may list a newer version that can be fetched.
func (e *Edge) findOnDisk(req *request) (obj object, found bool) {
	if req.event != nil && isManifest(req.path) && !req.isBlockingReload() {
		return object{}, false // A live playlist may have changed at any moment.
	}
	if file, err := e.config.Store.OpenShared(req.path); err == nil {
		obj = plannedObject(file)
		obj.cacheStatus = e.hitStatus
	} else {
		obj = e.findCopy(*req)
	}
	if obj.file == nil || e.purges.Load().check(&obj.Item, req.now) != nil {
		obj.close()
		return object{}, false
	}
	return obj, true
}

// findCopy returns an object with no file if there is no copy.
func (e *Edge) findCopy(req request) object {
	item, file := e.copies.get(req.path, e.selector(&req), req.now)
	switch {
	case file == nil:
		return object{}
	case item.LiveEvent != "":
		return object{Item: item, file: file, result: liveHit, cacheStatus: e.hitStatus + "; detail=live"}
	default:
		return object{Item: item, file: file, result: unplannedHit, cacheStatus: e.hitStatus + "; detail=unplanned"}
	}
}

// refusedDetail ends the Cache-Status of an appliance's own refusals, and sets them apart from the origin's.
const refusedDetail = "; detail=refused"

// refusal is an error that carries the status and the text to send to the client.
type refusal struct {
	status int
	text   string
}

func (r *refusal) Error() string { return r.text }

var (
	errBadPath     = &refusal{status: http.StatusBadRequest, text: "the path is not valid"}
	errBadClaim    = &refusal{status: http.StatusForbidden, text: "the peer's signature is not valid"}
	errNotFound    = &refusal{status: http.StatusNotFound, text: "no such file"}
	errMethod      = &refusal{status: http.StatusMethodNotAllowed, text: "files can only be read"}
	errPurged      = &refusal{status: http.StatusGone, text: "this file has been purged"}
	errGone        = &refusal{status: http.StatusGone, text: "this file is gone"}
	errPathTooLong = &refusal{status: http.StatusRequestURITooLong, text: "the path is too long"}
	errMisdirected = &refusal{status: http.StatusMisdirectedRequest, text: "this appliance does not fetch that for others"}
	errShed        = &refusal{status: http.StatusServiceUnavailable, text: "rewinding is paused to protect the live edge"}
	errBadGateway  = &refusal{status: http.StatusBadGateway, text: "the file could not be fetched"}
	errCatchingUp  = &refusal{status: http.StatusServiceUnavailable, text: "this appliance is catching up with the advisor"}
	errBehind      = &refusal{status: http.StatusServiceUnavailable, text: "this appliance is behind on a purge of that file"}
	errBusy        = &refusal{status: http.StatusServiceUnavailable, text: "too many fetches are under way"}
	errNoCatalog   = &refusal{status: http.StatusServiceUnavailable, text: "the catalogue cannot be reached"}
	errCannotTell  = &refusal{status: http.StatusServiceUnavailable, text: "a title has been purged, and this appliance cannot yet tell whether the file belongs to it"}
	errNotCached   = &refusal{status: http.StatusGatewayTimeout, text: "the file is not cached"}
)

// refuse sends an error response. Any error that is not a refusal becomes a plain 502,
// because its text may name the origin.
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
