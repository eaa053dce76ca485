package warm

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"

	"cacheadvisor/internal/shared/origin"
)

// cache speaks to an HTTP cache as the viewers of one host do.
type cache struct {
	server       *origin.HTTP
	host         string // empty for the server's own
	statusHeader string
	purgeMethod  string
}

func (c cache) header() http.Header {
	if c.host == "" {
		return http.Header{}
	}
	return http.Header{"Host": {c.host}}
}

// fail makes an error that another attempt will not mend.
func (c cache) fail(path string, err error) error {
	return &origin.Error{Kind: origin.Permanent, Location: c.server.String() + path, Err: err}
}

// get requests a file as a viewer would.
func (c cache) get(ctx context.Context, path string) (*origin.Object, status, error) {
	object, err := c.server.Open(ctx, path, origin.Request{Header: c.header()})
	if err != nil {
		return nil, "", err
	}
	status, err := readStatus(object.Header, c.statusHeader)
	if err != nil {
		_ = object.Close()
		return nil, "", c.fail(path, err)
	}
	return object, status, nil
}

// finding is the outcome of a probe.
type finding struct {
	status
	// fetched: the cache ignored only-if-cached and went to the origin, so the
	// probe itself may have put the file into it.
	fetched bool
}

// probe asks whether the cache holds a file.
func (c cache) probe(ctx context.Context, path string) (finding, error) {
	header := c.header()
	header.Set("Cache-Control", "only-if-cached")
	resp, err := c.server.Do(ctx, http.MethodHead, path, header)
	if err != nil {
		return finding{}, err
	}
	origin.Discard(resp)
	status, err := readStatus(resp.Header, c.statusHeader)
	switch code := resp.StatusCode; {
	case code == http.StatusOK && err != nil:
		return finding{}, c.fail(path, err)
	case code == http.StatusOK:
		return finding{status: status, fetched: status != hit && status != stale}, nil
	case err != nil:
		// It may be the answer of something in front of the cache.
		return finding{}, fmt.Errorf("%w; %w", origin.StatusError(c.server.String()+path, code, resp.Header), err)
	case code < http.StatusForbidden, code == http.StatusTooManyRequests:
		return finding{}, origin.StatusError(c.server.String()+path, code, resp.Header)
	case status == hit, status == stale:
		return finding{status: miss}, nil // What it holds is an error page, or a purge's tombstone.
	default:
		return finding{status: status}, nil
	}
}

// requestPurge proves nothing: stock nginx passes the request to the origin,
// which may well answer 200.
func (c cache) requestPurge(ctx context.Context, path string) error {
	resp, err := c.server.Do(ctx, c.purgeMethod, path, c.header())
	if err != nil {
		return err
	}
	origin.Discard(resp)
	// nginx's purge modules answer 404 or 412 for what they do not hold.
	if code := resp.StatusCode; code/100 != 2 && code != http.StatusNotFound && code != http.StatusPreconditionFailed {
		return fmt.Errorf("the cache refuses %s: %w", c.purgeMethod, origin.StatusError(c.server.String()+path, code, resp.Header))
	}
	return nil
}

// purge removes a file, and returns nil only if it has seen that it is gone.
func (c cache) purge(ctx context.Context, path string) error {
	if err := c.requestPurge(ctx, path); err != nil {
		return err
	}
	found, err := c.probe(ctx, path)
	if err != nil {
		return err
	}
	if err := c.expectGone(path, found.status); err != nil || !found.fetched {
		return err
	}
	// Looking has brought the file back, and the miss may only mean that it had
	// never been there. So let it arrive, see that a purge removes it, and purge again.
	for round := range 2 {
		status, err := c.download(ctx, path)
		if err == nil && round == 1 {
			err = c.expectGone(path, status)
		}
		if err := errors.Join(err, c.requestPurge(ctx, path)); err != nil {
			return err
		}
	}
	return nil
}

func (c cache) expectGone(path string, s status) error {
	switch s {
	case miss:
		return nil
	case bypassed:
		return c.fail(path, errors.New("the cache passes the filler's requests by, so a purge cannot be verified"))
	default:
		return c.fail(path, fmt.Errorf("still cached after %s: the cache ignores it, or viewers fetched the file again from the origin", c.purgeMethod))
	}
}

func (c cache) download(ctx context.Context, path string) (status, error) {
	object, status, err := c.get(ctx, path)
	if err != nil {
		return "", err
	}
	defer object.Close()
	_, err = io.Copy(io.Discard, object)
	return status, err
}
