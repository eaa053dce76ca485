package origin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"time"

	"cacheadvisor/internal/shared/secure"
)

// Transport sends requests exactly as they are given, and gives up on a server that falls silent.
type Transport interface {
	http.RoundTripper
	CloseIdleConnections()
}

// NewTransport is for a caller that builds its own requests. It takes the certificate
// authorities and the time-out from cfg, and leaves cfg.Header to the caller.
func NewTransport(cfg Config) (Transport, error) { return newTransport(cfg) }

// transport times each wait for the server. A deadline on the whole request would not do,
// because a large file at a low rate takes hours.
type transport struct {
	*http.Transport
	stall time.Duration
}

func newTransport(cfg Config) (*transport, error) {
	tlsConfig, err := secure.ClientTLS(cfg.CAFile)
	if err != nil {
		return nil, err
	}
	return &transport{
		Transport: &http.Transport{
			Proxy:               http.ProxyFromEnvironment,
			TLSClientConfig:     tlsConfig,
			ForceAttemptHTTP2:   true,
			HTTP2:               &http.HTTP2Config{SendPingTimeout: defaultStallTimeout},
			DisableCompression:  true, // Sizes, offsets and checksums are of the stored bytes.
			MaxIdleConnsPerHost: 256,
			IdleConnTimeout:     90 * time.Second,
		},
		stall: cmp.Or(max(cfg.StallTimeout, 0), defaultStallTimeout),
	}, nil
}

func (t *transport) RoundTrip(req *http.Request) (*http.Response, error) {
	ctx, cancel := context.WithCancelCause(req.Context())
	body := &watchedBody{ctx: ctx, cancel: cancel, stall: t.stall}
	body.timer = time.AfterFunc(t.stall, func() { cancel(fmt.Errorf("no byte arrived for %v", t.stall)) })
	resp, err := t.Transport.RoundTrip(req.WithContext(ctx))
	body.timer.Stop()
	if err != nil {
		err = cmp.Or(context.Cause(ctx), err)
		cancel(nil)
		return nil, err
	}
	dropAWSChunked(resp.Header)
	body.body = resp.Body
	resp.Body = body
	return resp, nil
}

// watchedBody runs the timer only during a read, so that a reader who is being
// rate-limited is not taken for a stalled server.
type watchedBody struct {
	body   io.ReadCloser
	ctx    context.Context
	cancel context.CancelCauseFunc
	timer  *time.Timer
	stall  time.Duration
}

func (b *watchedBody) Read(p []byte) (int, error) {
	b.timer.Reset(b.stall)
	n, err := b.body.Read(p)
	b.timer.Stop()
	if err != nil && !errors.Is(err, io.EOF) {
		err = cmp.Or(context.Cause(b.ctx), err)
	}
	return n, err
}

func (b *watchedBody) Close() error {
	defer b.cancel(nil)
	return b.body.Close()
}

// mergeHeaders returns a new header in which later ones override earlier ones. Its
// User-Agent is UserAgent unless one of them has another.
func mergeHeaders(headers ...http.Header) http.Header {
	merged := http.Header{"User-Agent": {UserAgent}}
	for _, h := range headers {
		maps.Copy(merged, h)
	}
	return merged
}
