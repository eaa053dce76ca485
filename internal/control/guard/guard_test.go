package guard

import (
	"slices"
	"strings"
	"testing"
)

func check(t *testing.T, name, got, want string) {
	t.Helper()
	if (got == "") != (want == "") || !strings.Contains(got, want) {
		t.Errorf("%s: got %q, want %q", name, got, want)
	}
}

func TestLogs(t *testing.T) {
	week := []int64{400, 350, 380, 420, 900, 1500, 1200}
	after := func(days ...int64) []int64 { return slices.Concat([]int64{0, 0, 0}, week, days) }
	for name, c := range map[string]struct {
		views []int64
		want  string
	}{
		"an ordinary Monday":      {after(300), ""},
		"a missing day":           {after(0), "no views since 1970-04-10"},
		"a long outage":           {after(make([]int64, 60)...), "missing"},
		"an outage that is over":  {after(0, 0, 390), ""},
		"a second outage":         {after(0, 390, 0), "missing"},
		"a collapse":              {after(12), "12 views on 1970-04-11"},
		"a collapse of some days": {after(12, 9, 14), "collapsed"},
		"a new level":             {after(slices.Repeat([]int64{30}, 10)...), ""},
		"after a blockbuster":     {after(9000, 20000, 15000, 500), ""},
		"a sparse PoP":            {[]int64{90, 0, 0, 200, 40, 0, 80, 0}, ""},
		"a few views a day":       {[]int64{3, 4, 3, 5, 4, 3, 3, 0}, ""},
		"a short history":         {[]int64{0, 500, 500, 500, 0}, ""},
		"no history":              {nil, ""},
	} {
		check(t, name, Logs{Views: c.views, Last: 100}.Fault(), c.want)
	}
}

func TestTurnover(t *testing.T) {
	for name, c := range map[string]struct {
		Turnover
		want string
	}{
		"most of a PoP":              {Turnover{DaysApart: 1, PlanBytes: 100, LostBytes: 70, LostTitles: 70}, "70%"},
		"the same over two days":     {Turnover{DaysApart: 2, PlanBytes: 100, LostBytes: 70, LostTitles: 70}, ""},
		"everything over two days":   {Turnover{DaysApart: 2, PlanBytes: 100, LostBytes: 100, LostTitles: 100}, "100%"},
		"a five-title PoP on Friday": {Turnover{DaysApart: 1, PlanBytes: 5, LostBytes: 5, LostTitles: 5}, ""},
		"another season":             {Turnover{DaysApart: 90, PlanBytes: 100, LostBytes: 100, LostTitles: 100}, ""},
		"an earlier day":             {Turnover{DaysApart: -3, PlanBytes: 100, LostBytes: 100, LostTitles: 100}, ""},
	} {
		check(t, name, c.Fault(0.6), c.want)
	}
}

func TestHitRateFault(t *testing.T) {
	before := Traffic{Plays: 5000, HitBytes: 90, NotPlannedBytes: 10}
	check(t, "a fall", HitRateFault(before, Traffic{500, 70, 30}, 0.1), "from 90.0% to 70.0%")
	check(t, "a dip", HitRateFault(before, Traffic{500, 85, 15}, 0.1), "")
	check(t, "too few plays", HitRateFault(before, Traffic{5, 0, 100}, 0.1), "")
	check(t, "no baseline", HitRateFault(Traffic{}, Traffic{500, 0, 100}, 0.1), "")
}
