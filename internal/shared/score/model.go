package score

import (
	"math"
	"time"

	"cacheadvisor/internal/shared/catalog"
)

// The estimates of an item's share of the coming plays. The model is a weighted
// sum of them. All but the first are counts of plays that fade with time.
const (
	byForecast = iota
	hereLastMinutes
	hereLastHours
	hereLastDay
	hereLastWeek
	fleetLastHours
	fleetLastDay
	fleetLastWeek
	// fleetSteadily counts each place about once a day, and gives less weight to a burst.
	// Three plays in three cities on three days predict more than three in one evening.
	fleetSteadily
	estimates
)

// halfLives are about a factor of eight apart, so that a sum of them can follow
// demand that fades at any pace in between.
var halfLives = [estimates]time.Duration{
	hereLastMinutes: 15 * time.Minute,
	hereLastHours:   2 * time.Hour,
	hereLastDay:     16 * time.Hour,
	hereLastWeek:    128 * time.Hour,
	fleetLastHours:  2 * time.Hour,
	fleetLastDay:    16 * time.Hour,
	fleetLastWeek:   128 * time.Hour,
	fleetSteadily:   1024 * time.Hour,
}

var halfLifeHours = func() (hours [estimates]float64) {
	for e, halfLife := range halfLives {
		hours[e] = halfLife.Hours()
	}
	return hours
}()

// firstWeights hold until the appliance has seen plays to learn from.
var firstWeights = [estimates]float64{0.4, 0.075, 0.075, 0.075, 0.075, 0.075, 0.075, 0.075, 0.075}

const (
	// The weights are refitted after every refitPlays plays, and remember about memoryPlays.
	refitPlays  = 32
	memoryPlays = 1000.0
	// An item's own watch-through outweighs the usual one after this many plays.
	depthPriorPlays = 32
	// An item that is not on the disk is forgotten once all its counts are below this.
	forgottenCount = 0.05
	// maxItems bounds the memory that viewers can cause by asking for new paths.
	maxItems = 1_000_000
)

// ItemID names what is played as a whole: a rendition, or a file outside the catalogue.
type ItemID uint64

// item is what is known of the demand for an ItemID.
type item struct {
	// counts are multiplied by Model.growth, as is watched.
	counts [estimates]float32
	// watched is the bytes asked for, in whole plays. It fades as hereLastWeek does.
	watched float32
	bytes   int64 // on the disk
	id      ItemID
	class   class
}

// Model estimates how often each file will be asked for.
//
// It learns how far to trust each estimate by online expectation-maximisation:
// at each play, every estimate is credited with its part in predicting that
// play. A service whose viewers follow the calendar comes to trust the forecast,
// and one with a long tail comes to trust other PoPs. No weight is set by hand.
type Model struct {
	byID  map[ItemID]*item
	items []*item // in order of arrival, so that results do not depend on a map's order
	// itemLimit is the number of items at which the weakest are forgotten.
	itemLimit int

	// growth is what a play adds to a count at present; see fading.go.
	growth [estimates]float64
	totals [estimates]float64
	now    time.Time

	weights [estimates]float64
	// credit is each estimate's part in predicting the recent plays, and offered is the
	// part that it would have had by chance at a weight of 1. Their ratio is its next weight.
	credit, offered [estimates]float64
	unfitted        int // plays since the last refit
	// scale turns a count into its estimate's term of the sum.
	scale [estimates]float64

	playsPerDay float64 // by the forecast
	reach       catalog.Reach
	meanReach   float64
}

// NewModel returns a model that knows of no demand.
func NewModel() *Model {
	m := &Model{
		byID: map[ItemID]*item{}, itemLimit: maxItems, weights: firstWeights,
		reach: catalog.ReachOf(catalog.WatchThrough{}), meanReach: 1,
	}
	for e := range estimates {
		m.growth[e] = 1
		m.offered[e] = refitPlays
		m.credit[e] = refitPlays * firstWeights[e]
	}
	m.rescale()
	return m
}

func (m *Model) item(id ItemID) *item {
	it := m.byID[id]
	if it == nil {
		it = &item{id: id}
		m.byID[id] = it
		m.items = append(m.items, it)
	}
	return it
}

// Siblings says what the plan puts on the PoP's other appliances, and not on this one.
type Siblings struct {
	Planned []catalog.RenditionID
	// Moving is the part of Planned that is here, and not yet there. HandingOver
	// is the part of Moving for which its new holder has room.
	Moving, HandingOver []catalog.RenditionID
}

