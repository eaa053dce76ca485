package planning

import (
	"cmp"
	"slices"
	"sync"

	"cacheadvisor/fillplan"
	"cacheadvisor/forecast"
	"cacheadvisor/internal/shared/catalog"
)

// Outlook is the demand for each rendition in one PoP, ready to be planned
// against any inventory and capacity.
type Outlook struct {
	*Night
	site  *site
	given bool // its demand comes from the caller, not from the forecast

	views   []forecast.Demand // in order of title
	items   []fillplan.Item
	indices []int32 // for each item, its rendition; rising
	itemOf  []int32 // for each rendition, its item or noItem
	rules   map[int32][]rule
	demand  float64 // bytes, with what cannot be planned
}

// noItem stands for the item of a rendition that is not offered to the planner.
const noItem = -1

// Outlook forecasts one PoP. A shield's is the sum of its edges'.
func (n *Night) Outlook(popID string) (*Outlook, error) {
	s, err := n.site(popID)
	if err != nil {
		return nil, err
	}
	o := &Outlook{Night: n, site: s, rules: n.rulesFor(s)}
	if len(s.sources) == 1 {
		err = o.addEdge(s.sources[0])
	} else {
		err = o.addEdges(s.sources)
	}
	if err != nil {
		return nil, err
	}
	for _, edge := range s.sources {
		_, other := edge.history.usualBytes(n.from, n.day)
		o.demand += other
	}
	return o, nil
}

// setViews keeps the titles' forecasts, adds those that only a rule names, and makes room for their items.
func (o *Outlook) setViews(views []forecast.Demand) {
	sorted := len(views)
	for t := range o.rules {
		if _, found := findTitle(views[:sorted], t); !found {
			views = append(views, forecast.Demand{Title: t})
		}
	}
	if len(views) > sorted {
		slices.SortFunc(views, func(a, b forecast.Demand) int { return cmp.Compare(a.Title, b.Title) })
	}
	items := 0
	for _, d := range views {
		items += o.renditionsOf(d.Title).len()
	}
	o.views = views
	o.reserve(items)
}

// spareItems has the lists of outlooks that have been released. For a catalogue of
// 120,000 renditions, each takes 6 MB.
var spareItems = sync.Pool{New: func() any { return new([]fillplan.Item) }}

// Release lets a later outlook reuse this one's memory. It is optional. Afterwards,
// the outlook and the methods of its plans must not be used.
func (o *Outlook) Release() {
	items := o.items
	o.items = nil
	spareItems.Put(&items)
}

// reserve makes room for so many items.
func (o *Outlook) reserve(items int) {
	spare, _ := spareItems.Get().(*[]fillplan.Item)
	o.items = slices.Grow((*spare)[:0], items)
	o.indices = make([]int32, 0, items)
	o.itemOf = slices.Repeat([]int32{noItem}, len(o.briefs))
}

func findTitle(views []forecast.Demand, title int32) (int, bool) {
	return slices.BinarySearchFunc(views, title, func(d forecast.Demand, t int32) int { return cmp.Compare(d.Title, t) })
}

// forecastEdge returns an edge's demand for titles, and what splits that among renditions.
func (n *Night) forecastEdge(edge *site) ([]forecast.Demand, *splitter, error) {
	f, own, err := n.source.readEdge(n, edge)
	if err != nil {
		return nil, nil, err
	}
	sp := &splitter{Night: n, site: edge, lastSeen: catalog.Day(f.LastSeen(edge.index)), own: own, fleet: n.fleetPreferences}
	return f.PoP(edge.index), sp, nil
}

// addEdge makes the items of a PoP that serves one edge's viewers.
func (o *Outlook) addEdge(edge *site) error {
	demand, sp, err := o.forecastEdge(edge)
	if err != nil {
		return err
	}
	o.setViews(demand)
	for _, d := range o.views {
		rules := o.rules[d.Title]
		sp.split(d, func(r int32, today, later float64) { o.addItem(r, today, later, d.DaysAhead, rules) })
	}
	return nil
}

