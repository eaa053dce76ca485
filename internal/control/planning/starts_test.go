package planning

import (
	"maps"
	"testing"

	"cacheadvisor/internal/shared/catalog"
)

// startsOutlook has room for one of two titles, whose viewers mostly stop after a quarter.
func startsOutlook(t *testing.T, edit func(*Inputs)) (*Outlook, map[catalog.RenditionID]string) {
	const day = catalog.Day(20_000)
	in := Inputs{PoPs: []catalog.PoP{{ID: "p", Timezone: "UTC", CapacityBytes: 1000}}}
	titles := map[catalog.RenditionID]string{}
	for _, id := range []string{"hit", "other"} {
		key := catalog.RenditionKey{TitleID: id, Kind: catalog.Video}
		in.Renditions = append(in.Renditions, catalog.Rendition{ID: key.ID(), RenditionKey: key, SizeBytes: 1000, FileCount: 20})
		titles[key.ID()] = id
	}
	edit(&in)
	planner, err := New(in)
	if err != nil {
		t.Fatal(err)
	}
	watched := catalog.DailyWatchThrough{PoPID: "p", Day: day - 1}
	for viewer := range 1000 {
		watched.Parts.Add(0, max(250, int64(viewer-750)*4), 1000)
	}
	planner.AddWatchThrough(watched)
	for id, bytes := range map[string]int64{"hit": 2000, "other": 500} {
		planner.AddViews(catalog.DailyViews{Watched: catalog.Watched{PoPID: "p", TitleID: id}, Day: day - 1, Views: 1, Bytes: bytes})
	}
	outlook, err := planner.Night(day, Options{}).Outlook("p")
	if err != nil {
		t.Fatal(err)
	}
	return outlook, titles
}

func TestAPlanHoldsWhatPays(t *testing.T) {
	other := catalog.RenditionKey{TitleID: "other", Kind: catalog.Video}.ID()
	for name, c := range map[string]struct {
		edit  func(*Inputs)
		state State
		want  map[string]int64
	}{
		"the starts of both":           {want: map[string]int64{"hit": 750, "other": 250}},
		"a pin whole":                  {edit: func(in *Inputs) { in.Pins = []Pin{{TitleID: "other"}} }, want: map[string]int64{"other": 1000}},
		"a single file whole":          {edit: func(in *Inputs) { in.Renditions[0].FileCount = 1 }, want: map[string]int64{"hit": 1000}},
		"nothing, at a price per GB":   {state: State{Prices: Prices{PerGB: 0.01}}, want: map[string]int64{}},
		"what is sure, at both prices": {state: State{Prices: Prices{PerGB: 0.05, PerMbps: 1}}, want: map[string]int64{"hit": 250}},
		"what is held, at a price per GB": {
			state: State{
				Prices: Prices{PerGB: 0.01}, Inventory: map[string][]catalog.RenditionID{"p": {other}}, Starts: map[catalog.RenditionID]int64{other: 100},
			},
			want: map[string]int64{"other": 100},
		},
	} {
		if c.edit == nil {
			c.edit = func(*Inputs) {}
		}
		outlook, titles := startsOutlook(t, c.edit)
		plan := outlook.Plan(c.state, 1)
		got := map[string]int64{}
		for _, id := range plan.Appliances[0].Renditions {
			got[titles[id]] = 1000
			if start, partial := plan.Starts[id]; partial {
				got[titles[id]] = start
			}
		}
		if !maps.Equal(got, c.want) {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}

func TestExplainSaysWhenAFillCostsMoreThanAMiss(t *testing.T) {
	outlook, _ := startsOutlook(t, func(*Inputs) {})
	e, err := outlook.Plan(State{Prices: Prices{PerGB: 0.01}}, 1).Explain("hit")
	if err != nil || e.Verdict != OnDemand || e.Renditions[0].ChanceOfUse < 0.8 {
		t.Errorf("got %+v, %v", e, err)
	}
}