// SetForecast replaces the night's forecast, and the classes of the items.
func (m *Model) SetForecast(forecast catalog.Forecast, siblings Siblings) {
	for _, it := range m.items {
		it.counts[byForecast] = 0
		it.class = scored
	}
	m.totals[byForecast] = 0
	for _, expected := range forecast.Renditions {
		it := m.item(ItemID(expected.RenditionID))
		m.add(it, byForecast, float64(expected.Plays))
		if expected.Required {
			it.class = required
		}
	}
	m.setClass(siblings.Planned, onSibling)
	m.setClass(siblings.Moving, moving)
	m.setClass(siblings.HandingOver, handingOver)
	m.reach = forecast.Reach.OrFlat()
	m.meanReach = m.reach.Mean()
	m.playsPerDay = m.totals[byForecast] / m.meanReach
	m.rescale()
}

func (m *Model) setClass(ids []catalog.RenditionID, c class) {
	for _, id := range ids {
		m.item(ItemID(id)).class = c
	}
}

// Played records that a viewer started to play an item here.
func (m *Model) Played(id ItemID) {
	if len(m.items) >= m.itemLimit {
		m.forgetWeakest()
	}
	it := m.item(id)
	m.learnFrom(it)
	for e := hereLastMinutes; e <= hereLastWeek; e++ {
		m.add(it, e, 1)
	}
	m.rescale()
}

// Served records that a viewer was sent the given share of an item's bytes.
func (m *Model) Served(id ItemID, share float64) {
	if it := m.byID[id]; it != nil {
		it.watched += float32(share * m.growth[hereLastWeek])
	}
}

// PlayedInFleet records the plays that all the PoPs reported in the last few minutes.
func (m *Model) PlayedInFleet(plays []catalog.RenditionPlays) {
	for _, p := range plays {
		it := m.item(ItemID(p.RenditionID))
		justBefore := float64(it.counts[fleetLastHours]) / m.growth[fleetLastHours]
		m.add(it, fleetSteadily, float64(p.NewPlaces)/math.Sqrt(1+justBefore))
		for e := fleetLastHours; e <= fleetLastWeek; e++ {
			m.add(it, e, float64(p.Plays))
		}
	}
	m.rescale()
}

func (m *Model) add(it *item, estimate int, plays float64) {
	it.counts[estimate] += float32(plays * m.growth[estimate])
	m.totals[estimate] += plays * m.growth[estimate]
}

// rescale divides each weight by its estimate's total. That total counts as at
// least what the forecast leads one to expect. Otherwise the first viewer after a
// restart would be all of the recent demand, and outrank the whole plan.
func (m *Model) rescale() {
	for e := range estimates {
		least := max(m.playsPerDay*halfLifeHours[e]/24, 1) * m.growth[e]
		m.scale[e] = m.weights[e] / max(m.totals[e], least)
	}
}

// learnFrom credits each estimate with its part in predicting a play of an item.
func (m *Model) learnFrom(it *item) {
	// Some share of all plays is put down to chance. A play that no estimate predicted
	// then credits none of them.
	const chanceShare = 0.01
	predicted := chanceShare / float64(len(m.items))
	var promised float64
	for e := range estimates {
		predicted += m.scale[e] * float64(it.counts[e])
		promised += m.scale[e] * m.totals[e]
	}
	if promised == 0 {
		return
	}
	for e := range estimates {
		m.credit[e] += m.scale[e] * float64(it.counts[e]) / predicted
		m.offered[e] += m.scale[e] * m.totals[e] / m.weights[e] / promised
	}
	m.unfitted++
	if m.unfitted == refitPlays {
		m.refit()
	}
}

// refit pulls each weight toward its first value by one play's worth, so that an
// estimate that was useless for a while can recover.
func (m *Model) refit() {
	var sum float64
	for e := range estimates {
		m.weights[e] = (m.credit[e] + firstWeights[e]) / (m.offered[e] + 1)
		sum += m.weights[e]
	}
	for e := range estimates {
		m.weights[e] /= sum
		m.credit[e] *= 1 - refitPlays/memoryPlays
		m.offered[e] *= 1 - refitPlays/memoryPlays
	}
	m.unfitted = 0
}

// score is the share of the coming plays that will ask for a part of an item.
func (m *Model) score(it *item, part Part) float64 {
	var counted float64
	for e := hereLastMinutes; e < estimates; e++ {
		counted += m.scale[e] * float64(it.counts[e])
	}
	forecast := m.scale[byForecast] * float64(it.counts[byForecast])
	if part == WholeItem {
		return forecast + counted
	}
	return (forecast + counted*m.depth(it)) * m.reach[part]
}

// depth is how much of an item its viewers watch, as a multiple of the usual.
// It is far below 1 for the lowest bitrate of a ladder, which players start on
// and soon leave. The forecast counts bytes, so it needs no such correction.
func (m *Model) depth(it *item) float64 {
	prior := depthPriorPlays * m.growth[hereLastWeek] * m.meanReach
	return (float64(it.watched) + prior) / (float64(it.counts[hereLastWeek])*m.meanReach + prior)
}
