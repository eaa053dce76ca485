package outage

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"time"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/mat"

	"cacheadvisor/internal/appliance/refill/decide"
)

// DefaultSteps is the length of the shipped model's training.
const DefaultSteps = 40_000

const (
	actionCount    = 2 // decide.Fetch and decide.Skip
	hiddenUnits    = 64
	batchSize      = 64
	replaySize     = 100_000
	targetInterval = 200 // steps between copies to the target network
	learningRate   = 1e-3
	actors         = 8 // episodes that each advance by one decision in a step
	// rewardUnit keeps values near the range that the network starts in.
	rewardUnit = 10 * time.Second
	// worstStall caps one step's stall, so that a dead link cannot swamp a batch.
	worstStall      = 60 * time.Second
	generatedTraces = 500
)

// Train learns a model by deep Q-learning, from the given traces or, with none,
// from generated ones. The same seed gives the same model on the same kind of
// processor. One model serves all weights, as their cost of a skip is an input.
func Train(ctx context.Context, traces []*Trace, steps int, seed uint64) (*decide.Model, error) {
	if steps < 1 {
		return nil, errors.New("training needs at least one step")
	}
	model := &decide.Model{Version: decide.ModelVersion, Seed: seed, Steps: steps}
	for _, trace := range traces {
		model.TrainedOn = append(model.TrainedOn, trace.Digest)
	}
	if len(traces) == 0 {
		traces = generateTraces(generatedTraces, seed)
	}
	t := newTrainer(traces, seed)
	for step := range steps {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		if step%targetInterval == 0 {
			t.target.copyFrom(t.online)
		}
		done := float64(step) / float64(steps)
		t.act(explorationAt(done))
		t.learn(learningRateAt(done))
	}
	model.Layers = t.online.export()
	return model, nil
}

// explorationAt returns the chance of a random action once a share of the training is
// done. It falls from 1 to 0.1 over the first 30%.
func explorationAt(done float64) float64 { return max(1-3*done, 0.1) }

// learningRateAt is constant for the first half of the training, and then falls to a fiftieth.
func learningRateAt(done float64) float64 { return learningRate * min(1, 2.02-2*done) }

type features = [decide.FeatureCount]float64

// experience holds the results of both actions from one state. The simulator
// can try both on the same link, which cancels most of the luck between them.
type experience struct {
	state   features
	rewards [actionCount]float64
	next    [actionCount]features
	final   bool // the state has the last missing segment
}

// actor plays one episode after another.
type actor struct {
	episode  episode
	progress progress
	skipCost float64
	// unavoidable is the stall that settling costs after skipping everything.
	// No decision changes it, so taking it off the reward removes only noise.
	unavoidable time.Duration
}

type trainer struct {
	random *rand.Rand
	traces []*Trace
	actors [actors]actor
	replay []experience
	seen   int // experiences, including those that replay has overwritten

	// online is the network that learns. target is an older copy of it, which values the
	// next states. acting is a current copy, whose batch has a row for each actor.
	online, target, acting *network
	// These are the batches: the input of online, the input of target, the output that
	// online should have given, and the input of acting.
	states, nexts, wanted, observed *mat.Dense
}

func newTrainer(traces []*Trace, seed uint64) *trainer {
	random := rand.New(rand.NewPCG(seed, 2))
	build := func(batch int) *network {
		return newNetwork(random, batch, decide.FeatureCount, hiddenUnits, hiddenUnits, actionCount)
	}
	return &trainer{
		random: random, traces: traces,
		online: build(batchSize), target: build(actionCount * batchSize), acting: build(actors),
		states:   mat.NewDense(batchSize, decide.FeatureCount, nil),
		nexts:    mat.NewDense(actionCount*batchSize, decide.FeatureCount, nil),
		wanted:   mat.NewDense(batchSize, actionCount, nil),
		observed: mat.NewDense(actors, decide.FeatureCount, nil),
	}
}

// newActor draws an outage of 1 to 20 segments on a link of 1.5 to 150 Mb/s,
// most often one near the stream's bitrate.
func (t *trainer) newActor() actor {
	link := 1.5 * math.Pow(100, math.Pow(t.random.Float64(), 2))
	outage := segmentLength + time.Duration(t.random.Int64N(int64(19*segmentLength)))
	e := newEpisode(t.random, t.traces[t.random.IntN(len(t.traces))], link, outage)
	// Decisions turn most on costs near zero, so those are drawn most often.
	cost := decide.LeastSkipCost + (decide.MostSkipCost-decide.LeastSkipCost)*math.Pow(t.random.Float64(), 1.5)
	start := e.start()
	unavoidable := e.play(decide.SkipToLive).stall - start.stall
	return actor{episode: e, progress: start, skipCost: cost, unavoidable: unavoidable}
}

// act advances each actor by one decision, a random one with chance exploration.
func (t *trainer) act(exploration float64) {
	for i := range t.actors {
		a := &t.actors[i]
		if a.progress.state.Missing == 0 {
			*a = t.newActor()
		}
		state := decide.Features(a.progress.state, a.skipCost)
		t.observed.SetRow(i, state[:])
	}
	t.acting.copyFrom(t.online)
	values := t.acting.forward(t.observed)
	for i := range t.actors {
		action := decide.Action(floats.MaxIdx(values.RawRowView(i)))
		if t.random.Float64() < exploration {
			action = decide.Action(t.random.IntN(actionCount))
		}
		a := &t.actors[i]
		t.remember(a.tryBothActions())
		a.progress = a.episode.step(a.progress, action)
	}
}

// tryBothActions returns what fetching and what skipping would lead to, and leaves the
// actor where it is.
func (a *actor) tryBothActions() experience {
	now := a.progress
	x := experience{state: decide.Features(now.state, a.skipCost), final: now.state.Missing == 1}
	for _, action := range []decide.Action{decide.Fetch, decide.Skip} {
		next := a.episode.step(now, action)
		x.next[action] = decide.Features(next.state, a.skipCost)
		if x.final {
			next = a.episode.settle(next)
			next.stall -= a.unavoidable
		}
		stall := min(max(next.stall-now.stall, -worstStall), worstStall)
		lost := next.loss - now.loss
		cost := stall.Seconds() + a.skipCost*lost.Seconds()
		x.rewards[action] = -cost / rewardUnit.Seconds()
	}
	return x
}

// remember adds an experience to the replay buffer, in place of the oldest once that is
// full.
func (t *trainer) remember(x experience) {
	if len(t.replay) < replaySize {
		t.replay = append(t.replay, x)
	} else {
		t.replay[t.seen%replaySize] = x
	}
	t.seen++
}

// learn fits one batch from the replay buffer. Episodes are short and always
// end, so rewards are not discounted, and the values are QoE itself.
func (t *trainer) learn(rate float64) {
	var batch [batchSize]*experience
	for i := range batch {
		batch[i] = &t.replay[t.random.IntN(len(t.replay))]
		t.states.SetRow(i, batch[i].state[:])
		for action := range batch[i].next {
			t.nexts.SetRow(actionCount*i+action, batch[i].next[action][:])
		}
	}
	later := t.target.forward(t.nexts)
	for i, x := range batch {
		for action, value := range x.rewards {
			if !x.final {
				value += floats.Max(later.RawRowView(actionCount*i + action))
			}
			t.wanted.Set(i, action, value)
		}
	}
	t.online.forward(t.states)
	t.online.backward(t.wanted)
	t.online.adamStep(rate)
}
