package planning

import (
	"fmt"
	"math"
	"slices"

	"cacheadvisor/fillplan"
	"cacheadvisor/forecast"
	"cacheadvisor/internal/shared/catalog"
)

// Verdict says why something is in a plan or not. Its text is stored and printed.
type Verdict string

// The verdicts on what is in a plan.
const (
	Ranked Verdict = "ranked"
	Forced Verdict = "forced"
	Pinned Verdict = "pinned"
	Early  Verdict = "early"
)

// The verdicts on what is not.
const (
	BelowCutOff  Verdict = "below_cut_off"
	NotWorthFill Verdict = "not_worth_fill"
	OnDemand     Verdict = "on_demand"
	NoRoom       Verdict = "no_room"
	NoBudget     Verdict = "no_budget"
	NoDemand     Verdict = "no_demand"
	Excluded     Verdict = "excluded"
	Purged       Verdict = "purged"
	NoSize       Verdict = "no_size"
)

var reasons = map[Verdict]string{
	Ranked:       "its score is among the best that fit",
	Forced:       "its release is marked force",
	Pinned:       "it is pinned",
	Early:        "its release is too big for the nights that are left, so it is filled early",
	BelowCutOff:  "its score is below the cut-off",
	NotWorthFill: "it beats something that is held, but not by enough to pay for the fill",
	OnDemand:     "at your prices, fetching it at the first request is cheaper than filling it",
	NoRoom:       "it is larger than the room that was left",
	NoBudget:     "the fill window cannot carry it tonight",
	NoDemand:     "no demand is expected",
	Excluded:     "it is excluded, or is not licensed there on that day",
	Purged:       "it is purged",
	NoSize:       "the catalogue gives it no size and no files",
}

// Reason returns the verdict in words.
func (v Verdict) Reason() string { return reasons[v] }

// Planned reports whether the verdict is on something in the plan.
func (v Verdict) Planned() bool { return v == Ranked || v == Forced || v == Pinned || v == Early }

var verdicts = [...]Verdict{
	fillplan.Placed: Ranked, fillplan.PlacedEarly: Early, fillplan.BelowCutOff: BelowCutOff,
	fillplan.NotWorthFill: NotWorthFill, fillplan.NoRoom: NoRoom, fillplan.NoBudget: NoBudget, fillplan.NoDemand: NoDemand,
}

// Standing is how a title fared. A title is planned if any of its renditions
// is, and its score is that of its best one.
type Standing struct {
	TitleID       string  `json:"title_id"`
	Verdict       Verdict `json:"verdict"`
	ExpectedViews float64 `json:"expected_views"`
	Score         float64 `json:"score"` // expected bytes served per byte stored
	Rank          int     `json:"rank"`  // by score, from 1; 0 with no demand and no rule
}

// Driver is a part of a forecast, in views.
type Driver = forecast.Driver

// RenditionVerdict is how one rendition fared.
type RenditionVerdict struct {
	catalog.RenditionKey
	SizeBytes int64   `json:"size_bytes"`
	Score     float64 `json:"score"`
	// PlannedBytes is how much of its start is planned; 0 if it is not.
	PlannedBytes int64 `json:"planned_bytes"`
	// ChanceOfUse is the chance that a viewer asks for it on the day. Only then does
	// a fill spare a fetch at the first request.
	ChanceOfUse float64  `json:"chance_of_use"`
	Appliances  []string `json:"appliances,omitempty"`
	Verdict     Verdict  `json:"verdict"`
	Reason      string   `json:"reason"`
}

// Explanation says why a title is in a plan or not.
type Explanation struct {
	Standing
	Planned    bool               `json:"planned"`
	Reason     string             `json:"reason"`
	Method     Policy             `json:"method"` // Classic too if there was too little history to learn from
	Drivers    []Driver           `json:"drivers"`
	Ranked     int                `json:"ranked"` // how many titles have a rank
	CutOff     float64            `json:"cut_off"`
	Renditions []RenditionVerdict `json:"renditions"`
}

// Standings returns every title that has demand or a rule, in the catalogue's order.
func (p *Plan) Standings() []Standing {
	standings := make([]Standing, len(p.outlook.views))
	item := 0
	for i, d := range p.outlook.views {
		standings[i], item = p.standing(d.Title, item, nil)
		standings[i].ExpectedViews = d.Views
	}
	setRanks(standings)
	return standings
}

