package forecast

// How many known days a place's statistics cover. A region or the fleet is used only
// for recent trends, so its span can be short.
const (
	popStatsDays   = 16 * week
	widerStatsDays = 2*week + 1
	detailDays     = 4*week + 1 // older days feed only the slow average and the peak
)

// The weight that each exponential average gives to the newest day.
const (
	fastAlpha = 0.5
	midAlpha  = 0.15
	slowAlpha = 0.02
)

// titleStats is a title's history in one place, as shares of each day's views.
// Shares make busy and quiet places, and busy and quiet days, comparable.
type titleStats struct {
	last, previous  float32 // the two latest known days
	fast, mid, slow float32 // exponential averages
	peak            float32
	weekAgo         float32 // a week before the forecast day
	lastWeekAgo     float32 // a week before the latest known day
	weekday         float32 // mean of the recent days with the forecast day's weekday
	lastWeekday     float32 // the same for the latest known day, which is left out
	daysSeen        float32 // of the last seven
	newest, oldest  float32 // known days since it was last, and first, seen
}

// attributeStats is the sum of the titleStats of the titles with one attribute value.
type attributeStats struct{ mid, slow, weekday, lastWeekday, titles float32 }

// placeStats describes every title in one place, from the days before a forecast day.
type placeStats struct {
	titles     []titleStats
	seen       titleSet
	seenCount  int
	attributes []attributeStats // for each value
}

func newPlaceStats(d *dataset) *placeStats {
	return &placeStats{
		titles:     make([]titleStats, d.titles),
		seen:       newTitleSet(d.titles),
		attributes: make([]attributeStats, len(d.columnOf)),
	}
}

// compute replaces the statistics with those of days, which are the latest known
// ones before day. An unknown day is skipped, not counted as zero.
func (p *placeStats) compute(a *attributes, days series, day int32) {
	for t := range p.seen.all() {
		p.titles[t] = titleStats{}
	}
	clear(p.seen)
	fast := newDecay(fastAlpha, len(days))
	mid := newDecay(midAlpha, min(len(days), detailDays))
	slow := newDecay(slowAlpha, len(days))
	for age := range days {
		d := &days[len(days)-1-age]
		p.addDay(d, float32(age+1), slow.next())
		if age < detailDays {
			p.addDetail(d, age, fast.next(), mid.next())
		}
	}
	if len(days) > 0 {
		p.addLags(days, day)
	}
	p.sumAttributes(a)
}

func (p *placeStats) addDay(d *knownDay, age, slowWeight float32) {
	perView := 1 / d.total
	for _, v := range d.views {
		t := &p.titles[v.Title]
		share := v.Views * perView
		if t.oldest == 0 {
			t.newest = age
			p.seen.add(v.Title)
		}
		if share > t.peak {
			t.peak = share
		}
		t.oldest = age
		t.slow += slowWeight * share
	}
}

func (p *placeStats) addDetail(d *knownDay, age int, fastWeight, midWeight float32) {
	var thisWeek float32
	if age < week {
		thisWeek = 1
	}
	fastWeight /= d.total
	midWeight /= d.total
	for _, v := range d.views {
		t := &p.titles[v.Title]
		t.fast += fastWeight * v.Views
		t.mid += midWeight * v.Views
		t.daysSeen += thisWeek
	}
}

func (p *placeStats) addLags(days series, day int32) {
	latest := &days[len(days)-1]
	previous := &days[max(len(days)-2, 0)]
	p.addMean([]*knownDay{latest}, func(t *titleStats) *float32 { return &t.last })
	p.addMean([]*knownDay{previous}, func(t *titleStats) *float32 { return &t.previous })
	// The two weekdays are only ever compared, so a week counts if both are known.
	var sameWeekday, lastWeekday []*knownDay
	for back := int32(week); back < detailDays; back += week {
		same := days.on(day - back)
		last := days.on(latest.day - back)
		if same != nil && last != nil {
			sameWeekday = append(sameWeekday, same)
			lastWeekday = append(lastWeekday, last)
		}
	}
	if len(sameWeekday) == 0 {
		sameWeekday = []*knownDay{latest}
		lastWeekday = sameWeekday
	}
	p.addMean(sameWeekday[:1], func(t *titleStats) *float32 { return &t.weekAgo })
	p.addMean(lastWeekday[:1], func(t *titleStats) *float32 { return &t.lastWeekAgo })
	p.addMean(sameWeekday, func(t *titleStats) *float32 { return &t.weekday })
	p.addMean(lastWeekday, func(t *titleStats) *float32 { return &t.lastWeekday })
}

// addMean adds each title's mean share of some days to one of its fields.
func (p *placeStats) addMean(days []*knownDay, field func(*titleStats) *float32) {
	for _, d := range days {
		weight := 1 / (d.total * float32(len(days)))
		for _, v := range d.views {
			*field(&p.titles[v.Title]) += weight * v.Views
		}
	}
}

func (p *placeStats) sumAttributes(a *attributes) {
	clear(p.attributes)
	p.seenCount = 0
	for title := range p.seen.all() {
		p.seenCount++
		t := &p.titles[title]
		for _, value := range a.values[title] {
			sum := &p.attributes[value]
			sum.mid += t.mid
			sum.slow += t.slow
			sum.weekday += t.weekday
			sum.lastWeekday += t.lastWeekday
			sum.titles++
		}
	}
}

// decay yields the weights of an exponential average over n days, newest
// first. They add up to 1, so a short history is not taken for a weak one.
type decay struct{ weight, keep float32 }

func newDecay(alpha float32, n int) decay {
	var sum float32
	for range n {
		sum = sum*(1-alpha) + 1
	}
	return decay{weight: 1 / max(sum, 1), keep: 1 - alpha}
}

func (d *decay) next() float32 {
	weight := d.weight
	d.weight *= d.keep
	return weight
}
