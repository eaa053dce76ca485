package origin

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"
)

// Kind says what to do about an error.
type Kind int

// The kinds of error. Temporary and Throttled are worth another attempt.
const (
	Temporary Kind = iota // the network, a stall, a short body, a 5xx
	Throttled             // 429, or 503 with Retry-After or S3's SlowDown
	NotFound              // 404, no such key or file
	Gone                  // 410
	Permanent             // refused or misconfigured
)

// Error is a failure to read from an origin. Its text holds no secret.
type Error struct {
	Kind       Kind
	Location   string        // of the file
	Status     int           // HTTP status; 0 if there was no response
	RetryAfter time.Duration // 0 if the origin named none
	Err        error
}

func (e *Error) Error() string { return e.Location + ": " + e.Err.Error() }
func (e *Error) Unwrap() error { return e.Err }

// KindOf returns the kind of an *Error, and Temporary for any other error.
func KindOf(err error) Kind {
	if e, ok := errors.AsType[*Error](err); ok {
		return e.Kind
	}
	return Temporary
}

// RetryAfter returns how long the origin asked to be left alone, or 0.
func RetryAfter(err error) time.Duration {
	if e, ok := errors.AsType[*Error](err); ok {
		return e.RetryAfter
	}
	return 0
}

// maxRetryAfter keeps one bad Retry-After from stopping a whole night's fill.
const maxRetryAfter = time.Hour

// StatusError classifies a response that is not the one wanted.
func StatusError(location string, status int, header http.Header) *Error {
	e := &Error{
		Kind:       Permanent,
		Location:   location,
		Status:     status,
		RetryAfter: parseRetryAfter(header.Get("Retry-After"), time.Now()),
		Err:        errors.New(strings.TrimSpace(fmt.Sprintf("%d %s", status, http.StatusText(status)))),
	}
	switch {
	case status == http.StatusNotFound:
		e.Kind = NotFound
	case status == http.StatusGone:
		e.Kind = Gone
	case status == http.StatusTooManyRequests, status == http.StatusServiceUnavailable && e.RetryAfter > 0:
		e.Kind = Throttled
	case status == http.StatusRequestTimeout, status == http.StatusTooEarly, status >= 500 && status != http.StatusNotImplemented:
		e.Kind = Temporary
	}
	return e
}

func parseRetryAfter(value string, now time.Time) time.Duration {
	if seconds, err := strconv.ParseUint(value, 10, 32); err == nil {
		return min(time.Duration(seconds)*time.Second, maxRetryAfter)
	}
	if at, err := http.ParseTime(value); err == nil {
		return min(max(at.Sub(now), 0), maxRetryAfter)
	}
	return 0
}

// transportError classifies a failure to get a response or to read its body.
func transportError(ctx context.Context, location string, err error) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if e, ok := errors.AsType[*url.Error](err); ok {
		err = e.Err // The wrapper repeats the URL, with its query.
	}
	kind := Temporary
	_, untrusted := errors.AsType[*tls.CertificateVerificationError](err)
	if untrusted || errors.Is(err, errRedirect) || errors.Is(err, http.ErrSchemeMismatch) {
		kind = Permanent
	}
	return &Error{Kind: kind, Location: location, Err: err}
}
