// Package decide chooses, for each live segment missed in an outage, between fetching it
// and skipping it. A [Policy] makes the choice from a [State]: either a simple rule, or the
// trained network in model.go. The edge and the offline evaluation share this code.
package decide

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"time"
)

// Action is what to do with a missed segment.
type Action int

// The actions, in the order of a model's outputs.
const (
	Fetch Action = iota
	Skip
)

// BufferedSegments is how far ahead a player is taken to be when it has the
// newest segment. The edge cannot see its viewers' buffers.
const BufferedSegments = 2

// State is what is known when the oldest undecided segment is decided. All the
// viewers of a stream count as one.
type State struct {
	Outage  time.Duration // how long upstream was away
	Segment time.Duration // length of a segment
	Missing int           // undecided segments, this one included
	Buffer  time.Duration // video that the viewer can still play; zero in a stall
	Lag     time.Duration // how long ago this segment was published
	Speed   float64       // seconds of video fetched in a second, lately
}

// Recovered is the state when upstream returns. quiet is the time since the
// last segment from before the outage was published.
func Recovered(outage, quiet, segment time.Duration, missing int, speed float64) State {
	return State{
		Outage: outage, Segment: segment, Missing: missing, Speed: speed,
		Buffer: max(BufferedSegments*segment-quiet, 0),
		Lag:    max(quiet-segment, 0),
	}
}

// Skipped is the state after a skip, which takes no time.
func (s State) Skipped() State {
	s.Missing--
	s.Lag -= s.Segment
	return s
}

// Fetched is the state after a fetch that took the given time.
func (s State) Fetched(took time.Duration) State {
	s.Missing--
	s.Lag += took - s.Segment
	s.Buffer = max(s.Buffer-took, 0) + s.Segment
	s.Speed = BlendSpeed(s.Speed, s.Segment, took)
	return s
}

// BlendSpeed updates an estimate of State.Speed, or starts one from zero. It
// averages times and not rates, so that one instant fetch cannot hide a slow link.
func BlendSpeed(speed float64, video, took time.Duration) float64 {
	pace := max(took, time.Millisecond).Seconds() / max(video, time.Millisecond).Seconds()
	if speed > 0 {
		pace = (pace + 1/speed) / 2
	}
	return 1 / pace
}

// Policy decides missed segments. It is safe for concurrent use.
type Policy func(State) Action

// The names of the policies.
const (
	FullFetchName  = "full-fetch"
	SkipToLiveName = "skip-to-live"
	ThresholdName  = "threshold"
	DQNName        = "dqn"

	// Default is the policy that measures best; see docs/live.md.
	Default = DQNName
	// DefaultThreshold is also the rule that stands in for a bad model.
	DefaultThreshold = 10 * time.Second
)

// FullFetch loses nothing, and leaves viewers as far behind as they stalled.
func FullFetch(State) Action { return Fetch }

// SkipToLive gives up all that was missed.
func SkipToLive(State) Action { return Skip }

// Threshold fetches everything after an outage of up to limit, and nothing
// after a longer one.
func Threshold(limit time.Duration) Policy {
	return func(s State) Action {
		if s.Outage <= limit {
			return Fetch
		}
		return Skip
	}
}

// Weights are the costs of a second of stall, of latency behind live, and of
// lost video. It can be a command-line flag.
type Weights struct {
	Stall   float64 `json:"stall"`
	Latency float64 `json:"latency"`
	Loss    float64 `json:"loss"`
}

// DefaultWeights are those of the paper that proposed the DQN.
var DefaultWeights = Weights{Stall: 1, Latency: 0.1, Loss: 0.2}

// QoE is the quality of experience: zero at best. Its arguments are seconds.
func (w Weights) QoE(stall, latency, loss float64) float64 {
	return -w.Stall*stall - w.Latency*latency - w.Loss*loss
}

// skipCost is the cost of a lost second, in seconds of stall. A stall adds its
// length to the latency and a skip takes its length off, so this one number is
// all that the weights mean for a decision.
func (w Weights) skipCost() float64 { return (w.Loss - w.Latency) / (w.Stall + w.Latency) }

// Set implements pflag.Value.
func (w *Weights) Set(text string) error {
	parts := strings.Split(text, ",")
	if len(parts) != 3 {
		return errors.New("write three weights, STALL,LATENCY,LOSS, such as 1,0.1,0.2")
	}
	var values [3]float64
	for i, part := range parts {
		v, err := strconv.ParseFloat(strings.TrimSpace(part), 64)
		if err != nil || v < 0 || math.IsNaN(v) || math.IsInf(v, 0) {
			return fmt.Errorf("weight %q is not a number from zero up", part)
		}
		values[i] = v
	}
	if values[0] == 0 {
		return errors.New("the weight of a stall must be above zero")
	}
	*w = Weights{Stall: values[0], Latency: values[1], Loss: values[2]}
	return nil
}

// Type implements pflag.Value.
func (*Weights) Type() string { return "weights" }

func (w *Weights) String() string { return fmt.Sprintf("%g,%g,%g", w.Stall, w.Latency, w.Loss) }
