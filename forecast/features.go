package forecast

import "slices"

// feature is one input of the trees.
type feature struct {
	name   string
	driver string // the part of an explanation that it counts toward
	value  func(*titleInputs) float32
}

// features lists what the trees know of a title. Most are ratios, so what is
// learned of one title or PoP carries over to any other.
//
// To add one, append an entry. Training and explanations follow this list, and a model
// that was stored with another list is fitted again. An entry can use all of titleInputs
// (inputs.go). If it needs a new statistic of the history, add that to titleStats (stats.go).
var features = []feature{
	{"mix share", recentViews, func(t *titleInputs) float32 { return t.share }},
	{"mix views", recentViews, func(t *titleInputs) float32 { return t.share * float32(t.pop.usual) }},
	{"last day over mix", recentViews, func(t *titleInputs) float32 { return t.overMix(t.own.last) }},
	{"day before last over mix", recentViews, func(t *titleInputs) float32 { return t.overMix(t.own.previous) }},
	{"fast average over mix", recentViews, func(t *titleInputs) float32 { return t.overMix(t.own.fast) }},
	{"mid average over mix", recentViews, func(t *titleInputs) float32 { return t.overMix(t.own.mid) }},
	{"growth in a day", recentViews, func(t *titleInputs) float32 { return t.ratio(t.own.last, t.own.previous) }},
	{"growth in a week", recentViews, func(t *titleInputs) float32 { return t.ratio(t.own.last, t.own.lastWeekAgo) }},
	{"days seen this week", recentViews, func(t *titleInputs) float32 { return t.own.daysSeen }},
	{"days since last seen", recentViews, func(t *titleInputs) float32 { return t.own.newest }},
	{"last day's traffic", recentViews, func(t *titleInputs) float32 { return t.pop.lastTotal / float32(max(t.pop.usual, 1)) }},

	{"slow average over mix", longRunViews, func(t *titleInputs) float32 { return t.overMix(t.own.slow) }},
	{"peak over mix", longRunViews, func(t *titleInputs) float32 { return t.overMix(t.own.peak) }},

	{"weekday", weekdayPattern, func(t *titleInputs) float32 { return float32((t.pop.day%week + week) % week) }},
	{"a week ago over mix", weekdayPattern, func(t *titleInputs) float32 { return t.overMix(t.own.weekAgo) }},
	{"last week's step", weekdayPattern, func(t *titleInputs) float32 { return t.ratio(t.own.weekAgo, t.own.lastWeekAgo) }},
	{"usual weekday step", weekdayPattern, func(t *titleInputs) float32 { return t.ratio(t.own.weekday, t.own.lastWeekday) }},
	{"region's weekday step", weekdayPattern, func(t *titleInputs) float32 { return t.regionRatio(t.region.weekAgo, t.region.lastWeekAgo) }},
	{"similar titles' weekday step", weekdayPattern, func(t *titleInputs) float32 { return t.similar.weekdayStep }},
	{"days since the last logs", weekdayPattern, func(t *titleInputs) float32 { return float32(t.pop.day - t.pop.lastSeen) }},

	{"region's last day", viewsElsewhere, func(t *titleInputs) float32 { return t.region.last }},
	{"region's last day over mix", viewsElsewhere, func(t *titleInputs) float32 { return t.overMix(t.region.last) }},
	{"region's average over mix", viewsElsewhere, func(t *titleInputs) float32 { return t.overMix(t.region.mid) }},
	{"region's growth", viewsElsewhere, func(t *titleInputs) float32 { return t.regionRatio(t.region.last, t.region.previous) }},
	{"region's fall from peak", viewsElsewhere, func(t *titleInputs) float32 { return t.regionRatio(t.region.last, t.region.peak) }},
	{"fleet's last day over mix", viewsElsewhere, func(t *titleInputs) float32 { return t.overMix(t.fleet.last) }},

	{"days since release", titleAge, func(t *titleInputs) float32 { return t.age }},
	{"days since first seen", titleAge, func(t *titleInputs) float32 { return t.own.oldest }},

	{"cold start", releaseCalendar, func(t *titleInputs) float32 { return t.coldStart }},
	{"region's cold start", releaseCalendar, func(t *titleInputs) float32 { return t.regionColdStart }},

	{"similar titles' share", localTaste, func(t *titleInputs) float32 { return t.similar.share }},
	{"similar titles' lift", localTaste, func(t *titleInputs) float32 { return t.similar.lift }},

	{"openings' share", rivalOpenings, func(t *titleInputs) float32 { return t.pop.openingShare }},
	{"similar openings' share", rivalOpenings, func(t *titleInputs) float32 { return t.similar.openingShare }},
}

