package test

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"cacheadvisor/internal/testenv/harness"
)

func TestSimulatePrintsOneJSONObjectALine(t *testing.T) {
	t.Parallel()
	traffic := harness.Output(t, harness.Command(t, "advisor", "generate", "--days", "1", "--views-per-day", "50"))
	cmd := harness.Command(t, "advisor", "simulate", "-", "--format", "csv", "--policy", "lru,cafe", "--capacity", "1GB", "--capacity", "200000000", "--json")
	cmd.Stdin = strings.NewReader(traffic)
	lines := strings.Split(strings.TrimSpace(harness.Output(t, cmd)), "\n")
	if len(lines) != 4 {
		t.Fatalf("want a line for each policy and capacity:\n%s", strings.Join(lines, "\n"))
	}
	for _, line := range lines {
		var r struct {
			Requests, Misses int
			MissBytes        int `json:"miss_bytes"`
			Synthetic        bool
		}
		err := json.Unmarshal([]byte(line), &r)
		if err != nil || r.Requests != strings.Count(traffic, "\n")-1 || r.Misses == 0 || r.MissBytes == 0 || !r.Synthetic {
			t.Errorf("%v: %s", err, line)
		}
	}
}

func TestATrainedRefillModelCanBeEvaluated(t *testing.T) {
	t.Parallel()
	model, traces := filepath.Join(t.TempDir(), "model.json"), t.TempDir()
	for _, kbps := range []string{"3000", "9000"} {
		os.WriteFile(filepath.Join(traces, kbps+".json"), []byte(`[{"duration_ms":1000,"bandwidth_kbps":`+kbps+`}]`), 0o600)
	}
	harness.Output(t, harness.Command(t, "advisor", "refill", "train", "--steps", "5", "--output", model))
	table := harness.Output(t, harness.Command(t, "advisor", "refill", "evaluate", traces, "--model", model, "--outage", "8s", "--weights", "1,0,1"))
	if strings.Count(table, "1,0,1") != 7 || !strings.Contains(table, "dqn") || !strings.Contains(table, "optimum") {
		t.Errorf("want six policies and the optimum:\n%s", table)
	}
}
