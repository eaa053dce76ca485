package forecast

import "slices"

// A title is young for this many known days after it is first seen or released.
const youngDays = 3

// dayInputs is the part of one day's model inputs that all PoPs share.
type dayInputs struct {
	*window
	day          int32
	kindSlots    []int         // for each kind of signal, its index in the model's kinds, or -1
	stats        []*placeStats // for the places from which PoPs borrow, and the fleet
	fleetSignals signalValues  // all the signals, wherever they were stated
}

func newDayInputs(w *window, m *model) *dayInputs {
	in := &dayInputs{window: w, stats: make([]*placeStats, len(w.places))}
	for _, kind := range w.kinds {
		in.kindSlots = append(in.kindSlots, slices.Index(m.Kinds, kind))
	}
	return in
}

// compute replaces the inputs with those that the given PoPs need for a day.
func (in *dayInputs) compute(day int32, pops []int) {
	in.day = day
	wanted := map[int]bool{in.fleet: true}
	for _, pop := range pops {
		wanted[in.widerPlace[pop]] = true
	}
	for place := range wanted {
		if in.stats[place] == nil {
			in.stats[place] = newPlaceStats(in.dataset)
		}
		in.stats[place].compute(in.attributes, in.series[place].recent(day, widerStatsDays), day)
	}
	in.fleetSignals.reset()
	usual := in.series[in.fleet].usual(day)
	for place := range in.places {
		in.fleetSignals.add(in, place, usual)
	}
}

// stage is where a title stands in its life. Each has its own mix.
type stage uint8

const (
	established stage = iota
	young
	opening // released since the last known day
	stages
)

// candidate is a title that may be watched in a PoP on the forecast day.
type candidate struct {
	title int32
	stage stage
	age   float32 // days since its latest release; -1 without one
	// If it is opening, the share that it can expect in the PoP and in the region.
	coldStart, regionColdStart float32
	share                      float32 // by the mix
}

// popInputs is the model's inputs for one PoP and day. It is reused, for its memory.
type popInputs struct {
	*dayInputs
	pop         int
	lastSeen    int32
	usual       float64 // views on an ordinary recent day
	lastTotal   float32 // views on the last known day
	own, region *placeStats
	ownSignals  signalValues
	lifts       map[int32]float64 // see window.signalLifts; nil until asked for

	isCandidate      titleSet
	candidates       []candidate
	openingShare     float32     // the share that goes to openings
	openingShareWith []float32   // the same for the openings with each attribute value
	current          titleInputs // kept here so that computing features allocates nothing
}

func newPoPInputs(d *dataset) *popInputs {
	return &popInputs{
		own:              newPlaceStats(d),
		isCandidate:      newTitleSet(d.titles),
		openingShareWith: make([]float32, len(d.columnOf)),
	}
}

// compute replaces the inputs with those of a PoP. The classic rules need no more than this.
func (in *popInputs) compute(shared *dayInputs, pop int) {
	history := shared.series[pop]
	in.dayInputs = shared
	in.pop = pop
	in.lifts = nil
	in.lastSeen = history.lastSeen(in.day)
	in.usual = history.usual(in.day)
	in.lastTotal = 0
	if d := history.on(in.lastSeen); d != nil {
		in.lastTotal = d.total
	}
	in.own.compute(in.attributes, history.recent(in.day, popStatsDays), in.day)
}

// findCandidates lists the titles that were watched here or elsewhere, have a signal, or open.
func (in *popInputs) findCandidates() {
	in.region = in.stats[in.widerPlace[in.pop]]
	in.ownSignals.reset()
	for _, place := range in.enclosing(in.pop) {
		in.ownSignals.add(in.dayInputs, place, in.series[place].usual(in.day))
	}
	copy(in.isCandidate, in.own.seen)
	in.isCandidate.addAll(in.stats[in.fleet].seen)
	in.isCandidate.addAll(in.ownSignals.seen)
	for _, r := range in.releasesBetween(in.opensAfter(), in.day) {
		if in.applies(r, in.pop) {
			in.isCandidate.add(r.Title)
		}
	}
	in.candidates = in.candidates[:0]
	for title := range in.isCandidate.all() {
		in.candidates = append(in.candidates, in.newCandidate(title))
	}
}

// opensAfter returns the day after which a release has not yet shown in the PoP's history.
func (in *popInputs) opensAfter() int32 { return max(in.lastSeen, in.day-week) }

func (in *popInputs) newCandidate(title int32) candidate {
	c := candidate{title: title, age: -1}
	r := in.latestRelease(title, in.pop, in.day)
	if r != nil {
		c.age = float32(in.day - r.Day)
	}
	firstSeen := in.own.titles[title].oldest
	justReleased := r != nil && in.lastSeen-r.Day < youngDays
	justAppeared := firstSeen > 0 && firstSeen <= youngDays
	switch {
	case r != nil && r.Day > in.opensAfter():
		c.stage = opening
		c.coldStart = in.own.coldStart(in.attributes, title, in.precedent(r, in.pop, in.day))
		c.regionColdStart = in.region.coldStart(in.attributes, title, in.precedent(r, in.widerPlace[in.pop], in.day))
	case justReleased || justAppeared:
		c.stage = young
	}
	return c
}

// coldViews is what a release can expect on its first day, by fixed rules.
func (in *popInputs) coldViews(r *release) float64 {
	if in.lifts == nil {
		in.lifts = in.signalLifts(in.pop, in.day)
	}
	share := float64(in.own.coldStart(in.attributes, r.Title, in.precedent(r, in.pop, in.day)))
	lift := max(in.lifts[r.Title], 1)
	return min(share*lift, 1) * max(in.usual, 1)
}
