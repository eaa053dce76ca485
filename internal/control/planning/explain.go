package planning

import (
	"fmt"
	"math"
	"slices"

	"cacheadvisor/forecast"
	"cacheadvisor/internal/shared/catalog"
)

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
	for i, d := range p.outlook.views {
		standings[i] = p.standing(d.Title)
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

// standing sums up the verdicts on a title's renditions. The title takes that of its
// best planned rendition or, if none is planned, of its best other one.
func (p *Plan) standing(title int32) Standing {
	o := p.outlook
	s := Standing{TitleID: o.titles[title].id, Verdict: NoSize}
	all := o.renditionsOf(title)
	rules := o.rules[title]
	var hasItem, isPlanned bool
	for r := all.from; r < all.to; r++ {
		v := p.verdictOn(r, rules)
		item := o.itemOf[r]
		if item == noItem {
			if !hasItem {
				s.Verdict = v
			}
			continue
		}
		score := float64(p.made.Scores[item])
		planned := v.Planned()
		if !hasItem || planned && !isPlanned || planned == isPlanned && score > s.Score {
			s.Verdict = v
			isPlanned = planned
		}
		s.Score = max(s.Score, score)
		hasItem = true
	}
	return s
}

// verdictOn returns what became of a rendition, given its title's rules.
func (p *Plan) verdictOn(rendition int32, rules []rule) Verdict {
	o := p.outlook
	var ruled Verdict
	if len(rules) > 0 {
		ruled = applyRules(rules, &o.episodes[o.briefs[rendition].episode])
	}
	item := int(o.itemOf[rendition])
	switch {
	case item == noItem && o.briefs[rendition].purged:
		return Purged
	case item == noItem && ruled == Excluded:
		return Excluded
	case item == noItem:
		return NoDemand
	}
	made := p.made.Verdicts[item]
	switch {
	case made.In() && ruled != "":
		return ruled
	case !made.In() && p.cut.isDeferred(item):
		return OnDemand
	}
	return verdicts[made]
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
	all := o.renditionsOf(title)
	for r := all.from; r < all.to; r++ {
		e.Renditions = append(e.Renditions, p.explainRendition(r, o.rules[title]))
	}
	e.Standing = p.standing(title)
	standings := p.Standings()
	if i := slices.IndexFunc(standings, func(s Standing) bool { return s.TitleID == titleID }); i >= 0 {
		e.Standing = standings[i]
	}
	e.Planned = e.Verdict.Planned()
	e.Reason = e.Verdict.Reason()
	e.Ranked = len(standings)
	return e, nil
}

func (p *Plan) explainRendition(rendition int32, rules []rule) RenditionVerdict {
	o := p.outlook
	v := p.verdictOn(rendition, rules)
	rv := RenditionVerdict{
		RenditionKey: o.renditions[rendition].RenditionKey, SizeBytes: o.briefs[rendition].size, Verdict: v, Reason: v.Reason(),
	}
	i := o.itemOf[rendition]
	if i == noItem {
		return rv
	}
	rv.Score = float64(p.made.Scores[i])
	rv.ChanceOfUse = catalog.ChanceOfUse(p.cut.score(int(i)))
	if v.Planned() {
		rv.PlannedBytes = p.cut.items[i].Size
	}
	for _, a := range p.Appliances {
		if slices.Contains(a.Renditions, o.briefs[rendition].id) {
			rv.Appliances = append(rv.Appliances, a.ApplianceID)
		}
	}
	return rv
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
