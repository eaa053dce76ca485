// Package planning plans a night. The schedule, the command line and the backtest
// all plan through it, so what a backtest measures is what runs.
//
// It joins forecast, which works on titles, to fillplan, which works on
// renditions. Like them it does no I/O and reads no clock. History is either added
// to a Planner whole, as the backtest does, or read a PoP at a time through a Stored.
//
// A plan is made in four steps:
//
//  1. [New] indexes the catalogue. Each row of history is resolved to the renditions
//     that it may have meant, and counted in whole plays (resolver.go, history.go).
//  2. [Planner.Night] has package forecast predict each title's views.
//  3. [Night.Outlook] splits a PoP's views among episodes and bitrates (split.go), and
//     applies pins, exclusions and purges.
//  4. [Outlook.Plan] cuts each rendition down to the start that is worth its room
//     (starts.go), and has package fillplan place those on the appliances.
package planning

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"cacheadvisor/forecast"
	"cacheadvisor/internal/shared/catalog"
)

// Policy is a way to forecast.
type Policy string

// Learned is the default. Classic is a blend of averages with a fixed release curve.
const (
	Learned Policy = "learned"
	Classic Policy = "classic"
)

// ParsePolicy reads a policy's name. The empty one is Learned.
func ParsePolicy(name string) (Policy, error) {
	if p := cmp.Or(Policy(name), Learned); p == Learned || p == Classic {
		return p, nil
	}
	return "", fmt.Errorf("there is no policy %q: choose %s or %s", name, Learned, Classic)
}

// DefaultHistoryDays reaches back to the last season of a yearly show.
const DefaultHistoryDays = 385

// Options are an operator's choices. The zero value has the defaults.
type Options struct {
	Policy      Policy
	Replicas    int // copies of each rendition in a PoP, if it has the appliances
	HistoryDays int // how far back to read, at least
}

// HistoryFrom returns the first day whose views and signals can affect the
// plan for `day`. It moves in steps, so that the nights that share a model
// also share the history that it was fitted on.
func (o Options) HistoryFrom(day catalog.Day) catalog.Day {
	const step = forecast.MaxRefitDays
	days := o.HistoryDays
	if days <= 0 {
		days = DefaultHistoryDays
	}
	lastStep := day - (day%step+step)%step
	return lastStep - catalog.Day(days)
}

// Pin keeps a title in, or out of, a PoP whatever its forecast. An exclusion
// beats a pin and a forced release.
type Pin struct {
	TitleID   string
	EpisodeID string // empty for the whole title
	PoPID     string // empty for every PoP
	Exclude   bool
}

// Inputs is all that a plan depends on, but for views and inventory. Its
// order does not matter. Entries that name an unknown title or PoP are ignored.
type Inputs struct {
	PoPs       []catalog.PoP
	Appliances []catalog.Appliance
	Titles     []catalog.Title
	Renditions []catalog.Rendition
	Releases   []catalog.Release
	Signals    []catalog.Signal
	Purged     []catalog.RenditionID
	Pins       []Pin
	Licences   catalog.Licences
	// Now rules out the licences that have ended since the planned day began. It is zero in a backtest.
	Now time.Time
}

// site is a PoP with what belongs to it.
type site struct {
	catalog.PoP
	appliances []catalog.Appliance
	history    history
	watched    []catalog.DailyWatchThrough // oldest first
	sources    []*site                     // whose viewers it serves: itself or, for a shield, its edges
	index      int                         // among the forecast's PoPs; -1 for a shield
}

// Planner holds the inputs and the history. Add the views first, then ask for
// nights; neither is safe for concurrent use.
type Planner struct {
	*resolver
	sites   map[string]*site
	edges   []*site
	pins    []Pin
	signals []catalog.Signal

	licences catalog.Licences
	now      time.Time

	lastSite *site     // of the last row added, since the next is usually of the same PoP
	memory   *inMemory // nil until the first night
}

