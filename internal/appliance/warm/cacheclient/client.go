// Package cacheclient speaks to an HTTP cache that someone else runs: it requests
// a file, looks for one, purges one, and finds out what the cache's key is made
// of. It knows no cache by name. All that it needs is a status header, a PURGE
// method and, if possible, "Cache-Control: only-if-cached".
package cacheclient

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/url"
	"strings"
	"time"

	"cacheadvisor/internal/shared/origin"
	"cacheadvisor/internal/shared/retry"
)

// StampHeader is added by the filler to all that it hands to the cache. On a hit
// it shows whether the filler knows of that copy.
const StampHeader = "X-Cacheadvisor-Stamp"

// StoreDelay lets a cache finish writing a file whose last byte it has sent.
const StoreDelay = 20 * time.Millisecond

// removeAttempts is how often Remove purges a copy that stays.
const removeAttempts = 3

// Config says how to reach a cache.
type Config struct {
	// URL includes any path that viewers put before catalogue paths.
	URL          string
	Connection   origin.Config // the header, authorities and time-out
	StatusHeader string        // empty to try the usual ones
	PurgeMethod  string        // empty for PURGE
}

// Key is the request that reaches one copy in a cache. A file can have many copies:
// under each host, under each query, and for each slice.
type Key struct {
	Host   string // empty for the host of the cache's URL
	Target string // the path and query as they are sent, below the cache's URL
	Range  string // a Range header, if the cache keeps slices
}

// PlainKey is the key under which a player's request for a catalogue path is kept.
func PlainKey(host, path string) Key { return Key{Host: host, Target: origin.Escape(path)} }

// Client is safe for concurrent use.
type Client struct {
	base         *url.URL
	header       http.Header
	transport    origin.Transport
	statusHeader string
	purgeMethod  string
}

// New sends no request.
func New(config Config) (*Client, error) {
	base, err := ParseServerURL(config.URL)
	if err != nil {
		return nil, err
	}
	transport, err := origin.NewTransport(config.Connection)
	if err != nil {
		return nil, err
	}
	header := http.Header{"User-Agent": {origin.UserAgent}}
	maps.Copy(header, config.Connection.Header)
	return &Client{
		base:         base,
		header:       header,
		transport:    transport,
		statusHeader: config.StatusHeader,
		purgeMethod:  cmp.Or(strings.ToUpper(config.PurgeMethod), "PURGE"),
	}, nil
}

// ParseServerURL reads the URL of a web server, and drops a slash at its end.
func ParseServerURL(location string) (*url.URL, error) {
	u, err := origin.ParseURL(location)
	if err != nil {
		return nil, err
	}
	if u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" {
		return nil, errors.New("the URL must start with http:// or https:// and a host")
	}
	u.Path = strings.TrimSuffix(u.Path, "/")
	u.RawPath = strings.TrimSuffix(u.RawPath, "/")
	return u, nil
}

// SetTarget points a request at a target below a server's URL. The target is sent byte for
// byte, because Varnish keeps /%61 and /a as two files. A user in the URL becomes basic
// authentication, and the URL's query goes with every request.
func SetTarget(req *http.Request, server *url.URL, target string) {
	path, query, _ := strings.Cut(target, "?")
	path = server.EscapedPath() + path
	if server.RawQuery != "" {
		query = strings.TrimSuffix(server.RawQuery+"&"+query, "&")
	}
	req.URL = &url.URL{Scheme: server.Scheme, Host: server.Host, RawPath: path, RawQuery: query}
	req.URL.ForceQuery = strings.HasSuffix(target, "?")
	req.URL.Path, _ = url.PathUnescape(path) // If this fails, so does the comparison below.
	// net/url would encode this path anew, unless it is given as Opaque.
	if req.URL.EscapedPath() != path {
		req.URL.Opaque = path
	}
	if strings.HasPrefix(req.URL.Opaque, "//") { // It would be taken for a host.
		req.URL.Opaque = "//" + cmp.Or(req.Host, server.Host) + path
	}
	if server.User != nil {
		password, _ := server.User.Password()
		req.SetBasicAuth(server.User.Username(), password)
	}
}

// Close drops idle connections.
func (c *Client) Close() { c.transport.CloseIdleConnections() }

// BasePath is the path that viewers put before catalogue paths, or nothing.
func (c *Client) BasePath() string { return c.base.Path }

// location names a copy in errors. It leaves out the query, which may hold a viewer's token.
func (c *Client) location(key Key) string {
	path, _, _ := strings.Cut(key.Target, "?")
	return origin.Redact(c.base) + path
}

// PermanentError returns an error about a copy that is not worth retrying.
func (c *Client) PermanentError(key Key, err error) error {
	return &origin.Error{Kind: origin.Permanent, Location: c.location(key), Err: err}
}

// Do sends a request, and returns the response whatever its status. extra may be nil.
func (c *Client) Do(ctx context.Context, method string, key Key, extra http.Header) (*http.Response, error) {
	header := c.header.Clone()
	maps.Copy(header, extra)
	if key.Range != "" {
		header.Set("Range", key.Range)
	}
	req := &http.Request{Method: method, Header: header, Host: cmp.Or(key.Host, header.Get("Host"))}
	SetTarget(req, c.base, key.Target)
	resp, err := c.transport.RoundTrip(req.WithContext(ctx))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", c.location(key), err)
	}
	return resp, nil
}

