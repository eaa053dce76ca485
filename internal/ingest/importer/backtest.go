package importer

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"

	"cacheadvisor/internal/ingest/lines"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/window"
)

const maxBacktestBytes = 64 << 20

// backtestResult is the part of the output of 'advisor backtest --json' that the console needs.
type backtestResult struct {
	FirstDay       catalog.Day `json:"first_scored_day"`
	LastDay        catalog.Day `json:"last_day"`
	ScoredDays     int         `json:"scored_days"`
	Peak           string      `json:"peak"`
	Recommendation struct {
		Install string `json:"install"`
	} `json:"recommendation"`
	PoPs    []backtestPoP `json:"pops"`
	Shields []backtestPoP `json:"shields"`
}

type backtestPoP struct {
	PoPID string        `json:"pop_id"`
	Rows  []backtestRow `json:"policies"`
}

type backtestRow struct {
	Policy    string  `json:"policy"`
	PeakBytes float64 `json:"peak_upstream_bytes"`
	P95Mbps   float64 `json:"p95_upstream_mbps"`
}

// BacktestChoice says how a backtest applies to the fleet.
type BacktestChoice struct {
	// Installed is "warmed" or "appliance". If it is empty, the backtest's recommendation
	// decides, and failing that it is "warmed".
	Installed string
	// PoPID is the PoP that a backtest of one PoP is about, if its own name for it differs.
	PoPID string
}

// Backtest records what a backtest expects of the fleet's PoPs, and returns it. name is for messages.
func (im *Importer) Backtest(ctx context.Context, name string, r io.Reader, choice BacktestChoice) ([]catalog.ExpectedTraffic, error) {
	expected, err := readBacktest(r, choice)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	fleet, err := im.Store.PoPIDs(ctx)
	if err != nil {
		return nil, err
	}
	var unknown []string
	expected = slices.DeleteFunc(expected, func(e catalog.ExpectedTraffic) bool {
		if slices.Contains(fleet, e.PoPID) {
			return false
		}
		unknown = append(unknown, e.PoPID)
		return true
	})
	if len(expected) == 0 {
		return nil, fmt.Errorf("%s: none of its PoPs (%s) is in the fleet: import the PoPs first, or name the right one with --pop", name, examples(unknown))
	}
	if len(unknown) > 0 {
		im.note("%s: PoPs that are not in the fleet (%d: %s) are left out", name, len(unknown), examples(unknown))
	}
	return expected, im.Store.ImportExpectedTraffic(ctx, expected)
}

func readBacktest(r io.Reader, choice BacktestChoice) ([]catalog.ExpectedTraffic, error) {
	// PowerShell writes what it redirects as UTF-16.
	text, err := lines.Decode(io.LimitReader(r, maxBacktestBytes), "")
	if err != nil {
		return nil, err
	}
	var result backtestResult
	if err := json.NewDecoder(text).Decode(&result); err != nil {
		return nil, fmt.Errorf("this is not the output of 'advisor backtest --json', or is over 64 MiB: %w", err)
	}
	peak, err := window.Parse(result.Peak)
	if result.Peak == (window.Window{}).String() {
		err = nil // The peak is the whole day.
	}
	if err != nil || len(result.PoPs) == 0 || result.ScoredDays <= 0 {
		return nil, errors.New("it has no traffic by PoP: make it again with this release's 'advisor backtest --json'")
	}
	if choice.PoPID != "" && len(result.PoPs) > 1 {
		return nil, fmt.Errorf("it has %d PoPs, and --pop is for a backtest of one", len(result.PoPs))
	}
	result.PoPs[0].PoPID = cmp.Or(choice.PoPID, result.PoPs[0].PoPID)
	policy := cmp.Or(choice.Installed, "warmed")
	if choice.Installed == "" && result.Recommendation.Install == "appliance" {
		policy = "appliance"
	}

	peakSeconds := peak.Length().Seconds() * float64(result.ScoredDays)
	mbpsPerPeakByte := 8 / 1e6 / peakSeconds
	var expected []catalog.ExpectedTraffic
	for _, pop := range slices.Concat(result.PoPs, result.Shields) {
		ours, hasOurs := pop.row(policy)
		baseline, hasBaseline := pop.row("lru")
		if !hasOurs || !hasBaseline {
			continue // A shield is not replayed under every policy.
		}
		expected = append(expected, catalog.ExpectedTraffic{
			PoPID: pop.PoPID, Policy: policy, FirstDay: result.FirstDay, LastDay: result.LastDay,
			PeakStartMinute: peak.Start, PeakEndMinute: peak.End,
			PeakMbps: ours.PeakBytes * mbpsPerPeakByte, P95Mbps: ours.P95Mbps,
			BaselinePeakMbps: baseline.PeakBytes * mbpsPerPeakByte, BaselineP95Mbps: baseline.P95Mbps,
		})
	}
	if len(expected) == 0 {
		return nil, fmt.Errorf("no PoP has the rows lru and %s", policy)
	}
	return expected, nil
}

func (pop backtestPoP) row(policy string) (backtestRow, bool) {
	for _, row := range pop.Rows {
		if row.Policy == policy {
			return row, true
		}
	}
	return backtestRow{}, false
}
