package origin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/httpmsg"
)

const maxRedirects = 5

var (
	errRedirect  = errors.New("redirect not followed")
	defaultPorts = map[string]string{"http": "80", "https": "443"}
)

// HTTP is an origin behind a web server. A user and password in its URL become
// basic authentication, and a query goes with every request.
type HTTP struct {
	base   *url.URL
	header http.Header
	client *http.Client
}

// NewHTTP is New for a caller that needs the methods that only an HTTP origin has.
func NewHTTP(location string, cfg Config) (*HTTP, error) {
	base, err := ParseURL(location)
	if err != nil {
		return nil, err
	}
	if base.Scheme != "http" && base.Scheme != "https" || base.Hostname() == "" {
		return nil, errors.New("the URL must start with http:// or https:// and a host")
	}
	t, err := newTransport(cfg)
	if err != nil {
		return nil, err
	}
	return &HTTP{base: base, header: cfg.Header, client: &http.Client{Transport: t, CheckRedirect: checkRedirect}}, nil
}

// checkRedirect keeps requests, and the secrets in their headers, on the
// configured server.
func checkRedirect(next *http.Request, via []*http.Request) error {
	first := via[0]
	switch {
	case next.Method != first.Method:
		return http.ErrUseLastResponse
	case !SameServer(next.URL, first.URL):
		return fmt.Errorf("%w: it leaves the origin for %s://%s", errRedirect, next.URL.Scheme, next.URL.Host)
	case len(via) > maxRedirects:
		return fmt.Errorf("%w: more than %d in a row", errRedirect, maxRedirects)
	}
	next.Header.Del("Referer") // It would repeat the query.
	return nil
}

// SameServer reports whether two URLs have the same scheme, host and port.
func SameServer(a, b *url.URL) bool {
	port := func(u *url.URL) string { return cmp.Or(u.Port(), defaultPorts[u.Scheme]) }
	return a.Scheme == b.Scheme && strings.EqualFold(a.Hostname(), b.Hostname()) && port(a) == port(b)
}

func (h *HTTP) String() string { return strings.TrimSuffix(Redact(h.base), "/") }

// Close drops idle connections.
func (h *HTTP) Close() error {
	h.client.CloseIdleConnections()
	return nil
}

// Do sends a request for a path, and returns the response whatever its status.
func (h *HTTP) Do(ctx context.Context, method, path string, header http.Header) (*http.Response, error) {
	req, err := h.newRequest(ctx, method, path, mergeHeaders(h.header, header))
	if err != nil {
		return nil, err
	}
	resp, err := h.client.Do(req)
	if err != nil {
		return nil, transportError(ctx, h.String()+path, err)
	}
	return resp, nil
}

func (h *HTTP) newRequest(ctx context.Context, method, path string, header http.Header) (*http.Request, error) {
	clean, err := cleanPath(h, path)
	if err != nil {
		return nil, err
	}
	u := *h.base
	u.Path = strings.TrimSuffix(h.base.Path, "/") + clean
	u.RawPath = strings.TrimSuffix(h.base.EscapedPath(), "/") + Escape(clean)
	req := &http.Request{Method: method, URL: &u, Header: header, Host: header.Get("Host")}
	return req.WithContext(ctx), nil
}

// WithQuery returns the same origin, with more query parameters in every request.
// They take the place of configured ones that have the same names.
func (h *HTTP) WithQuery(query string) *HTTP {
	added, _ := url.ParseQuery(query) // A malformed parameter replaces none.
	base := *h.base
	base.RawQuery = httpmsg.WithoutParameters(h.base.RawQuery, slices.Collect(maps.Keys(added)))
	base.RawQuery = strings.Trim(query+"&"+base.RawQuery, "&")
	return &HTTP{base: &base, header: h.header, client: h.client}
}

