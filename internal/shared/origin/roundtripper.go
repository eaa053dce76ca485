package origin

import "net/http"

// Transport sends requests exactly as they are given, and gives up on a server that falls silent.
type Transport interface {
	http.RoundTripper
	CloseIdleConnections()
}

// NewTransport is for a caller that builds its own requests. It takes the
// authorities and the time-out from cfg, and leaves cfg.Header to the caller.
func NewTransport(cfg Config) (Transport, error) { return newTransport(cfg) }

// UserAgent marks a filler's own requests, which are not demand.
const UserAgent = defaultUserAgent
