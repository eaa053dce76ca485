package forecast

const (
	// A model takes in this many kinds of signal: those with the most entries.
	maxKinds = 8
	// A title is young for this many known days after it is first seen or released.
	youngDays = 3
)

// hint is one kind of signal for one title, relative to the place's usual views.
type hint struct{ last, earlier float32 }

// hints has each title's signals of the kinds that a model uses.
type hints struct {
	values [][maxKinds]hint // nil until there is a signal
	seen   titleSet
}

func (h *hints) reset() {
	for t := range h.seen.all() {
		h.values[t] = [maxKinds]hint{}
	}
	clear(h.seen)
}

var noHints [maxKinds]hint

func (h *hints) of(title int32) *[maxKinds]hint {
	if h.values == nil {
		return &noHints
	}
	return &h.values[title]
}

// add takes in the last week of the signals stated for a place.
func (h *hints) add(e *eve, place int, usual float64) {
	for back := int32(1); back <= week; back++ {
		for _, s := range e.signalsOn(place, e.day-back) {
			slot := e.slots[s.kind]
			if slot < 0 {
				continue
			}
			if h.values == nil {
				h.values, h.seen = make([][maxKinds]hint, e.titles), newTitleSet(e.titles)
			}
			h.seen.add(s.title)
			if value := s.value / float32(max(usual, 1)); back == 1 {
				h.values[s.title][slot].last += value
			} else {
				h.values[s.title][slot].earlier += value / float32(back-1)
			}
		}
	}
}

// eve is what all PoPs share on the eve of one day.
type eve struct {
	*view
	day    int32
	slots  []int    // for each kind of signal, its place in hints; -1 if it has none
	frames []*frame // for each place that is some PoP's region, and the fleet
	hints  hints    // of the whole fleet
}

func newEve(v *view, slots []int) *eve {
	return &eve{view: v, slots: slots, frames: make([]*frame, len(v.places))}
}

// turnTo moves the eve to a day, for the given PoPs.
func (e *eve) turnTo(day int32, pops []int) {
	e.day = day
	wanted := map[int]bool{e.fleet: true}
	for _, pop := range pops {
		wanted[e.regionOf[pop]] = true
	}
	for place := range wanted {
		if e.frames[place] == nil {
			e.frames[place] = newFrame(e.world)
		}
		e.frames[place].look(e.world, e.series[place].recent(day, wideFrameDays), day)
	}
	e.hints.reset()
	usual := e.series[e.fleet].usual(day)
	for place := range e.places {
		e.hints.add(e, place, usual)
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

// candidate is a title that may be watched in a scene.
type candidate struct {
	title      int32
	stage      stage
	age        float32 // days since its latest release; -1 without one
	cold, wide float32 // its cold start in the PoP and in the region, if it is opening
	share      float32 // by the mix
}

// scene is one PoP on the eve of one day. Scenes are reused, for their memory.
type scene struct {
	*eve
	pop         int
	lastSeen    int32
	usual       float64
	lastTotal   float32
	own, region *frame
	local       hints
	lifts       map[int32]float64 // see view.signalLifts; nil until asked for

	wanted      titleSet
	candidates  []candidate
	rivals      float32   // the share that goes to openings
	rivalsAlike []float32 // the same for each attribute value
}

func newScene(w *world) *scene {
	return &scene{own: newFrame(w), wanted: newTitleSet(w.titles), rivalsAlike: make([]float32, len(w.columnOf))}
}

func (s *scene) look(e *eve, pop int) {
	history := e.series[pop]
	s.eve, s.pop, s.region, s.lifts = e, pop, e.frames[e.regionOf[pop]], nil
	s.lastSeen, s.usual, s.lastTotal = history.lastSeen(e.day), history.usual(e.day), 0
	if d := history.on(s.lastSeen); d != nil {
		s.lastTotal = d.total
	}
	s.own.look(e.world, history.recent(e.day, popFrameDays), e.day)
}

// gather lists the titles that were watched here or elsewhere, have a signal, or open.
func (s *scene) gather() {
	s.local.reset()
	for _, place := range [...]int{s.pop, s.statedRegion[s.pop], s.fleet} {
		s.local.add(s.eve, place, s.series[place].usual(s.day))
	}
	copy(s.wanted, s.own.seen)
	s.wanted.addAll(s.frames[s.fleet].seen)
	s.wanted.addAll(s.local.seen)
	for _, r := range s.releasesBetween(max(s.lastSeen, s.day-week), s.day) {
		if s.applies(r, s.pop) {
			s.wanted.add(r.Title)
		}
	}
	s.candidates = s.candidates[:0]
	for t := range s.wanted.all() {
		c := candidate{title: t, age: -1}
		r := s.latestRelease(t, s.pop, s.day)
		if r != nil {
			c.age = float32(s.day - r.Day)
		}
		switch oldest := s.own.pasts[t].oldest; {
		case r != nil && r.Day > max(s.lastSeen, s.day-week):
			c.stage = opening
			c.cold = s.own.coldStart(s.world, t, s.precedent(r, s.pop, s.day))
			c.wide = s.region.coldStart(s.world, t, s.precedent(r, s.regionOf[s.pop], s.day))
		case r != nil && s.lastSeen-r.Day < youngDays, oldest > 0 && oldest <= youngDays:
			c.stage = young
		}
		s.candidates = append(s.candidates, c)
	}
}

// coldViews is what a release can expect on its first day, by fixed rules.
func (s *scene) coldViews(r *release) float64 {
	if s.lifts == nil {
		s.lifts = s.signalLifts(s.pop, s.day)
	}
	share := float64(s.own.coldStart(s.world, r.Title, s.precedent(r, s.pop, s.day)))
	return min(share*max(s.lifts[r.Title], 1), 1) * max(s.usual, 1)
}
