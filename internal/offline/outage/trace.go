// Package outage simulates how a live stream recovers from an upstream outage. It is the
// code behind 'advisor refill'.
//
// Say that an edge loses its upstream for 16 seconds, and so misses eight segments. When
// the link returns, the edge must decide for each of them whether to fetch it, which
// keeps viewers stalled and behind live, or to skip it, which loses video. An episode
// plays one such outage on a throughput Trace, and scores the result as quality of
// experience (QoE). Train learns a policy from episodes, and Evaluation compares
// policies with the best possible decisions.
package outage

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"sort"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const maxTraceBytes = 64 << 20

// Trace is a link's throughput over time. It repeats when it runs out.
type Trace struct {
	// Digest identifies a recorded trace by its content.
	Digest string
	// By ends[i] seconds, the link has carried carried[i] megabits. Both start at zero.
	ends, carried []float64
}

type period struct {
	Milliseconds float64  `json:"duration_ms"`
	Kbps         *float64 `json:"bandwidth_kbps"`
}

func newTrace(periods []period) (*Trace, error) {
	t := &Trace{ends: []float64{0}, carried: []float64{0}}
	for i, p := range periods {
		if p.Milliseconds <= 0 || p.Kbps == nil || *p.Kbps < 0 {
			return nil, fmt.Errorf("entry %d needs a duration_ms above zero and a bandwidth_kbps from zero up", i+1)
		}
		seconds := p.Milliseconds / 1e3
		megabits := p.Milliseconds * (*p.Kbps) / 1e6
		t.ends = append(t.ends, t.ends[i]+seconds)
		t.carried = append(t.carried, t.carried[i]+megabits)
	}
	if mean := t.meanMbps(); !(mean >= 1e-3) || math.IsInf(mean, 0) {
		return nil, errors.New("the link must carry at least 1 kb/s on average")
	}
	t.Digest = fmt.Sprintf("%.8x", sha256.Sum256(fmt.Append(nil, t.ends, t.carried)))
	return t, nil
}

func (t *Trace) seconds() float64  { return t.ends[len(t.ends)-1] }
func (t *Trace) meanMbps() float64 { return t.carried[len(t.carried)-1] / t.seconds() }

// finish returns the time at which a download that begins at start is complete.
func (t *Trace) finish(start, megabits float64) float64 {
	carriedAtStart := interpolate(t.ends, t.carried, start)
	return interpolate(t.carried, t.ends, carriedAtStart+megabits)
}

// interpolate returns the y at x of a rising, piecewise linear curve through the given
// points. Beyond its last point the curve repeats, continuing from the height that it
// has reached.
func interpolate(xs, ys []float64, x float64) float64 {
	last := len(xs) - 1
	laps := math.Ceil(x/xs[last]) - 1
	x -= laps * xs[last]
	i := min(max(sort.SearchFloat64s(xs, x), 1), last)
	y := laps*ys[last] + ys[i-1]
	if xs[i] > xs[i-1] {
		y += (ys[i] - ys[i-1]) * (x - xs[i-1]) / (xs[i] - xs[i-1])
	}
	return y
}

// ReadTraces reads the named files, and the .json files under the named
// folders. Each is a list of objects with duration_ms and bandwidth_kbps. A
// trace that is there twice counts once.
func ReadTraces(paths []string) ([]*Trace, error) {
	var traces []*Trace
	for _, root := range paths {
		err := filepath.WalkDir(followLink(root), func(path string, entry fs.DirEntry, err error) error {
			if err != nil || entry.IsDir() {
				return err
			}
			isNamed := path == root
			if !isNamed && !strings.EqualFold(filepath.Ext(path), ".json") {
				return nil
			}
			trace, err := readTrace(path)
			if err != nil {
				return fmt.Errorf("%s: %w", path, err)
			}
			if !slices.ContainsFunc(traces, func(t *Trace) bool { return t.Digest == trace.Digest }) {
				traces = append(traces, trace)
			}
			return nil
		})
		if err != nil {
			return nil, err
		}
	}
	if len(traces) == 0 {
		return nil, fmt.Errorf("no .json throughput traces in %s", strings.Join(paths, ", "))
	}
	return traces, nil
}

// followLink makes WalkDir enter a folder that is named by a symbolic link.
func followLink(path string) string {
	if info, err := os.Stat(path); err == nil && info.IsDir() {
		return path + string(filepath.Separator)
	}
	return path
}

func readTrace(path string) (*Trace, error) {
	if info, err := os.Stat(path); err == nil && info.Size() > maxTraceBytes {
		return nil, errors.New("a throughput trace may be 64 MiB at most")
	}
	text, err := os.ReadFile(path)
	if err != nil {
		return nil, err
	}
	var periods []period
	decoded := transform.NewReader(bytes.NewReader(text), unicode.BOMOverride(transform.Nop))
	if err := json.NewDecoder(decoded).Decode(&periods); err != nil {
		return nil, fmt.Errorf("not a JSON list of duration_ms and bandwidth_kbps: %w", err)
	}
	return newTrace(periods)
}

// generateTraces makes ten-minute traces. The logarithm of their throughput is an
// autoregressive process, whose spread and memory differ from trace to trace, and the
// link sometimes collapses for a few seconds.
func generateTraces(count int, seed uint64) []*Trace {
	const (
		seconds         = 600
		medianKbps      = 5000
		noise           = 0.3 // from one second to the next, beside the slow level
		longestCollapse = 8   // seconds
		collapseFactor  = 20
	)
	random := rand.New(rand.NewPCG(seed, 1))
	traces := make([]*Trace, count)
	for i := range traces {
		spread := 0.1 + 0.9*random.Float64()
		memorySeconds := 2 + 58*random.Float64()
		memory := math.Exp(-1 / memorySeconds)
		collapseRate := 0.01 * random.Float64()
		level := random.NormFloat64()
		collapsed := 0
		periods := make([]period, seconds)
		for second := range periods {
			level = memory*level + math.Sqrt(1-memory*memory)*random.NormFloat64()
			kbps := medianKbps * math.Exp(spread*(level+noise*random.NormFloat64()))
			if random.Float64() < collapseRate {
				collapsed = 1 + random.IntN(longestCollapse)
			}
			if collapsed > 0 {
				collapsed--
				kbps /= collapseFactor
			}
			periods[second] = period{Milliseconds: 1000, Kbps: &kbps}
		}
		traces[i], _ = newTrace(periods) // every period is valid
	}
	return traces
}
