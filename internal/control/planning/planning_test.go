package planning

import (
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/window"
)

const today catalog.Day = 20_050

type scenario struct {
	Inputs
	views   []catalog.DailyViews
	options Options
}

func (s *scenario) pop(id string, capacity int64) *catalog.PoP {
	s.PoPs = append(s.PoPs, catalog.PoP{ID: id, Region: "r", CapacityBytes: capacity})
	return &s.PoPs[len(s.PoPs)-1]
}

func (s *scenario) rendition(key catalog.RenditionKey, size int64) catalog.RenditionID {
	s.Renditions = append(s.Renditions, catalog.Rendition{ID: key.ID(), RenditionKey: key, SizeBytes: size})
	return key.ID()
}

func (s *scenario) film(id string) catalog.RenditionID {
	return s.rendition(catalog.RenditionKey{TitleID: id, Kind: catalog.Video}, 100)
}

// episode adds rungs of 10, 30 and 60 bytes, 4 of audio and 1 of playlists.
func (s *scenario) episode(titleID, id string) {
	for _, kbps := range []int{1000, 3000, 6000} {
		s.rendition(catalog.RenditionKey{TitleID: titleID, EpisodeID: id, Kind: catalog.Video, BitrateKbps: kbps}, int64(kbps/100))
	}
	s.rendition(catalog.RenditionKey{TitleID: titleID, EpisodeID: id, Kind: catalog.Audio, BitrateKbps: 128}, 4)
	s.rendition(catalog.RenditionKey{TitleID: titleID, EpisodeID: id, Kind: catalog.Common}, 1)
}

// watch adds the same demand on each of the last 30 days.
func (s *scenario) watch(pop, title, episode string, kbps int, views, bytes int64) {
	for day := today - 30; day < today; day++ {
		s.views = append(s.views, catalog.DailyViews{
			Watched: catalog.Watched{PoPID: pop, TitleID: title, EpisodeID: episode, BitrateKbps: kbps}, Day: day, Views: views, Bytes: bytes,
		})
	}
}

// films has a PoP "p" with room for n of the films a to d, watched in that order.
func films(n int64) *scenario {
	s := &scenario{}
	s.pop("p", 100*n)
	for i, id := range []string{"a", "b", "c", "d"} {
		s.film(id)
		s.watch("p", id, "", 0, int64(400-100*i), 0)
	}
	return s
}

func (s *scenario) plan(t *testing.T, popID string, state State) *Plan {
	t.Helper()
	p, err := New(s.Inputs)
	if err != nil {
		t.Fatal(err)
	}
	for _, v := range s.views {
		p.AddViews(v)
	}
	plan, err := p.Night(today, s.options).Plan(popID, state)
	if err != nil {
		t.Fatal(err)
	}
	return plan
}

func (s *scenario) expect(t *testing.T, popID string, state State, want string) *Plan {
	t.Helper()
	plan := s.plan(t, popID, state)
	var got []string
	for _, r := range s.Renditions {
		if slices.ContainsFunc(plan.Appliances, func(a AppliancePlan) bool { return slices.Contains(a.Renditions, r.ID) }) {
			got = append(got, r.String())
		}
	}
	if strings.Join(got, ", ") != want {
		t.Errorf("%s holds %s, want %s", popID, strings.Join(got, ", "), want)
	}
	return plan
}

func expectVerdicts(t *testing.T, plan *Plan, want map[string]Verdict) {
	t.Helper()
	for title, verdict := range want {
		if e, err := plan.Explain(title); err != nil || e.Verdict != verdict || e.Reason == "" || e.Planned != verdict.Planned() {
			t.Errorf("%s: got %+v, %v; want %s", title, e, err, verdict)
		}
	}
}