// Get requests a file as a viewer would. Any answer but the file is an *origin.Error.
func (c *Client) Get(ctx context.Context, key Key, extra http.Header) (*http.Response, Status, error) {
	resp, err := c.Do(ctx, http.MethodGet, key, extra)
	if err != nil {
		return nil, "", err
	}
	if !hasContent(resp) {
		origin.Discard(resp)
		return nil, "", origin.StatusError(c.location(key), resp.StatusCode, resp.Header)
	}
	status, err := ReadStatus(resp.Header, c.statusHeader)
	if err != nil {
		_ = resp.Body.Close()
		return nil, "", c.PermanentError(key, err)
	}
	return resp, status, nil
}

// Download requests a file and reads it to its end, so that the cache can keep it.
func (c *Client) Download(ctx context.Context, key Key, extra http.Header) error {
	resp, _, err := c.Get(ctx, key, extra)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	_, err = io.Copy(io.Discard, resp.Body)
	return err
}

// HasStatus reports whether a response says what the cache did.
func (c *Client) HasStatus(resp *http.Response) bool {
	_, err := ReadStatus(resp.Header, c.statusHeader)
	return err == nil
}

func isSuccess(status int) bool  { return status/100 == 2 }
func isRedirect(status int) bool { return status/100 == 3 }

func hasContent(resp *http.Response) bool {
	return resp.StatusCode == http.StatusOK || resp.StatusCode == http.StatusPartialContent
}

// ProbeResult is the outcome of a probe.
type ProbeResult struct {
	Status Status
	// Fetched means that the cache ignored only-if-cached and went to the origin,
	// so the probe itself may have put the file into it.
	Fetched bool
	Stamp   string // see StampHeader
}

// Held reports whether the cache has bytes that it could serve, fresh or not.
func (f ProbeResult) Held() bool { return f.Status == Hit || f.Status == Stale }

// Probe asks whether the cache holds a copy, without making it fetch one if the cache obeys
// only-if-cached.
func (c *Client) Probe(ctx context.Context, key Key) (ProbeResult, error) {
	return c.probe(ctx, key, nil)
}

func (c *Client) probe(ctx context.Context, key Key, extra http.Header) (ProbeResult, error) {
	header := http.Header{"Cache-Control": {"only-if-cached"}}
	maps.Copy(header, extra)
	resp, err := c.Do(ctx, http.MethodHead, key, header)
	if err != nil {
		return ProbeResult{}, err
	}
	origin.Discard(resp)
	status, statusErr := ReadStatus(resp.Header, c.statusHeader)
	found := ProbeResult{Status: status, Stamp: resp.Header.Get(StampHeader)}
	refusal := origin.StatusError(c.location(key), resp.StatusCode, resp.Header)
	code := resp.StatusCode
	switch {
	case hasContent(resp) && statusErr != nil:
		return ProbeResult{}, c.PermanentError(key, statusErr)
	case statusErr != nil:
		// With no status header, the answer may come from something in front of the cache.
		return ProbeResult{}, fmt.Errorf("%w; %w", refusal, statusErr)
	case hasContent(resp):
		found.Fetched = !found.Held()
	case code == http.StatusRequestedRangeNotSatisfiable, isRedirect(code):
		// The status header tells whether the cache holds the file, or the redirect.
	case code < http.StatusForbidden, code == http.StatusTooManyRequests:
		return ProbeResult{}, refusal
	case found.Held():
		found.Status = Miss // What it holds is an error page, or a purge's tombstone.
	}
	return found, nil
}

// RequestPurge asks the cache to remove a copy. Success proves nothing: stock
// nginx passes the request to the origin, which may well answer 200.
func (c *Client) RequestPurge(ctx context.Context, key Key) error {
	resp, err := c.Do(ctx, c.purgeMethod, key, nil)
	if err != nil {
		return err
	}
	origin.Discard(resp)
	// Traffic Server and nginx's purge modules answer 404 or 412 for what they do not hold.
	code := resp.StatusCode
	if isSuccess(code) || code == http.StatusNotFound || code == http.StatusPreconditionFailed {
		return nil
	}
	return fmt.Errorf("the cache refuses %s; allow it from the filler's address: %w",
		c.purgeMethod, origin.StatusError(c.location(key), code, resp.Header))
}

// RequestFolderPurge asks the cache to remove all below a folder, whose path ends
// in a slash. Only some caches can, such as Varnish with a ban.
func (c *Client) RequestFolderPurge(ctx context.Context, host, folder string) error {
	return c.RequestPurge(ctx, PlainKey(host, folder+"*"))
}

// ExpectGone returns nil only if the cache says that it lacks the copy.
func (c *Client) ExpectGone(ctx context.Context, key Key) error {
	found, err := c.Probe(ctx, key)
	switch {
	case err != nil:
		return err
	case found.Status == Bypassed:
		return c.PermanentError(key, errors.New("the cache does not look the filler's requests up, so a purge cannot be verified"))
	case found.Held():
		return c.PermanentError(key, fmt.Errorf("still cached after %s: make the cache remove a file on that method", c.purgeMethod))
	default:
		return nil
	}
}

// Remove purges a copy, and returns nil only if it has seen that it is gone. It
// tries a few times, because Traffic Server cannot purge what it is still writing.
func (c *Client) Remove(ctx context.Context, key Key) error {
	for attempt := 1; ; attempt++ {
		if err := c.RequestPurge(ctx, key); err != nil {
			return err
		}
		err := c.ExpectGone(ctx, key)
		if err == nil || attempt == removeAttempts || !retry.Sleep(ctx, StoreDelay) {
			return err
		}
	}
}
