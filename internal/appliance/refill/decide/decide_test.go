package decide

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func afterOutage(seconds int, speed float64) State {
	outage := time.Duration(seconds) * time.Second
	return Recovered(outage, outage+time.Second, 2*time.Second, seconds/2, speed)
}

func shippedPolicy(t testing.TB, w Weights) Policy {
	t.Helper()
	model, err := LoadModel("")
	if err != nil {
		t.Fatal(err)
	}
	if len(model.TrainedOn) > 0 || len(model.Layers) != 3 || len(model.Layers[1].Biases) != 64 {
		t.Fatal("the shipped model must have two layers of 64, trained on generated traces alone")
	}
	return model.Policy(w, func(State) Action { t.Error("fell back"); return Skip })
}

func TestShippedModelFollowsLinkAndWeights(t *testing.T) {
	for _, c := range []struct {
		name    string
		weights Weights
		speed   float64
		want    Action
	}{
		{"a fast link", DefaultWeights, 20, Fetch},
		{"a link faster than any in training", DefaultWeights, 5000, Fetch},
		{"a link slower than the stream", DefaultWeights, 0.4, Skip},
		{"loss matters", Weights{1, 0.1, 2}, 1, Fetch},
		{"latency matters", Weights{1, 0.5, 0.1}, 20, Skip},
	} {
		if got := shippedPolicy(t, c.weights)(afterOutage(16, c.speed)); got != c.want {
			t.Errorf("%s: action %d, want %d", c.name, got, c.want)
		}
	}
}

func TestThresholdIncludesItsLimit(t *testing.T) {
	if policy := Threshold(8 * time.Second); policy(afterOutage(8, 1)) != Fetch || policy(afterOutage(9, 1)) != Skip {
		t.Error("want a fetch after 8 s and a skip after 9 s")
	}
}

func TestBadModelsAreRefusedByCause(t *testing.T) {
	for text, want := range map[string]string{
		``:                          "not a JSON model",
		string(shipped[:1000]):      "not a JSON model",
		`{"version":2}`:             "version is 2",
		`{"version":1,"layers":[]}`: "two outputs",
		`{"version":1,"layers":[{"weights":[[1],[1]],"biases":[0,0]}]}`: "1 weights for 6 inputs",
		`{"version":1,"layers":[{"weights":[],"biases":[0,0]}]}`:        "0 rows",
	} {
		path := filepath.Join(t.TempDir(), "model.json")
		os.WriteFile(path, []byte(text), 0o600)
		if _, err := LoadModel(path); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.40q: got %v, want %q", text, err, want)
		}
	}
}

func TestAModelThatOverflowsFallsBack(t *testing.T) {
	model := &Model{Layers: []Layer{{Weights: [][]float32{make([]float32, FeatureCount), make([]float32, FeatureCount)}, Biases: []float32{1, 1}}}}
	for range 10 {
		model.Layers = append(model.Layers, Layer{Weights: [][]float32{{1e38, 0}, {0, 1e38}}, Biases: []float32{0, 0}})
	}
	if model.Policy(DefaultWeights, SkipToLive)(afterOutage(8, 1)) != Skip {
		t.Error("the fallback was not asked")
	}
}

func TestWeightsFlag(t *testing.T) {
	var w Weights
	if err := w.Set("1, 0.1, 0.2"); err != nil || w != DefaultWeights {
		t.Errorf("got %v, %v", w, err)
	}
	for _, text := range []string{"", "1,2", "0,0,1", "1,-1,1", "1,NaN,1", "Inf,1,1"} {
		if w.Set(text) == nil {
			t.Errorf("%q was accepted", text)
		}
	}
}

func BenchmarkDecision(b *testing.B) {
	policy, state := shippedPolicy(b, DefaultWeights), afterOutage(16, 1.5)
	for b.Loop() {
		policy(state)
	}
}
