package nightjob

import (
	"maps"
	"slices"
	"testing"

	"cacheadvisor/db"
	"cacheadvisor/internal/ingest/records"
	"cacheadvisor/internal/testenv"
)

// Real demand has blockbusters, holidays and PoPs that come and go, and none of
// that is a fault. Two of the sets do have one day with a fraction of its usual views.
func TestRealLogsHoldPlansOnlyAfterACollapse(t *testing.T) {
	for name, want := range map[string][]string{
		"india-cinema": {"2025-11-19"}, "japan-cinema": nil, "movie-tweets": {"2013-06-13"},
	} {
		if got := daysHeld(t, name); !slices.Equal(got, want) {
			t.Errorf("%s: plans are held on %v, want %v", name, got, want)
		}
	}
}

func daysHeld(t *testing.T, name string) []string {
	t.Helper()
	folder, err := records.ReadFolder(testenv.RealData(t, name), records.Options{})
	if err != nil {
		t.Fatal(err)
	}
	sites := make([]db.Site, len(folder.PoPs))
	for i, pop := range folder.PoPs {
		sites[i].PoP = pop
	}
	first, last := folder.Views[0].Day, folder.Views[len(folder.Views)-1].Day
	all := newDailyLogs(sites, first, last+1)
	for _, v := range folder.Views {
		all.add(v.PoPID, v.Day, v.Views)
	}
	held := map[string]bool{}
	for day := first + 1; day <= last; day++ {
		logs := newDailyLogs(sites, first, day)
		for id, views := range logs.views {
			copy(views, all.views[id])
		}
		for _, site := range sites {
			if _, grave := logs.fault(site, day); grave {
				held[day.String()] = true
			}
		}
	}
	return slices.Sorted(maps.Keys(held))
}
