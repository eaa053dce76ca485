package forecast

// How many known days a frame covers. A region's is there for its news, so it can be short.
const (
	popFrameDays  = 16 * week
	wideFrameDays = 2*week + 1
	detailDays    = 4*week + 1 // older days feed only the slow average
)

// The weight that each average gives to the newest day.
const (
	fastAlpha = 0.5
	midAlpha  = 0.15
	slowAlpha = 0.02
)

// past is a title's history in one place, as shares of each day's views.
// Shares make busy and quiet places, and busy and quiet days, comparable.
type past struct {
	last, previous  float32 // the two latest known days
	fast, mid, slow float32
	peak            float32
	weekAgo         float32 // a week before the forecast day
	lastWeekAgo     float32 // a week before the latest known day
	weekday         float32 // mean of the recent days with the forecast day's weekday
	lastWeekday     float32 // the same for the latest known day, which is left out
	daysSeen        float32 // of the last seven
	newest, oldest  float32 // known days since it was last, and first, seen
}

// taste is the sum of the pasts of the titles with one attribute value.
type taste struct{ mid, slow, weekday, lastWeekday, titles float32 }

// frame is every title's past in one place, as seen on the eve of one day.
type frame struct {
	pasts  []past
	seen   titleSet
	count  int // of seen
	tastes []taste
}

func newFrame(w *world) *frame {
	return &frame{pasts: make([]past, w.titles), seen: newTitleSet(w.titles), tastes: make([]taste, len(w.columnOf))}
}

// look fills the frame from days, which are the latest known ones before day.
// An unknown day is skipped, not counted as zero.
func (f *frame) look(w *world, days []observed, day int32) {
	for t := range f.seen.all() {
		f.pasts[t] = past{}
	}
	clear(f.seen)
	fast, mid, slow := newDecay(fastAlpha, len(days)), newDecay(midAlpha, min(len(days), detailDays)), newDecay(slowAlpha, len(days))
	for age := range days {
		d := &days[len(days)-1-age]
		f.addDay(d, float32(age+1), slow.next())
		if age < detailDays {
			f.addDetail(d, age, fast.next(), mid.next())
		}
	}
	if len(days) > 0 {
		f.addLags(days, day)
	}
	f.sumTastes(w)
}

func (f *frame) addDay(d *observed, age, weight float32) {
	perView := 1 / d.total
	for _, v := range d.views {
		p, share := &f.pasts[v.Title], v.Views*perView
		if p.oldest == 0 {
			p.newest = age
			f.seen.add(v.Title)
		}
		if share > p.peak {
			p.peak = share
		}
		p.oldest = age
		p.slow += weight * share
	}
}

func (f *frame) addDetail(d *observed, age int, fast, mid float32) {
	var thisWeek float32
	if age < week {
		thisWeek = 1
	}
	fast, mid = fast/d.total, mid/d.total
	for _, v := range d.views {
		p := &f.pasts[v.Title]
		p.fast += fast * v.Views
		p.mid += mid * v.Views
		p.daysSeen += thisWeek
	}
}

func (f *frame) addLags(days []observed, day int32) {
	s, latest := series{days: days}, days[len(days)-1].day
	f.addMean([]*observed{s.on(latest)}, func(p *past) *float32 { return &p.last })
	f.addMean([]*observed{&days[max(len(days)-2, 0)]}, func(p *past) *float32 { return &p.previous })
	// The pairs are only ever compared, so a week counts if both its days are known.
	var same, before []*observed
	for back := int32(week); back < detailDays; back += week {
		if a, b := s.on(day-back), s.on(latest-back); a != nil && b != nil {
			same, before = append(same, a), append(before, b)
		}
	}
	if len(same) == 0 {
		same = []*observed{s.on(latest)}
		before = same
	}
	f.addMean(same[:1], func(p *past) *float32 { return &p.weekAgo })
	f.addMean(before[:1], func(p *past) *float32 { return &p.lastWeekAgo })
	f.addMean(same, func(p *past) *float32 { return &p.weekday })
	f.addMean(before, func(p *past) *float32 { return &p.lastWeekday })
}

func (f *frame) addMean(days []*observed, field func(*past) *float32) {
	for _, d := range days {
		weight := 1 / (d.total * float32(len(days)))
		for _, v := range d.views {
			*field(&f.pasts[v.Title]) += weight * v.Views
		}
	}
}

func (f *frame) sumTastes(w *world) {
	clear(f.tastes)
	f.count = 0
	for t := range f.seen.all() {
		f.count++
		p := &f.pasts[t]
		for _, value := range w.values[t] {
			sum := &f.tastes[value]
			sum.mid += p.mid
			sum.slow += p.slow
			sum.weekday += p.weekday
			sum.lastWeekday += p.lastWeekday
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
	return decay{1 / max(sum, 1), 1 - alpha}
}

func (d *decay) next() float32 {
	weight := d.weight
	d.weight *= d.keep
	return weight
}