// setRanks ranks titles by falling score. It sorts keys that have the score's bits above
// the title's index, which is several times as fast as sorting with a comparison.
func setRanks(standings []Standing) {
	keys := make([]uint64, len(standings))
	for i := range standings {
		// The bits of a positive number are in the same order as its value.
		falling := ^math.Float32bits(float32(standings[i].Score))
		keys[i] = uint64(falling)<<32 | uint64(i)
	}
	slices.Sort(keys)
	for place, key := range keys {
		standings[uint32(key)].Rank = place + 1
	}
}

// standing judges a title whose items start at `item`, and returns where they
// end. It tells each, if that is set, of every rendition; item is then -1 for one that has none.
func (p *Plan) standing(title int32, item int, each func(rendition int32, item int, v Verdict)) (Standing, int) {
	o := p.outlook
	s := Standing{TitleID: o.titles[title].id, Verdict: NoSize}
	all := o.renditionsOf(title)
	rules := o.rules[title]
	ranked := false
	for r := all.from; r < all.to; r++ {
		v := ruling(rules, &o.episodes[o.parts[r].episode])
		at := -1
		switch {
		case item < len(o.indices) && o.indices[item] == r:
			if made := p.made.Verdicts[item]; v == "" || !made.In() {
				v = verdicts[made]
			}
			if p.cut.isDeferred(item) && !v.Planned() {
				v = OnDemand
			}
			score := float64(p.made.Scores[item])
			in := v.Planned()
			if was := s.Verdict.Planned(); !ranked || in && !was || in == was && score > s.Score {
				s.Verdict = v
			}
			s.Score = max(s.Score, score)
			ranked = true
			at = item
			item++
		case o.parts[r].purged:
			v = Purged
		case v != Excluded:
			v = NoDemand
		}
		if !ranked {
			s.Verdict = v
		}
		if each != nil {
			each(r, at, v)
		}
	}
	return s, item
}

// Explain says why a title is in the plan or not.
func (p *Plan) Explain(titleID string) (Explanation, error) {
	o := p.outlook
	title, ok := o.titleIndex[titleID]
	if !ok {
		return Explanation{}, fmt.Errorf("there is no title %q in the catalogue", titleID)
	}
	drivers, err := o.drivers(title)
	if err != nil {
		return Explanation{}, err
	}
	e := Explanation{Method: Classic, CutOff: p.CutOff, Drivers: drivers, Renditions: []RenditionVerdict{}}
	if o.forecast.IsLearned() {
		e.Method = Learned
	}
	first, _ := slices.BinarySearch(o.indices, o.renditionsOf(title).from)
	e.Standing, _ = p.standing(title, first, func(r int32, item int, v Verdict) {
		rv := RenditionVerdict{RenditionKey: o.renditions[r].RenditionKey, SizeBytes: o.parts[r].size, Verdict: v, Reason: v.Reason()}
		if item >= 0 {
			rv.Score = float64(p.made.Scores[item])
			rv.ChanceOfUse = catalog.ChanceOfUse(o.items[item].Demand / float64(max(o.items[item].Size, 1)))
		}
		if v.Planned() {
			rv.PlannedBytes = p.cut.items[item].Size
		}
		for _, a := range p.Appliances {
			if slices.Contains(a.Renditions, o.parts[r].id) {
				rv.Appliances = append(rv.Appliances, a.ApplianceID)
			}
		}
		e.Renditions = append(e.Renditions, rv)
	})
	standings := p.Standings()
	if i := slices.IndexFunc(standings, func(s Standing) bool { return s.TitleID == titleID }); i >= 0 {
		e.Standing = standings[i]
	}
	e.Planned, e.Reason, e.Ranked = e.Verdict.Planned(), e.Verdict.Reason(), len(standings)
	return e, nil
}

// drivers adds up a title's drivers over the PoPs whose viewers the site serves.
func (o *Outlook) drivers(title int32) ([]Driver, error) {
	drivers := []Driver{}
	for _, edge := range o.site.sources {
		f, _, err := o.source.readEdge(o.Night, edge)
		if err != nil {
			return nil, err
		}
		for _, d := range f.Explain(edge.index, title) {
			if i := slices.IndexFunc(drivers, func(other Driver) bool { return other.Name == d.Name }); i >= 0 {
				drivers[i].Views += d.Views
			} else {
				drivers = append(drivers, d)
			}
		}
	}
	return drivers, nil
}