func TestExplain(t *testing.T) {
	s := films(2)
	s.film("unwatched")
	s.Titles = []catalog.Title{{ID: "sizeless"}}
	s.watch("p", "not in the catalogue", "", 0, 1, 40_000)
	plan := s.expect(t, "p", State{}, "a, b")
	expectVerdicts(t, plan, map[string]Verdict{"a": Ranked, "c": BelowCutOff, "unwatched": NoDemand, "sizeless": NoSize})
	if e, _ := plan.Explain("c"); e.Rank != 3 || e.Ranked != 4 || int(e.ExpectedViews+0.5) != 200 || int(e.CutOff+0.5) != 300 ||
		e.Method != Learned || len(e.Drivers) == 0 {
		t.Errorf("got %+v", e)
	}
	if rate := plan.ExpectedHitRate; rate < 0.49 || rate > 0.51 {
		t.Errorf("expects a hit rate of %v, with 70,000 of 140,000 bytes held", rate)
	}
	if _, err := plan.Explain("nothing"); err == nil {
		t.Error("an unknown title is explained")
	}
}

func TestPinsExclusionsAndPurges(t *testing.T) {
	s := films(2)
	s.film("e")
	s.Purged = []catalog.RenditionID{s.Renditions[0].ID}
	s.Pins = []Pin{
		{TitleID: "a"}, {TitleID: "b"}, {TitleID: "b", PoPID: "p", Exclude: true},
		{TitleID: "c", PoPID: "other", Exclude: true}, {TitleID: "e"},
	}
	plan := s.expect(t, "p", State{Inventory: map[string][]catalog.RenditionID{"p": s.Purged}}, "c, e")
	expectVerdicts(t, plan, map[string]Verdict{"a": Purged, "b": Excluded, "e": Pinned})
}

// Forcing every release near its day would fill a PoP with what nobody watches.
func TestOnlyReleasesMarkedForceGoFirst(t *testing.T) {
	for _, policy := range []Policy{Learned, Classic} {
		s := films(2)
		s.options.Policy = policy
		for _, id := range []string{"x", "y", "z"} {
			s.film(id)
			s.Releases = append(s.Releases, catalog.Release{TitleID: id, Day: today + 1, ExpectedViews: 5})
		}
		s.expect(t, "p", State{}, "a, b")
		s.Releases[0].Force = true
		expectVerdicts(t, s.expect(t, "p", State{}, "a, x"), map[string]Verdict{"x": Forced})
		s.Releases[1].Force, s.Releases[2].Force = true, true
		if plan := s.expect(t, "p", State{}, "x, y"); plan.OverflowBytes != 100 || len(plan.Overflow) != 1 {
			t.Errorf("the overflow is %v", plan.Overflow)
		}
	}
}

func TestEachPoPGetsItsOwnRungsAndEpisodes(t *testing.T) {
	s := &scenario{}
	s.pop("phones", 45)
	s.pop("screens", 75)
	s.episode("show", "e1")
	s.episode("show", "e2")
	s.watch("phones", "show", "e1", 2900, 100, 0)
	s.watch("screens", "show", "e2", 6000, 9000, 6000)
	s.watch("screens", "show", "e2", 128, 9000, 400)
	s.watch("screens", "show", "e1", 1000, 90_000, 10)
	s.expect(t, "phones", State{}, "show e1 1000k, show e1 3000k, show e1 audio 128k, show e1 common")
	s.expect(t, "screens", State{}, "show e2 1000k, show e2 6000k, show e2 audio 128k, show e2 common")
}

func TestNewEpisodeTakesThePoPsUsualRungs(t *testing.T) {
	s := &scenario{}
	s.pop("p", 90)
	for _, id := range []string{"e1", "e2", "e3"} {
		s.episode("show", id)
	}
	s.Releases = []catalog.Release{{TitleID: "show", EpisodeID: "e2", Day: today}, {TitleID: "show", EpisodeID: "e3", Day: today + 7}}
	s.watch("p", "show", "e1", 3000, 100, 0)
	s.expect(t, "p", State{}, "show e1 1000k, show e1 3000k, show e1 audio 128k, show e1 common, "+
		"show e2 1000k, show e2 3000k, show e2 audio 128k, show e2 common")
}