// New indexes the inputs.
func New(in Inputs) (*Planner, error) {
	lib, err := newLibrary(in)
	if err != nil {
		return nil, err
	}
	p := &Planner{
		resolver: newResolver(lib), sites: map[string]*site{},
		pins: in.Pins, signals: in.Signals, licences: in.Licences, now: in.Now,
	}
	pops := slices.SortedFunc(slices.Values(in.PoPs), func(a, b catalog.PoP) int { return cmp.Compare(a.ID, b.ID) })
	for _, pop := range pops {
		if p.sites[pop.ID] != nil {
			return nil, fmt.Errorf("PoP %q is listed twice", pop.ID)
		}
		s := &site{PoP: pop, index: -1}
		p.sites[pop.ID] = s
		if pop.Role != catalog.Shield {
			s.index = len(p.edges)
			s.sources = []*site{s}
			p.edges = append(p.edges, s)
		}
	}
	for _, a := range in.Appliances {
		if s := p.sites[a.PoPID]; s != nil {
			s.appliances = append(s.appliances, a)
		}
	}
	for _, s := range p.sites {
		p.complete(s)
	}
	return p, nil
}

// complete gives a PoP that lists no appliance one of its own name, and a shield its edges.
func (p *Planner) complete(s *site) {
	slices.SortFunc(s.appliances, func(a, b catalog.Appliance) int { return cmp.Compare(a.ID, b.ID) })
	if len(s.appliances) == 0 {
		s.appliances = []catalog.Appliance{{ID: s.ID, PoPID: s.ID, CapacityBytes: s.CapacityBytes}}
	}
	if s.Role == catalog.Shield {
		for _, edge := range p.edges {
			if s.Region == "" || edge.Region == s.Region {
				s.sources = append(s.sources, edge)
			}
		}
	}
}

func (p *Planner) site(popID string) (*site, error) {
	if s := p.sites[popID]; s != nil {
		return s, nil
	}
	return nil, fmt.Errorf("there is no PoP %q", popID)
}

// Night is the forecast for one day, ready to plan any PoP. It is safe for
// concurrent use, also while the Planner makes other nights.
type Night struct {
	*Planner
	day, from        catalog.Day
	options          Options
	forecast         *forecast.Forecast
	source           source
	fleetPreferences *preferences // nil if no title offers a choice
	meanScore        float64      // the fleet's bytes served on a usual day, per byte of disk
}

// newNight returns a night that still lacks its forecast and the fleet's preferences.
func (p *Planner) newNight(day catalog.Day, options Options, from source) *Night {
	options.Policy = cmp.Or(options.Policy, Learned)
	n := &Night{Planner: p, day: day, from: options.HistoryFrom(day), options: options, source: from}
	var served, capacity float64
	for _, s := range p.edges {
		bytes, _ := s.history.usualBytes(n.from, day)
		served += bytes
		capacity += float64(s.CapacityBytes)
	}
	n.meanScore = served / max(capacity, 1)
	return n
}

// Plan plans one PoP.
func (n *Night) Plan(popID string, state State) (*Plan, error) {
	outlook, err := n.Outlook(popID)
	if err != nil {
		return nil, err
	}
	return outlook.Plan(state, 1), nil
}

// forecastData returns all that the forecast needs but the PoPs' days.
func (p *Planner) forecastData() forecast.Data {
	data := forecast.Data{Titles: make([]forecast.Title, len(p.titles)), Signals: p.forecastSignals(p.signals)}
	for _, edge := range p.edges {
		data.PoPs = append(data.PoPs, forecast.PoP{Region: edge.Region})
	}
	for i, t := range p.titles {
		data.Titles[i].Attributes = t.attributes
		for _, r := range t.releases {
			data.Releases = append(data.Releases, forecast.Release{
				Title: int32(i), Day: int32(r.Day), Region: r.Region, ExpectedViews: r.ExpectedViews,
			})
		}
	}
	return data
}

// forecastSignals leaves out the signals of unknown titles, and of PoPs that are not edges.
func (p *Planner) forecastSignals(signals []catalog.Signal) (kept []forecast.Signal) {
	for _, s := range signals {
		title, known := p.titleIndex[s.TitleID]
		pop := -1
		if at := p.sites[s.PoPID]; at != nil {
			pop = at.index
		}
		if known && (s.PoPID == "" || pop >= 0) {
			kept = append(kept, forecast.Signal{
				Day: int32(s.Day), Title: title, Kind: s.Kind, PoP: int32(pop), Region: s.Region, Value: s.Value,
			})
		}
	}
	return kept
}
