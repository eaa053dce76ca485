package outage

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"time"

	"gonum.org/v1/gonum/stat"
	"gonum.org/v1/gonum/stat/distuv"

	"cacheadvisor/internal/appliance/refill/decide"
)

// optimumName stands in a Score for the exact optimum.
const optimumName = "optimum"

// Evaluation says what to measure. Every policy meets the same outages.
type Evaluation struct {
	Model      *decide.Model
	Weights    []decide.Weights
	Outages    []time.Duration
	Thresholds []time.Duration
	// LinkMbps are the means to which each trace is scaled. Zero is as recorded.
	LinkMbps []float64
	// Repeats is the number of outages for each trace, link and length.
	Repeats int
	Seed    uint64
}

// DefaultEvaluation has three sets of weights: those of the RL-CacheRefill paper, a set
// under which lost video matters as much as a stall, and a set that puts latency first.
// Its links are that paper's poor, moderate and good ones.
func DefaultEvaluation() Evaluation {
	const s = time.Second
	return Evaluation{
		Weights: []decide.Weights{
			decide.DefaultWeights, {Stall: 1, Latency: 0.1, Loss: 1}, {Stall: 1, Latency: 0.5, Loss: 0.1},
		},
		Outages:    []time.Duration{4 * s, 8 * s, 16 * s, 32 * s},
		Thresholds: []time.Duration{5 * s, 10 * s, 20 * s},
		LinkMbps:   []float64{2, 5, 10},
		Repeats:    4,
		Seed:       1,
	}
}

// Estimate is a mean, and half the width of its 95% interval.
type Estimate struct {
	Mean   float64 `json:"mean"`
	Margin float64 `json:"margin_95"`
}

func (e Estimate) String() string { return fmt.Sprintf("%.2f ± %.2f", e.Mean, e.Margin) }

// Score is how one policy did on outages of one length.
type Score struct {
	Weights       decide.Weights `json:"weights"`
	OutageSeconds float64        `json:"outage_seconds"`
	Policy        string         `json:"policy"`
	Traces        int            `json:"traces"`
	Stall         Estimate       `json:"stall_seconds"`
	Latency       Estimate       `json:"latency_seconds"`
	Loss          Estimate       `json:"loss_seconds"`
	QoE           Estimate       `json:"qoe"`
	// Regret is the optimum's QoE less the policy's, outage by outage.
	Regret Estimate `json:"below_optimum"`
}

// Run scores every policy on those of the traces that the model was not trained on.
func (v Evaluation) Run(ctx context.Context, traces []*Trace) ([]Score, error) {
	traces = slices.DeleteFunc(slices.Clone(traces), func(t *Trace) bool { return slices.Contains(v.Model.TrainedOn, t.Digest) })
	if err := v.validate(len(traces)); err != nil {
		return nil, err
	}
	var scores []Score
	for _, w := range v.Weights {
		for _, outage := range v.Outages {
			episodes := v.episodes(traces, outage)
			for _, c := range v.contenders(w) {
				if err := ctx.Err(); err != nil {
					return nil, err
				}
				score := c.score(episodes, w)
				score.OutageSeconds = outage.Seconds()
				scores = append(scores, score)
			}
		}
	}
	return scores, nil
}

func (v Evaluation) validate(traces int) error {
	switch {
	case traces < 2:
		return fmt.Errorf("an interval needs two traces that the model was not trained on, and there are %d", traces)
	case v.Repeats < 1 || v.Repeats > 1000:
		return errors.New("repeats must be from 1 to 1000")
	case slices.ContainsFunc(v.Outages, func(d time.Duration) bool { return d <= 0 || d > 10*time.Minute }):
		return errors.New("an outage must last more than no time, and ten minutes at most")
	case len(v.LinkMbps) == 0 || slices.ContainsFunc(v.LinkMbps, func(m float64) bool { return m != 0 && !(m >= 0.01 && m <= 1e6) }):
		return errors.New("a link must carry from 0.01 to 1,000,000 Mb/s, or be 0 for the trace as recorded")
	}
	return nil
}

// episodes returns the outages on each trace.
func (v Evaluation) episodes(traces []*Trace, outage time.Duration) [][]episode {
	random := rand.New(rand.NewPCG(v.Seed, uint64(outage)))
	episodes := make([][]episode, len(traces))
	for i, trace := range traces {
		for _, link := range v.LinkMbps {
			for range v.Repeats {
				episodes[i] = append(episodes[i], newEpisode(random, trace, link, outage))
			}
		}
	}
	return episodes
}

type contender struct {
	name   string
	policy decide.Policy // nil for the optimum
}

func (v Evaluation) contenders(w decide.Weights) []contender {
	all := []contender{
		{name: decide.FullFetchName, policy: decide.FullFetch},
		{name: decide.SkipToLiveName, policy: decide.SkipToLive},
	}
	for _, limit := range v.Thresholds {
		name := fmt.Sprintf("%s-%s", decide.ThresholdName, limit)
		all = append(all, contender{name: name, policy: decide.Threshold(limit)})
	}
	learned := v.Model.Policy(w, decide.Threshold(decide.DefaultThreshold))
	return append(all, contender{name: decide.DQNName, policy: learned}, contender{name: optimumName})
}

// score takes the mean of each trace as one sample. Outages on one trace are alike, so
// counting them singly would make the intervals too narrow.
func (c contender) score(byTrace [][]episode, w decide.Weights) Score {
	var stall, latency, loss, qoe, regret []float64
	for _, episodes := range byTrace {
		sum := c.playAll(episodes, w)
		count := float64(len(episodes))
		stall = append(stall, sum.stall/count)
		latency = append(latency, sum.latency/count)
		loss = append(loss, sum.loss/count)
		qoe = append(qoe, sum.qoe/count)
		regret = append(regret, sum.regret/count)
	}
	return Score{
		Weights: w, Policy: c.name, Traces: len(byTrace),
		Stall: estimate(stall), Latency: estimate(latency), Loss: estimate(loss), QoE: estimate(qoe), Regret: estimate(regret),
	}
}

// sums adds up the measures of a Score over some episodes.
type sums struct{ stall, latency, loss, qoe, regret float64 }

func (c contender) playAll(episodes []episode, w decide.Weights) (sum sums) {
	for _, e := range episodes {
		best := e.optimum(w)
		p := best
		if c.policy != nil {
			p = e.play(c.policy)
		}
		sum.stall += p.stall.Seconds()
		sum.latency += p.latency().Seconds()
		sum.loss += p.loss.Seconds()
		sum.qoe += p.qoe(w)
		sum.regret += best.qoe(w) - p.qoe(w)
	}
	return sum
}

// estimate returns the mean of some samples, with the 95% interval of Student's t
// distribution.
func estimate(samples []float64) Estimate {
	mean, deviation := stat.MeanStdDev(samples, nil)
	n := float64(len(samples))
	t := distuv.StudentsT{Sigma: 1, Nu: n - 1}.Quantile(0.975)
	return Estimate{Mean: mean, Margin: t * deviation / math.Sqrt(n)}
}
