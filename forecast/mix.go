package forecast

// The parts of the mix. Each is an estimate of a title's share by itself.
const (
	partLast = iota
	partFast
	partMid
	partSlow
	partWeekday
	partRegionLast
	partRegionMid
	partFleet
	partEven // the same for all, so that bursts that nothing foretells are not put down to the other parts
	partCold
	partRegionCold
	partSignals // two for each kind: the last day's, and the week's before it
	parts       = partSignals + 2*maxKinds
)

// The names of drivers.
const (
	recentViews     = "recent views here"
	longRunViews    = "views here over the long run"
	weekdayPattern  = "day of the week"
	viewsElsewhere  = "views in the region and the fleet"
	releaseCalendar = "release calendar and similar titles"
	statedViews     = "expected views in the release calendar"
	chance          = "the chance that any title has"
	titleAge        = "time since release"
	localTaste      = "local taste for its attributes"
	rivalOpenings   = "other titles"
)

var partNames = [partSignals]string{
	recentViews, recentViews, recentViews, longRunViews, weekdayPattern,
	viewsElsewhere, viewsElsewhere, viewsElsewhere, chance, releaseCalendar, releaseCalendar,
}

// mix is a weighted sum of simple estimates, with weights for each stage. It
// is a fair forecast alone, and cheap enough for every title of a catalogue.
type mix [stages][parts]float32

// plainMix is where fitting starts, and where a weight stays without evidence.
var plainMix = mix{
	established: {0.4, 0.2, 0.15, 0.08, 0.05, 0.05, 0.05, 0.02, 0.01},
	young:       {0.7, 0.15, 0.03, 0.01, 0.01, 0.05, 0.03, 0.02, 0.01},
	opening:     {0.3, 0.1, 0.1, 0.05, 0.02, 0.05, 0.03, 0.02, 0.01, 0.7, 0.2},
}

// minShare keeps every candidate possible, and logarithms finite.
const minShare = 1e-9

// parts writes a candidate's parts, as many as x has room for.
func (s *scene) parts(c *candidate, x []float32) {
	own, region := &s.own.pasts[c.title], &s.region.pasts[c.title]
	x[partLast], x[partFast], x[partMid], x[partSlow], x[partWeekday] = own.last, own.fast, own.mid, own.slow, own.weekday
	x[partRegionLast], x[partRegionMid] = region.last, region.mid
	x[partFleet] = s.frames[s.fleet].pasts[c.title].fast
	x[partEven] = 1 / float32(len(s.candidates))
	x[partCold], x[partRegionCold] = c.cold, c.wide
	for k, h := range s.local.of(c.title)[:(len(x)-partSignals)/2] {
		x[partSignals+2*k], x[partSignals+2*k+1] = max(h.last, 0), max(h.earlier, 0)
	}
}

func (m *mix) apply(st stage, x []float32) float32 {
	sum := float32(minShare)
	for j, v := range x {
		sum += m[st][j] * v
	}
	return sum
}

// weigh sets each candidate's share by a mix of n parts, and returns the sum that it divided by.
func (s *scene) weigh(m *mix, n int) (total float32) {
	var x [parts]float32
	for i := range s.candidates {
		c := &s.candidates[i]
		s.parts(c, x[:n])
		c.share = m.apply(c.stage, x[:n])
		total += c.share
	}
	s.rivals = 0
	clear(s.rivalsAlike)
	for i := range s.candidates {
		c := &s.candidates[i]
		if c.share /= total; c.stage == opening {
			s.rivals += c.share
			for _, value := range s.values[c.title] {
				s.rivalsAlike[value] += c.share
			}
		}
	}
	return total
}

// fitMix finds the weights under which the sampled days were likeliest, by
// multiplicative updates, which keep them positive.
func fitMix(t *table) *mix {
	const rounds, priorDays = 30, 0.5
	prior := plainMix
	scale := signalScales(t)
	for st := range prior {
		for j := partSignals; j < t.width; j++ {
			prior[st][j] = 0.05 * scale[j]
		}
	}
	m := prior
	for range rounds {
		earned, offered := m.credit(t)
		for st := range m {
			for j := range t.width {
				pseudo := priorDays / float64(scale[j])
				m[st][j] = float32((float64(m[st][j])*earned[st][j] + pseudo*float64(prior[st][j])) / (offered[st][j] + pseudo))
			}
		}
	}
	return &m
}

// credit returns, for each weight, the views that its part accounts for per
// unit of weight, and the views that it promised.
func (m *mix) credit(t *table) (earned, offered [stages][parts]float64) {
	var estimates []float32
	for _, g := range t.groups {
		var promised, came float32
		estimates = estimates[:0]
		for i := g.from; i < g.to; i++ {
			estimates = append(estimates, m.apply(t.stages[i], t.row(i)))
			promised += t.weights[i] * estimates[i-g.from]
			came += t.weights[i] * t.shares[i]
		}
		for i := g.from; i < g.to; i++ {
			e, o := &earned[t.stages[i]], &offered[t.stages[i]]
			hit, rate := t.weights[i]*t.shares[i]/estimates[i-g.from], t.weights[i]*came/promised
			for j, x := range t.row(i) {
				e[j] += float64(hit * x)
				o[j] += float64(rate * x)
			}
		}
	}
	return earned, offered
}

// signalScales returns the factor that brings each part to the size of a
// share. Signals come in any unit; the other parts are shares already.
func signalScales(t *table) (scale [parts]float32) {
	var shares, values [parts]float64
	for i, weight := range t.weights {
		for j, x := range t.row(i) {
			if x > 0 {
				shares[j] += float64(weight * t.shares[i])
				values[j] += float64(weight * x)
			}
		}
	}
	for j := range scale {
		switch {
		case j < partSignals:
			scale[j] = 1
		case shares[j] > 0 && values[j] > 1e-20:
			scale[j] = float32(shares[j] / values[j])
		default:
			scale[j] = 1e-30 // never seen with a view: worth nothing
		}
	}
	return scale
}
