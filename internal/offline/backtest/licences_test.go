package backtest

import (
	"maps"
	"slices"
	"testing"

	"cacheadvisor/internal/shared/catalog"
)

func TestALicenceKeepsATitleOutOfTheReplayedPlans(t *testing.T) {
	// daysPlanned returns the days on which the plan holds the title a.
	daysPlanned := func(licence string) (days []string) {
		files := maps.Clone(tinyFolder)
		files["pops.csv"] = "pop_id,timezone,capacity_bytes,region\np,Asia/Tokyo,300,asia\n"
		files["licences.csv"] = "title_id,region,available_until\n" + licence
		run(t, load(t, folder(t, files)), Options{OnPlan: func(day catalog.Day, _ string, titles []string) error {
			if slices.Contains(titles, "a") {
				days = append(days, day.String())
			}
			return nil
		}})
		return days
	}
	for licence, want := range map[string][]string{
		"a,asia,":       {"2026-03-02", "2026-03-03"},
		"a,,2026-03-02": {"2026-03-02"},
		"a,europe,":     nil,
	} {
		if got := daysPlanned(licence); !slices.Equal(got, want) {
			t.Errorf("with the licence %q it is planned on %v, want %v", licence, got, want)
		}
	}
}
