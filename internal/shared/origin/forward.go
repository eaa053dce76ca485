package origin

import (
	"cmp"
	"context"
	"errors"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"cacheadvisor/internal/shared/httpmsg"
)

// Forwarded is a viewer's request on its way upstream.
type Forwarded struct {
	Method string // GET if empty; only an HTTP origin takes another
	Path   string
	Query  string
	Header http.Header
}

// Reply is upstream's answer to a forwarded request. The caller closes its body.
type Reply struct {
	Status int
	Header http.Header
	Body   io.ReadCloser
	Length int64 // of the body; -1 if unknown
}

func emptyReply(status int, header http.Header) *Reply {
	return &Reply{Status: status, Header: header, Body: http.NoBody}
}

// Forward implements Origin. The configured header and query override the viewer's.
func (h *HTTP) Forward(ctx context.Context, f Forwarded) (*Reply, error) {
	req, err := h.newRequest(ctx, cmp.Or(f.Method, http.MethodGet), f.Path, mergeHeaders(f.Header, h.header))
	if err != nil {
		return nil, err
	}
	if query := h.withoutOwnParameters(f.Query); query != "" {
		req.URL.RawQuery = strings.TrimPrefix(h.base.RawQuery+"&"+query, "&")
	}
	if user := h.base.User; user != nil && h.header["Authorization"] == nil {
		password, _ := user.Password()
		req.SetBasicAuth(user.Username(), password)
	}
	// The client would follow redirects, which the viewer has to see.
	resp, err := h.client.Transport.RoundTrip(req)
	if err != nil {
		return nil, transportError(ctx, h.String()+f.Path, err)
	}
	h.rewriteLocations(resp)
	if h.base.RawQuery != "" && resp.StatusCode >= http.StatusMultipleChoices {
		Discard(resp) // An error page may quote the URL, with the secret in its query.
		resp.Header.Del("Content-Encoding")
		return emptyReply(resp.StatusCode, resp.Header), nil
	}
	body := &checkedBody{ReadCloser: resp.Body, ctx: ctx, location: h.String() + f.Path, size: resp.ContentLength}
	return &Reply{Status: resp.StatusCode, Header: resp.Header, Body: body, Length: resp.ContentLength}, nil
}

// Overrides reports whether the origin's configuration replaces a viewer's header field.
func (h *HTTP) Overrides(name string) bool {
	return h.header[name] != nil || name == "Authorization" && h.base.User != nil
}

// withoutOwnParameters removes from a query the parameters that the origin's URL sets,
// which may be secrets.
func (h *HTTP) withoutOwnParameters(query string) string {
	if h.base.RawQuery == "" {
		return query
	}
	return httpmsg.WithoutParameters(query, slices.Collect(maps.Keys(h.base.Query())))
}

func (h *HTTP) rewriteLocations(resp *http.Response) {
	for _, name := range []string{"Location", "Content-Location"} {
		if target := resp.Header.Get(name); target != "" {
			resp.Header.Set(name, h.forViewer(resp.Request, target))
		}
	}
}

// forViewer rewrites a URL from a response. One that leads to the origin's own
// files becomes a path on the appliance, so the viewer comes back and purges apply.
func (h *HTTP) forViewer(req *http.Request, location string) string {
	written, err := url.Parse(location)
	if err != nil {
		return ""
	}
	target := req.URL.ResolveReference(written)
	target.User = nil
	target.RawQuery = h.withoutOwnParameters(target.RawQuery)
	rest, below := strings.CutPrefix(target.EscapedPath(), strings.TrimSuffix(h.base.EscapedPath(), "/")+"/")
	// If the Host field is overridden, the origin calls itself by that name.
	hasOverriddenHost := req.Host != "" && target.Scheme == h.base.Scheme && strings.EqualFold(target.Host, req.Host)
	sameServer := SameServer(target, h.base) || hasOverriddenHost
	if !sameServer || !below {
		return target.String()
	}
	// Two leading slashes would name a host.
	local := "/" + strings.TrimLeft(rest, "/")
	if target.RawQuery != "" {
		local += "?" + target.RawQuery
	}
	return local
}

// Forward implements Origin. A query would be taken for a command to the
// service, so nothing is passed on but a range and conditions.
func (b *bucket) Forward(ctx context.Context, f Forwarded) (*Reply, error) {
	clean, err := cleanPath(b, f.Path)
	if err != nil {
		return nil, err
	}
	passed := http.Header{}
	for _, name := range []string{"Range", "If-None-Match", "If-Modified-Since"} {
		if values := f.Header[name]; values != nil {
			passed[name] = values
		}
	}
	reply := &Reply{Status: http.StatusOK, Length: -1}
	err = b.call(ctx, f.Path, func(ctx context.Context) (err error) {
		reply.Body, _, reply.Header, err = b.client.GetObject(ctx, b.name, b.key(clean), b.options(passed))
		return err
	})
	if err != nil {
		return replyFor(err)
	}
	if reply.Header["Content-Range"] != nil {
		reply.Status = http.StatusPartialContent
	}
	if length, err := strconv.ParseInt(reply.Header.Get("Content-Length"), 10, 64); err == nil {
		reply.Length = length
	}
	reply.Body = &checkedBody{ReadCloser: reply.Body, ctx: ctx, location: b.String() + f.Path, size: reply.Length}
	return reply, nil
}

// replyFor turns the errors that concern the viewer into replies. The others,
// such as a bucket's refusal of the appliance's credentials, stay errors.
func replyFor(err error) (*Reply, error) {
	failure, ok := errors.AsType[*Error](err)
	switch {
	case !ok:
		return nil, err
	case failure.Kind == NotFound:
		return emptyReply(http.StatusNotFound, http.Header{}), nil
	case failure.Kind == Throttled:
		seconds := max(int(failure.RetryAfter.Seconds()), 1)
		return emptyReply(http.StatusServiceUnavailable, http.Header{"Retry-After": {strconv.Itoa(seconds)}}), nil
	case failure.Status == http.StatusNotModified, failure.Status == http.StatusRequestedRangeNotSatisfiable:
		return emptyReply(failure.Status, http.Header{}), nil
	default:
		return nil, err
	}
}

// Forward implements Origin, as a web server would for the folder.
func (f folder) Forward(ctx context.Context, req Forwarded) (*Reply, error) {
	info, err := f.Stat(ctx, req.Path)
	if err != nil {
		return replyFor(err)
	}
	asked, ranged := httpmsg.ParseRange(req.Header.Get("Range"))
	span, satisfiable := asked.Within(info.Size)
	object, err := f.Open(ctx, req.Path, Request{Offset: span.First, Version: info.Version})
	if err != nil {
		return replyFor(err)
	}
	header := http.Header{"Etag": {object.Version}, "Last-Modified": {object.LastModified.UTC().Format(http.TimeFormat)}}
	reply := &Reply{Status: http.StatusOK, Header: header, Body: object, Length: object.Size}
	if status := httpmsg.Precondition(req.Header, header); status != 0 {
		return emptyReply(status, header), object.Close()
	}
	if ranged && satisfiable && object.Version == info.Version {
		header.Set("Content-Range", span.ContentRange(object.Size))
		reply.Status = http.StatusPartialContent
		reply.Length = span.Length()
		reply.Body = readCloser{Reader: io.LimitReader(object, span.Length()), Closer: object}
	}
	return reply, nil
}

type readCloser struct {
	io.Reader
	io.Closer
}