// Open implements Origin.
func (h *HTTP) Open(ctx context.Context, path string, req Request) (*Object, error) {
	var redirectedTo *url.URL
	object, err := openRemote(ctx, h.String()+path, req, func(extra http.Header) (http.Header, io.ReadCloser, error) {
		resp, err := h.fetch(ctx, http.MethodGet, path, mergeHeaders(h.header, req.Header, extra))
		if err != nil {
			return nil, nil, err
		}
		if resp.Request.Response != nil {
			redirectedTo = resp.Request.URL
		}
		return resp.Header, resp.Body, nil
	})
	if err == nil {
		object.RedirectedTo = redirectedTo
	}
	return object, err
}

// fetch is Do for a caller that wants only the file. Any other response becomes an error.
func (h *HTTP) fetch(ctx context.Context, method, path string, header http.Header) (*http.Response, error) {
	resp, err := h.Do(ctx, method, path, header)
	if err != nil {
		return nil, err
	}
	switch {
	case resp.StatusCode == http.StatusOK:
		resp.Header.Del("Content-Range") // It means nothing here.
	case resp.StatusCode != http.StatusPartialContent || resp.Header.Get("Content-Range") == "":
		Discard(resp)
		return nil, StatusError(h.String()+path, resp.StatusCode, resp.Header)
	}
	// After a redirect, record where the file really came from, so that a purge of that path
	// covers it too.
	if final := resp.Request; final.Response != nil {
		resp.Header.Set("Content-Location", final.URL.String())
	}
	h.rewriteLocations(resp)
	return resp, nil
}

// Discard closes a response. It reads a short body first, which saves the connection.
func Discard(resp *http.Response) {
	const short = 16 << 10
	if resp.ContentLength <= short {
		_, _ = io.CopyN(io.Discard, resp.Body, short)
	}
	_ = resp.Body.Close()
}

// Stat implements Origin. It asks for the file itself if the server refuses HEAD or
// leaves out the length. A server that packages on demand may give 0 for the length.
func (h *HTTP) Stat(ctx context.Context, path string) (Info, error) {
	resp, err := h.fetch(ctx, http.MethodHead, path, nil)
	if err == nil {
		_ = resp.Body.Close()
		info, _, err := describe(resp.Header)
		if err == nil && info.Size > 0 && !IsGzipped(resp.Header) {
			return info, nil
		}
	} else if !hasStatus(err, http.StatusBadRequest, http.StatusForbidden, http.StatusMethodNotAllowed, http.StatusNotImplemented) {
		return Info{}, err
	}
	return statByReading(ctx, h, path)
}

// statByReading reads a file to its end if nothing else tells its size, as when it is stored gzipped.
func statByReading(ctx context.Context, o Origin, path string) (Info, error) {
	const limit = 4 << 30 // A few megabytes of gzip can unpack to far more.
	object, err := o.Open(ctx, path, Request{})
	if err != nil {
		return Info{}, err
	}
	defer object.Close()
	if object.Size >= 0 {
		return object.Info, nil
	}
	object.Size, err = io.Copy(io.Discard, io.LimitReader(object, limit))
	if object.Size == limit {
		err = &Error{Kind: Permanent, Location: o.String() + path, Err: errors.New("the file states no size, and is over the limit of 4 GiB for such a file")}
	}
	return object.Info, err
}

// List implements Origin.
func (h *HTTP) List(context.Context, string) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		yield(Entry{}, &Error{Kind: Permanent, Location: h.String(), Err: errors.New("an HTTP origin cannot be listed")})
	}
}

func cleanPath(o Origin, path string) (string, error) {
	clean, err := catalog.CleanPath(path)
	if err != nil {
		return "", &Error{Kind: Permanent, Location: o.String(), Err: err}
	}
	return clean, nil
}

// cleanFolder is cleanPath that takes the root too, which it returns as "".
func cleanFolder(o Origin, folder string) (string, error) {
	if strings.Trim(folder, "/") == "" {
		return "", nil
	}
	return cleanPath(o, folder)
}