func TestWindowLimitsTheFill(t *testing.T) {
	s := films(4)
	s.PoPs[0].FillWindow = window.Window{Start: 23*60 + 59, End: 1}
	s.PoPs[0].FillBytesPerSecond = 1
	plan := s.expect(t, "p", State{Inventory: map[string][]catalog.RenditionID{"p": {s.Renditions[3].ID}}}, "a, d")
	expectVerdicts(t, plan, map[string]Verdict{"b": NoBudget})
}

func TestDrainingApplianceGetsNothing(t *testing.T) {
	s := films(3)
	s.Appliances = []catalog.Appliance{{ID: "old", PoPID: "p", CapacityBytes: 900, Draining: true}, {ID: "stays", PoPID: "p", CapacityBytes: 200}}
	plan := s.expect(t, "p", State{Inventory: map[string][]catalog.RenditionID{"old": {s.Renditions[0].ID}}}, "a, b")
	if len(plan.Appliances[0].Renditions) > 0 || plan.FillBytes != 200 {
		t.Errorf("got %+v", plan)
	}
}

func TestShieldServesItsRegionsEdges(t *testing.T) {
	s := films(1)
	s.pop("q", 100)
	s.pop("far", 100).Region = "elsewhere"
	s.pop("shield", 200).Role = catalog.Shield
	s.watch("q", "c", "", 0, 300, 0)
	s.watch("far", "d", "", 0, 900, 0)
	s.watch("shield", "d", "", 0, 9000, 0)
	s.expect(t, "shield", State{}, "a, c")
	s.expect(t, "shield", State{EdgeFills: []catalog.RenditionID{s.Renditions[1].ID}}, "b, c")
}

func TestPlanDependsOnlyOnTheHistoryItAsksFor(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 3))
	s := &scenario{options: Options{HistoryDays: 30}}
	for i := range 20 {
		id := fmt.Sprint("t", i)
		s.episode(id, "e1")
		s.episode(id, "e2")
		s.Titles = append(s.Titles, catalog.Title{ID: id, Attributes: map[string][]string{"genre": {fmt.Sprint(i % 3)}}})
		s.Releases = append(s.Releases, catalog.Release{TitleID: id, EpisodeID: "e2", Day: today - catalog.Day(4*i)})
	}
	for _, pop := range []string{"p", "q"} {
		s.pop(pop, 700)
		for range 6000 {
			day, title := today-90+catalog.Day(random.IntN(100)), fmt.Sprint("t", random.IntN(1+random.IntN(20)))
			watched := catalog.Watched{PoPID: pop, TitleID: title, EpisodeID: fmt.Sprint("e", random.IntN(3)), BitrateKbps: 1000 * random.IntN(7)}
			s.views = append(s.views, catalog.DailyViews{Watched: watched, Day: day, Views: 1, Bytes: random.Int64N(900)})
			s.Signals = append(s.Signals, catalog.Signal{Day: day, TitleID: title, Kind: fmt.Sprint(day / 40), Value: random.Float64()})
		}
	}
	want := s.plan(t, "p", State{})

	outside := func(day catalog.Day) bool { return day < s.options.HistoryFrom(today) || day >= today }
	s.views = slices.DeleteFunc(s.views, func(v catalog.DailyViews) bool { return outside(v.Day) })
	s.Signals = slices.DeleteFunc(s.Signals, func(v catalog.Signal) bool { return outside(v.Day) })
	for _, reverse := range []func(){
		func() { slices.Reverse(s.views) }, func() { slices.Reverse(s.Signals) }, func() { slices.Reverse(s.PoPs) },
		func() { slices.Reverse(s.Renditions) }, func() { slices.Reverse(s.Titles) }, func() { slices.Reverse(s.Releases) },
	} {
		reverse()
	}
	got := s.plan(t, "p", State{})
	if !got.outlook.forecast.IsLearned() || !reflect.DeepEqual(got.Appliances, want.Appliances) {
		t.Errorf("got %v, want %v", got.Appliances, want.Appliances)
	}
}
