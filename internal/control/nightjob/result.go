package nightjob

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/catalog"
)

// Unchanged is the outcome for a PoP whose day is planned already. It is not recorded.
const Unchanged db.Outcome = "unchanged"

// Result is what a run did to one PoP or, in a dry run, would do.
type Result struct {
	PoPID      string      `json:"pop_id"`
	Day        catalog.Day `json:"day"`
	Outcome    db.Outcome  `json:"outcome"`
	PlanNumber int         `json:"plan_number"` // 0 if the run failed or was dry
	Policy     string      `json:"policy,omitempty"`
	// Detail is why the plan was held, staged or failed, and any warning.
	Detail string `json:"detail,omitempty"`

	CapacityBytes   int64   `json:"capacity_bytes"`
	PlannedBytes    int64   `json:"planned_bytes"`
	ExpectedHitRate float64 `json:"expected_hit_rate"`
	// OverflowBytes is the pins and forced releases that did not fit.
	OverflowBytes int64 `json:"overflow_bytes"`

	// What the plan adds to the inventory, with its titles in the order of filling.
	FillRenditions int      `json:"fill_renditions"`
	FillBytes      int64    `json:"fill_bytes"`
	FillTitles     []string `json:"fill_titles"`

	// PaceBytesPerSecond is the PoP's billed level, under which its fills are kept. It
	// is 0 if that is not known yet, and the fills are then not paced at all.
	PaceBytesPerSecond float64 `json:"pace_bytes_per_second"`
	// UnpacedBytes is the part of FillBytes that may exceed the level: the pins and
	// forced releases, or everything if the level is not known.
	UnpacedBytes int64 `json:"unpaced_bytes"`
}

// Results has an entry for each PoP, in order of id.
type Results []Result

// Err names the PoPs whose plans failed or were held, and is nil if there are none.
func (results Results) Err() error {
	var problems []string
	for _, r := range results {
		if r.Outcome == db.Failed || r.Outcome == db.Held {
			problems = append(problems, fmt.Sprintf("%s %s: %s", r.PoPID, r.Outcome, r.Detail))
		}
	}
	const shown = 3
	count := len(problems)
	if count == 0 {
		return nil
	}
	if count > shown {
		problems = append(problems[:shown], "and more")
	}
	return fmt.Errorf("%d of %d PoPs did not get a new plan: %s", count, len(results), strings.Join(problems, "; "))
}

func (r *Result) describe(p db.Plan, outcome db.Outcome, detail string) {
	r.Outcome = outcome
	r.Detail = detail
	r.PlanNumber = p.Number
	r.Policy = p.Policy
	r.PlannedBytes = p.PlannedBytes
	r.ExpectedHitRate = p.ExpectedHitRate
}

func (r *Result) addFills(shortfalls map[string]db.Shortfall, d draft) {
	r.OverflowBytes = d.OverflowBytes
	priority := map[string]float32{}
	for _, s := range shortfalls {
		r.FillRenditions += len(s.Renditions)
		r.FillBytes += s.Bytes
		for i, id := range s.Renditions {
			title := d.Renditions[id].TitleID
			if _, seen := priority[title]; !seen {
				r.FillTitles = append(r.FillTitles, title)
			}
			priority[title] = max(priority[title], s.Priorities[i])
		}
	}
	slices.SortFunc(r.FillTitles, func(a, b string) int { return cmp.Or(cmp.Compare(priority[b], priority[a]), cmp.Compare(a, b)) })

	r.PaceBytesPerSecond = d.outlook.Upstream.P95BytesPerSecond
	r.UnpacedBytes = r.FillBytes
	if r.PaceBytesPerSecond > 0 {
		r.UnpacedBytes = d.requiredBytes(shortfalls)
	}
}

// requiredBytes returns what the pins and forced releases have yet to fill. They are always planned whole.
func (d draft) requiredBytes(shortfalls map[string]db.Shortfall) (bytes int64) {
	required := map[catalog.RenditionID]bool{}
	for _, e := range d.outlook.Forecast.Renditions {
		if e.Required {
			required[e.RenditionID] = true
		}
	}
	for applianceID, s := range shortfalls {
		for _, id := range s.Renditions {
			if required[id] {
				bytes += d.Renditions[id].SizeBytes - d.Inventory.Starts[applianceID][id]
			}
		}
	}
	return bytes
}
