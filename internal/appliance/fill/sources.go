package fill

import (
	"errors"
	"sync"
	"time"

	"cacheadvisor/internal/shared/origin"
)

const (
	// A source that has failed this many times in a row is asked last for a while,
	// so that one that is down does not cost every file a time-out.
	failuresToDemote = 3
	demotion         = 30 * time.Second
)

// sourceHealth is what all streams have learnt about the sources. The zero value is ready.
type sourceHealth struct {
	mu     sync.Mutex
	byName map[string]sourceRecord
}

type sourceRecord struct {
	failures     int
	demotedUntil time.Time
	// throttle is the answer that asked for no requests before quietUntil.
	throttle   origin.Error
	quietUntil time.Time
}

// order returns the indexes of the sources, the demoted ones last.
func (h *sourceHealth) order(sources []origin.Origin) []int {
	h.mu.Lock()
	defer h.mu.Unlock()
	var healthy, demoted []int
	for i, source := range sources {
		if len(h.byName) > 0 && time.Now().Before(h.byName[source.String()].demotedUntil) {
			demoted = append(demoted, i)
		} else {
			healthy = append(healthy, i)
		}
	}
	return append(healthy, demoted...)
}

// throttled returns the source's last error if its Retry-After has not run out, with the
// time that is left. Otherwise it returns nil.
func (h *sourceHealth) throttled(source origin.Origin) error {
	h.mu.Lock()
	defer h.mu.Unlock()
	if len(h.byName) == 0 {
		return nil
	}
	record := h.byName[source.String()]
	record.throttle.RetryAfter = time.Until(record.quietUntil)
	if record.throttle.RetryAfter > 0 {
		return new(record.throttle)
	}
	return nil
}

// observe records the outcome of a request to a source.
func (h *sourceHealth) observe(source origin.Origin, err error) {
	failure, failed := errors.AsType[*origin.Error](err)
	h.mu.Lock()
	defer h.mu.Unlock()
	name := source.String()
	record := h.byName[name]
	switch {
	case failed && failure.RetryAfter > 0 && isRetryable(err):
		record.throttle = *failure
		record.quietUntil = time.Now().Add(failure.RetryAfter)
	case failed && isRetryable(err):
		record.failures++
		if record.failures >= failuresToDemote {
			record.demotedUntil = time.Now().Add(demotion)
		}
	default:
		if !time.Now().Before(record.quietUntil) {
			delete(h.byName, name)
		}
		return
	}
	if h.byName == nil {
		h.byName = map[string]sourceRecord{}
	}
	h.byName[name] = record
}
