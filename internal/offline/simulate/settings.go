package simulate

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"cacheadvisor/internal/offline/trace"
	"cacheadvisor/internal/shared/units"
)

// Capacity is the size of a cache: Bytes or, if that is zero, a Fraction of all
// the distinct bytes in the trace.
type Capacity struct {
	Bytes    int64
	Fraction float64
}

// ParseCapacity reads a size, or a percentage such as 5%.
func ParseCapacity(text string) (Capacity, error) {
	if number, ok := strings.CutSuffix(strings.TrimSpace(text), "%"); ok {
		percent, err := strconv.ParseFloat(number, 64)
		if err != nil || !(percent > 0 && percent <= 100) {
			return Capacity{}, fmt.Errorf("%q is not a percentage above 0 and up to 100", text)
		}
		return Capacity{Fraction: percent / 100}, nil
	}
	bytes, err := units.ParseBytes(text)
	if err == nil && bytes == 0 {
		err = fmt.Errorf("%q leaves no room for anything", text)
	}
	return Capacity{Bytes: bytes}, err
}

func (c Capacity) bytesOf(footprint int64) int64 {
	return c.Bytes + int64(c.Fraction*float64(footprint))
}

// WarmUp is the start of a trace, which is replayed but not counted: a number
// of requests, or a length of time. It can be a command-line flag.
type WarmUp struct {
	Requests int64
	Time     time.Duration
}

// Set implements pflag.Value.
func (w *WarmUp) Set(text string) error {
	if n, err := strconv.ParseInt(text, 10, 64); err == nil && n >= 0 {
		*w = WarmUp{Requests: n}
		return nil
	}
	length, err := time.ParseDuration(text)
	if number, ok := strings.CutSuffix(text, "d"); ok {
		// ParseDuration knows no days, so they are read as hours and then multiplied.
		// The limit of a century keeps that from overflowing.
		length, err = time.ParseDuration(number + "h")
		length = 24 * min(length, 100*365*time.Hour)
	}
	if err != nil || length < 0 {
		return fmt.Errorf("%q is neither a number of requests nor a time such as 12h or 15d", text)
	}
	*w = WarmUp{Time: length}
	return nil
}

// Type implements pflag.Value.
func (*WarmUp) Type() string { return "requests|time" }

func (w *WarmUp) String() string {
	if w.Time > 0 {
		return w.Time.String()
	}
	return strconv.FormatInt(w.Requests, 10)
}

// warmUpClock finds where a warm-up ends.
type warmUpClock struct {
	WarmUp
	seen  int64
	start time.Duration
	over  bool
}

// count returns how many requests at the start of the next batch belong to the warm-up.
func (w *warmUpClock) count(batch []trace.Request) int {
	for i := range batch {
		if w.seen == 0 {
			w.start = batch[i].At
		}
		elapsed := max(batch[i].At-w.start, 0)
		if w.seen >= w.Requests && elapsed >= w.Time {
			w.over = true
		}
		if w.over {
			return i
		}
		w.seen++
	}
	return len(batch)
}
