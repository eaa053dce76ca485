package backtest

import (
	"fmt"
	"slices"

	"cacheadvisor/internal/shared/units"
)

// notes returns the caveats that the reader of the report needs in order to judge its
// figures.
func (r *replay) notes() []string {
	notes := []string{}
	if days := len(r.days); days < WarmUpDays+week {
		notes = append(notes, fmt.Sprintf("The history covers only %d days, and %d are scored. One odd day can decide the result, "+
			"and the forecast needs two to three weeks to learn weekdays and releases. "+
			"Replay six weeks or more before you rely on these figures.", days, r.scoredDays()))
	}
	if r.assumedCapacity {
		notes = append(notes, fmt.Sprintf("No capacity was given, so each PoP gets %s, %.0f%% of the content that was asked for. "+
			"Read the sweep, or set --capacity.", units.FormatBytes(r.Capacity), 100*assumedShare))
	}
	if !r.timed {
		notes = append(notes, r.generatedTimesNote())
	}
	if slices.ContainsFunc(r.edges, func(s *site) bool { return s.rangesOfSlices }) {
		notes = append(notes, fmt.Sprintf("Large files are replayed in slices of %s, as nginx keeps them with its slice module, and a range "+
			"that was not logged is taken to start at 0. 'filler run' keeps whole files, so for these it would do worse than its row.",
			units.FormatBytes(r.sliceBytes())))
	}
	if r.totalsOfUnlistedPoPs > 0 {
		notes = append(notes, fmt.Sprintf("%d daily totals are for no listed edge PoP, and are left out.", r.totalsOfUnlistedPoPs))
	}
	if r.totalsOfSizelessTitles > 0 {
		notes = append(notes, fmt.Sprintf("%d daily totals are for titles with no size in the catalogue. "+
			"They count as misses where their bytes are known, and are left out where not.", r.totalsOfSizelessTitles))
	}
	return notes
}

func (r *replay) generatedTimesNote() string {
	note := "Daily totals have no times, so the views were given generated times with an evening peak. " +
		"The peak and the 95th percentile are therefore estimates."
	for _, s := range r.edges {
		for _, weight := range s.weights {
			if weight > 1 {
				return note + " On busy days a sample of the views was replayed through the caches, and their traffic was scaled up. " +
					"That overstates the cost of fills and of first requests."
			}
		}
	}
	return note
}