// addEdges makes the items of a shield, by adding up its edges' demand.
func (o *Outlook) addEdges(edges []*site) error {
	titles := make([]forecast.Demand, len(o.titles))
	today := make([]float64, len(o.briefs))
	later := make([]float64, len(o.briefs))
	for _, edge := range edges {
		demand, sp, err := o.forecastEdge(edge)
		if err != nil {
			return err
		}
		for _, d := range demand {
			t := &titles[d.Title]
			t.Title = d.Title
			t.Views += d.Views
			t.LaterViews += d.LaterViews
			t.DaysAhead = max(t.DaysAhead, d.DaysAhead)
			sp.split(d, func(r int32, playsToday, playsLater float64) {
				today[r] += playsToday
				later[r] += playsLater
			})
		}
	}
	o.setViews(slices.DeleteFunc(titles, func(d forecast.Demand) bool { return d.Views+d.LaterViews == 0 }))
	for _, d := range o.views {
		all := o.renditionsOf(d.Title)
		rules := o.rules[d.Title]
		for r := all.from; r < all.to; r++ {
			o.addItem(r, today[r], later[r], d.DaysAhead, rules)
		}
	}
	return nil
}

// addItem takes a rendition's expected plays. Renditions must come in order.
// An episode cannot be played without its lowest rung, or without what lies beside its
// ladder, such as audio and subtitles. Those are marked as essential.
func (o *Outlook) addItem(r int32, today, later float64, daysAhead int, rules []rule) {
	p := &o.briefs[r]
	size := float64(max(p.size, 1))
	e := &o.episodes[p.episode]
	o.demand += today * size
	verdict := applyRules(rules, e)
	if p.purged || verdict == Excluded {
		return
	}
	lowest := len(o.items) == 0 || o.items[len(o.items)-1].Group != p.episode
	if lowest && r >= e.ladder.to && e.ladder.len() > 0 {
		return // the whole ladder is purged, and the rest is no use alone
	}
	item := fillplan.Item{
		Key: uint64(p.id), Size: p.size, Demand: today * size, Later: later * size, Nights: uint8(daysAhead),
		Group: p.episode, Essential: lowest || r >= e.ladder.to,
	}
	if verdict != "" {
		item.Class = fillplan.Forced
	}
	o.itemOf[r] = int32(len(o.items))
	o.items = append(o.items, item)
	o.indices = append(o.indices, r)
}

// Given returns an outlook whose demand the caller states, such as yesterday's.
// It is planned for that demand alone: with no rules, and no price on a fill.
func (n *Night) Given(popID string, loads []Load) (*Outlook, error) {
	s, err := n.site(popID)
	if err != nil {
		return nil, err
	}
	o := &Outlook{Night: n, site: s, given: true}
	loads = SumLoads(loads)
	o.reserve(len(loads))
	for len(loads) > 0 {
		all := n.episodes[n.briefs[loads[0].Rendition].episode].all
		for r := all.from; r < all.to; r++ {
			var bytes float64
			if len(loads) > 0 && loads[0].Rendition == r {
				bytes = loads[0].Bytes
				loads = loads[1:]
			}
			o.addItem(r, bytes/float64(max(n.briefs[r].size, 1)), 0, 0, nil)
		}
	}
	return o, nil
}

// item returns the index of a rendition's item, if it has one.
func (o *Outlook) item(id catalog.RenditionID) (int, bool) {
	r, ok := o.renditionIndex[id]
	if !ok {
		return 0, false
	}
	return int(o.itemOf[r]), o.itemOf[r] != noItem
}

// itemsOf returns the items of those renditions that have one.
func (o *Outlook) itemsOf(ids []catalog.RenditionID) []int32 {
	items := make([]int32, 0, len(ids))
	for _, id := range ids {
		if r, ok := o.renditionIndex[id]; ok {
			items = append(items, o.itemOf[r])
		}
	}
	return slices.DeleteFunc(items, func(item int32) bool { return item == noItem })
}
