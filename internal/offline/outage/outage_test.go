package outage

import (
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"gonum.org/v1/gonum/mat"

	"cacheadvisor/internal/appliance/refill/decide"
	"cacheadvisor/internal/testenv"
)

func traceOf(t *testing.T, text string) ([]*Trace, error) {
	dir := t.TempDir()
	os.WriteFile(filepath.Join(dir, "link.json"), []byte(text), 0o600)
	return ReadTraces([]string{dir})
}

func TestDownloadsCrossDeadSpellsAndWrapAround(t *testing.T) {
	traces, err := traceOf(t, "\ufeff"+`[{"duration_ms":1000,"bandwidth_kbps":0},{"duration_ms":2000,"bandwidth_kbps":4000}]`)
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range [][3]float64{{0, 4, 2}, {1.5, 2, 2}, {2, 8, 5}, {0, 8, 3}, {-1, 6, 1.5}, {30, 20, 38}} {
		if got := traces[0].finish(c[0], c[1]); math.Abs(got-c[2]) > 1e-9 {
			t.Errorf("%v Mb from %v s ends at %v s, want %v", c[1], c[0], got, c[2])
		}
	}
}

func TestBadTracesAreRefusedByCause(t *testing.T) {
	for text, want := range map[string]string{
		`1,2`: "not a JSON list", `[]`: "at least 1 kb/s", `[{"duration_ms":5,"bandwidth_kbps":0}]`: "at least 1 kb/s",
		`[{"duration_ms":5}]`: "entry 1", `[{"duration_ms":-5,"bandwidth_kbps":1}]`: "entry 1",
	} {
		if _, err := traceOf(t, text); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "link.json") {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}

// steady is an outage that starts as a segment is published, on an even link.
func steady(mbps float64, outage time.Duration) episode {
	return episode{trace: &Trace{ends: []float64{0, 1}, carried: []float64{0, mbps}}, megabits: 8, outage: outage}
}

func TestAnEpisodeWorkedByHand(t *testing.T) {
	// The 4 s buffer is dry 4 s before upstream returns, and a segment takes 1 s.
	// Skipping waits a further 2 s for the next one to be published.
	e := steady(8, 8*time.Second)
	for name, c := range map[string]struct {
		policy decide.Policy
		want   [3]float64
	}{"full fetch": {decide.FullFetch, [3]float64{5, 9, 0}}, "skip": {decide.SkipToLive, [3]float64{7, 3, 8}}} {
		p := e.play(c.policy)
		if got := [3]float64{p.stall.Seconds(), p.latency().Seconds(), p.loss.Seconds()}; got != c.want {
			t.Errorf("%s: stall, latency and loss are %v, want %v", name, got, c.want)
		}
	}
}

// The paper's reward of 100 for a stalled second against 1 for a skipped segment
// leaves nothing to learn where fetching stalls. Weights must be settings.
func TestTheWeightsDecideWhatIsBest(t *testing.T) {
	e := steady(3, 16*time.Second)
	if best := e.optimum(decide.Weights{Stall: 100, Loss: 0.5}); best.loss < 14*time.Second {
		t.Errorf("under the paper's reward the optimum skips only %v", best.loss)
	}
	if best := e.optimum(decide.Weights{Stall: 1, Latency: 0.1, Loss: 1}); best.loss != 0 {
		t.Errorf("where loss matters the optimum skips %v", best.loss)
	}
}

func TestOptimumMatchesExhaustiveSearch(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	for _, trace := range generateTraces(40, 7) {
		e := newEpisode(random, trace, 2+8*random.Float64(), time.Duration(1+random.IntN(14))*time.Second)
		w := decide.Weights{Stall: 1, Latency: random.Float64() / 2, Loss: random.Float64()}
		best := math.Inf(-1)
		for choices := range 1 << e.start().state.Missing {
			p := e.play(func(s decide.State) decide.Action { return decide.Action(choices >> (s.Missing - 1) & 1) })
			best = max(best, p.qoe(w))
		}
		if got := e.optimum(w).qoe(w); math.Abs(got-best) > 1e-9 {
			t.Errorf("dynamic programming gives %v, and search %v", got, best)
		}
	}
}

func TestGradientMatchesFiniteDifferences(t *testing.T) {
	n := newNetwork(rand.New(rand.NewPCG(1, 1)), 2, 3, 5, 5, 2)
	in, wanted := mat.NewDense(2, 3, []float64{1, -2, 0.5, 0.3, 1, -1}), mat.NewDense(2, 2, []float64{1, 0, -1, 2})
	loss := func() float64 {
		var diff mat.Dense
		diff.Sub(n.forward(in), wanted)
		return math.Pow(mat.Norm(&diff, 2), 2) / 2
	}
	before := loss()
	n.backward(wanted)
	for _, l := range n.layers {
		for i, slope := range l.gradient {
			l.parameters[i] += 1e-7
			if measured := (loss() - before) / 1e-7; math.Abs(measured-slope) > 1e-4 {
				t.Errorf("slope %v, measured %v", slope, measured)
			}
			l.parameters[i] -= 1e-7
		}
	}
}

func TestTrainingIsSeededAndItsTracesAreLeftOutOfEvaluation(t *testing.T) {
	traces := generateTraces(5, 3)
	first, _ := Train(t.Context(), traces[:3], 10, 1)
	again, _ := Train(t.Context(), traces[:3], 10, 1)
	other, _ := Train(t.Context(), traces[:3], 10, 2)
	if !reflect.DeepEqual(first, again) || reflect.DeepEqual(first.Layers, other.Layers) {
		t.Error("the seed does not decide the model")
	}
	v := DefaultEvaluation()
	v.Model, v.Repeats = first, 1
	if scores, err := v.Run(t.Context(), traces); err != nil || scores[0].Traces != 2 {
		t.Errorf("want scores on the 2 unseen traces: %v", err)
	}
	if _, err := v.Run(t.Context(), traces[:3]); err == nil {
		t.Error("a model was scored on its own training traces")
	}
}

func TestShippedModelIsNoWorseThanAnyFixedRule(t *testing.T) {
	t.Run("generated", func(t *testing.T) { checkShippedModel(t, generateTraces(20, 99)) })
	t.Run("recorded", func(t *testing.T) {
		traces, err := ReadTraces([]string{testenv.RealData(t, "throughput")})
		if err != nil {
			t.Fatal(err)
		}
		checkShippedModel(t, traces)
	})
}

// checkShippedModel compares distances from the optimum, whose intervals are far
// narrower than those of QoE, since the luck of the link cancels.
func checkShippedModel(t *testing.T, traces []*Trace) {
	v := DefaultEvaluation()
	v.Model, _ = decide.LoadModel("")
	v.Repeats = 1
	scores, err := v.Run(t.Context(), traces)
	if err != nil {
		t.Fatal(err)
	}
	for _, learned := range scores {
		for _, rule := range scores {
			if learned.Policy != decide.DQNName || rule.Policy == optimumName ||
				rule.Weights != learned.Weights || rule.OutageSeconds != learned.OutageSeconds {
				continue
			}
			if learned.Regret.Mean-learned.Regret.Margin > rule.Regret.Mean+rule.Regret.Margin {
				t.Errorf("%v, %v s: the DQN is %v below the optimum, and %s only %v",
					rule.Weights, rule.OutageSeconds, learned.Regret, rule.Policy, rule.Regret)
			}
		}
	}
}