// mixShareFeature is the index of the prediction that the trees start from.
var mixShareFeature = slices.IndexFunc(features, func(f feature) bool { return f.name == "mix share" })

// signalFeatures follow features, once for each kind of signal that the model uses.
var signalFeatures = []struct {
	name  string
	value func(t *titleInputs, here, fleet signalValue) float32
}{
	{"signal", func(_ *titleInputs, here, _ signalValue) float32 { return here.last }},
	{"signal over mix", func(t *titleInputs, here, _ signalValue) float32 { return t.overMix(here.last) }},
	{"earlier signal over mix", func(t *titleInputs, here, _ signalValue) float32 { return t.overMix(here.earlier) }},
	{"fleet's signal", func(_ *titleInputs, _, fleet signalValue) float32 { return fleet.last }},
}

func featureNames() (names []string) {
	for _, f := range features {
		names = append(names, f.name)
	}
	for _, f := range signalFeatures {
		names = append(names, f.name)
	}
	return names
}

// featureDriver names the driver that the trees' jth feature counts toward.
func (m *model) featureDriver(j int) string {
	if j < len(features) {
		return features[j].driver
	}
	return signalDriver(m.Kinds[(j-len(features))/len(signalFeatures)])
}

// titleInputs is all that a feature may look at: one candidate, whose share is set, in one PoP.
type titleInputs struct {
	*candidate
	pop                *popInputs
	own, region, fleet *titleStats
	similar            similarTitles
}

// appendFeatures appends the values of a candidate's features, for a model with so many kinds of signal.
func (in *popInputs) appendFeatures(values []float32, c *candidate, kinds int) []float32 {
	t := &in.current
	*t = titleInputs{
		candidate: c,
		pop:       in,
		own:       &in.own.titles[c.title],
		region:    &in.region.titles[c.title],
		fleet:     &in.stats[in.fleet].titles[c.title],
		similar:   in.similarTo(c),
	}
	for i := range features {
		values = append(values, features[i].value(t))
	}
	here := in.ownSignals.of(c.title)
	fleet := in.fleetSignals.of(c.title)
	for kind := range kinds {
		for _, f := range signalFeatures {
			values = append(values, f.value(t, here[kind], fleet[kind]))
		}
	}
	return values
}

// overMix divides a share by the one that the mix predicts.
func (t *titleInputs) overMix(share float32) float32 { return share * (1 / t.share) }

// ratioShrinkage is the part of a title's own share that is added to both sides of a ratio.
const ratioShrinkage = 0.02

// ratio divides two of the title's shares in the PoP. A ratio of two small counts
// is noise, so it is shrunk toward 1 by adding a little to both sides.
func (t *titleInputs) ratio(a, b float32) float32 {
	shrinkage := ratioShrinkage*t.share + 1/float32(max(t.pop.usual, 1))
	return (a + shrinkage) / (b + shrinkage)
}

// regionRatio is like ratio, for two of the title's shares in the region.
func (t *titleInputs) regionRatio(a, b float32) float32 {
	shrinkage := ratioShrinkage*t.region.fast + minShare
	return (a + shrinkage) / (b + shrinkage)
}

// similarTitles describes the titles that share an attribute value with a
// candidate. Each field is a mean over the candidate's values.
type similarTitles struct {
	share        float32 // of the PoP's views
	lift         float32 // that share over their share in the region
	weekdayStep  float32 // their share on the forecast's weekday over that on the last known day's
	openingShare float32 // what those that open take, apart from the candidate
}

func (in *popInputs) similarTo(c *candidate) similarTitles {
	const shrinkage = 1e-3
	var sum similarTitles
	values := in.values[c.title]
	for _, value := range values {
		here, region := &in.own.attributes[value], &in.region.attributes[value]
		sum.share += here.mid
		sum.lift += (here.mid + shrinkage) / (region.mid + shrinkage)
		sum.weekdayStep += (here.weekday + shrinkage) / (here.lastWeekday + shrinkage)
		sum.openingShare += in.openingShareWith[value]
		if c.stage == opening {
			sum.openingShare -= c.share
		}
	}
	n := float32(max(len(values), 1))
	return similarTitles{share: sum.share / n, lift: sum.lift / n, weekdayStep: sum.weekdayStep / n, openingShare: sum.openingShare / n}
}
