package forecast

import (
	"math"
	"slices"
)

// The trees only share out again what the mix gives to the titles with at
// least this share. The long tail, where there is little to know, keeps the mix's.
const minTreeShare = 1e-4

// learned is the mix, corrected by the trees.
func (f *Forecast) learned(s *scene, explain int32) (demand []Demand, drivers []Driver) {
	m := f.model
	s.gather()
	total := s.weigh(m.mix, m.parts())
	demand = make([]Demand, len(s.candidates))
	var x []float32
	var before, after float64
	corrected := func(c *candidate) bool {
		return len(m.trees) > 0 && (c.share >= minTreeShare || c.stage == opening)
	}
	for i := range s.candidates {
		c := &s.candidates[i]
		demand[i] = Demand{Title: c.title, Views: float64(c.share)}
		if corrected(c) {
			x = s.features(x[:0], c, len(m.kinds))
			demand[i].Views *= math.Exp(float64(m.trees.predict(x)))
			before, after = before+float64(c.share), after+demand[i].Views
		}
	}
	var running float64 // the share of the titles that are not opening
	for i := range s.candidates {
		if corrected(&s.candidates[i]) {
			demand[i].Views *= before / after
		}
		if s.candidates[i].stage != opening {
			running += demand[i].Views
		}
	}
	usual := f.usualViews(s.pop)
	for i := range s.candidates {
		c, d, caution := &s.candidates[i], &demand[i], float64(m.caution)
		if c.stage == opening || s.usual == 0 {
			caution = 0
		}
		fallback := usual * caution * running * float64(s.own.pasts[c.title].last)
		d.Views = usual*(1-caution)*d.Views + fallback
		switch {
		case c.stage == opening && !m.openings:
			if d.Views = s.coldViews(s.latestRelease(c.title, s.pop, s.day)); c.title == explain {
				drivers = []Driver{{releaseCalendar, d.Views}}
			}
		case c.title == explain:
			drivers = m.mixDrivers(s, c, usual*(1-caution)/float64(total))
			if corrected(c) {
				drivers = m.addTreeDrivers(drivers, s.features(nil, c, len(m.kinds)), d.Views-fallback)
			}
			drivers = addDriver(drivers, recentViews, fallback)
		}
	}
	return demand, drivers
}

func (m *model) mixDrivers(s *scene, c *candidate, viewsPerUnit float64) (drivers []Driver) {
	x := make([]float32, m.parts())
	s.parts(c, x)
	for j := range x {
		drivers = addDriver(drivers, m.driverName(partNames[:], 2, j), float64(m.mix[c.stage][j]*x[j])*viewsPerUnit)
	}
	return drivers
}

// addTreeDrivers accounts for the change from the mix's views to the final
// ones. The trees' steps multiply, and the logarithmic mean of the two ends
// turns them into parts that add up.
func (m *model) addTreeDrivers(drivers []Driver, x []float32, views float64) []Driver {
	var start float64
	for _, d := range drivers {
		start += d.Views
	}
	if start <= 0 || views <= 0 || start == views {
		return drivers
	}
	perStep, left := (views-start)/math.Log(views/start), views-start
	for j, credit := range m.trees.attribute(x) {
		drivers = addDriver(drivers, m.driverName(featureNames, featuresPerKind, j), credit*perStep)
		left -= credit * perStep
	}
	return addDriver(drivers, rivalOpenings, left)
}

// driverName names the j-th of a list that has perKind entries for each kind of signal after its fixed ones.
func (m *model) driverName(fixed []string, perKind, j int) string {
	if j < len(fixed) {
		return fixed[j]
	}
	return "signal: " + m.kinds[(j-len(fixed))/perKind]
}

func addDriver(drivers []Driver, name string, views float64) []Driver {
	if i := slices.IndexFunc(drivers, func(d Driver) bool { return d.Name == name }); i >= 0 {
		drivers[i].Views += views
		return drivers
	}
	return append(drivers, Driver{name, views})
}
