package planning

import (
	"slices"

	"cacheadvisor/forecast"
	"cacheadvisor/internal/shared/catalog"
)

// source is where a Night gets an edge's recent history: from memory, or from a Store.
type source interface {
	// readEdge returns the night's forecast, ready to answer for the edge, and the edge's
	// preferences among episodes and bitrates. Those are nil if no title offers a choice.
	readEdge(n *Night, edge *site) (*forecast.Forecast, *preferences, error)
}

// inMemory is the history that AddViews has added.
type inMemory struct {
	forecaster *forecast.Forecaster
	choices    map[catalog.Day]choices // of the fleet, on the days that the last night used
}

func (*inMemory) readEdge(n *Night, edge *site) (*forecast.Forecast, *preferences, error) {
	if !n.hasChoices() {
		return n.forecast, nil, nil
	}
	return n.forecast, n.preferencesOf(edge.history.recent(n.from, n.day, preferenceDays), n.fleetPreferences), nil
}

// Night forecasts `day` from the views and signals before it, training if it has to.
func (p *Planner) Night(day catalog.Day, options Options) *Night {
	if p.memory == nil {
		data := p.forecastData()
		for i, edge := range p.edges {
			for _, d := range edge.history.days {
				data.PoPs[i].Days = append(data.PoPs[i].Days, forecast.Day{Day: int32(d.day), Views: p.sumByTitle(d.rows)})
			}
		}
		p.memory = &inMemory{forecaster: forecast.New(data)}
		p.signals = nil
	}
	n := p.newNight(day, options, p.memory)
	if n.options.Policy == Classic {
		n.forecast = p.memory.forecaster.Classic(int32(n.from), int32(day))
	} else {
		n.forecast = p.memory.forecaster.Learned(int32(n.from), int32(day))
	}
	if p.hasChoices() {
		n.fleetPreferences = p.memory.fleetPreferences(n)
	}
	return n
}

func (m *inMemory) fleetPreferences(n *Night) *preferences {
	var days []choices
	used := map[catalog.Day]choices{}
	for _, day := range n.fleetPreferenceDays() {
		c, known := m.choices[day]
		if !known {
			var plays []float64
			for _, edge := range n.edges {
				for _, d := range edge.history.recent(day, day+1, 1) {
					plays = n.addPlays(plays, d.rows, 1)
				}
			}
			c, _ = n.tally(plays)
		}
		used[day] = c
		days = append(days, c)
	}
	m.choices = used
	return n.fleetPreferencesOf(days)
}

// fleetPreferenceDays returns the latest days before the night on which any edge has history.
func (n *Night) fleetPreferenceDays() []catalog.Day {
	var days []catalog.Day
	for _, edge := range n.edges {
		for _, d := range edge.history.recent(n.from, n.day, preferenceDays) {
			days = append(days, d.day)
		}
	}
	slices.Sort(days)
	days = slices.Compact(days)
	return days[max(len(days)-preferenceDays, 0):]
}
