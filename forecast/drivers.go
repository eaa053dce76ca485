package forecast

import (
	"math"
	"slices"
)

// The names of drivers.
const (
	recentViews     = "recent views here"
	longRunViews    = "views here over the long run"
	weekdayPattern  = "day of the week"
	viewsElsewhere  = "views in the region and the fleet"
	releaseCalendar = "release calendar and similar titles"
	statedViews     = "expected views in the release calendar"
	anyTitlesChance = "the chance that any title has"
	titleAge        = "time since release"
	localTaste      = "local taste for its attributes"
	rivalOpenings   = "other titles"
)

func signalDriver(kind string) string { return "signal: " + kind }

// mixDrivers splits the views that the mix gives a candidate among its estimates.
func (m *model) mixDrivers(in *popInputs, c *candidate, viewsPerUnit float64) (drivers []Driver) {
	estimates := make([]float32, m.estimates())
	in.writeEstimates(estimates, c)
	for j, estimate := range estimates {
		drivers = addDriver(drivers, m.estimateDriver(j), float64(m.Mix[c.stage][j]*estimate)*viewsPerUnit)
	}
	return drivers
}

// addTreeDrivers accounts for the change from the mix's views to the final
// ones. The trees' steps multiply, and the logarithmic mean of the two ends
// turns them into parts that add up.
func (m *model) addTreeDrivers(drivers []Driver, values []float32, views float64) []Driver {
	var start float64
	for _, d := range drivers {
		start += d.Views
	}
	if start <= 0 || views <= 0 || start == views {
		return drivers
	}
	viewsPerStep := (views - start) / math.Log(views/start)
	unexplained := views - start
	for j, steps := range m.Trees.attribute(values) {
		drivers = addDriver(drivers, m.featureDriver(j), steps*viewsPerStep)
		unexplained -= steps * viewsPerStep
	}
	return addDriver(drivers, rivalOpenings, unexplained)
}

func addDriver(drivers []Driver, name string, views float64) []Driver {
	if i := slices.IndexFunc(drivers, func(d Driver) bool { return d.Name == name }); i >= 0 {
		drivers[i].Views += views
		return drivers
	}
	return append(drivers, Driver{Name: name, Views: views})
}
