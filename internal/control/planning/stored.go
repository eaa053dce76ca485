package planning

import (
	"slices"

	"cacheadvisor/forecast"
	"cacheadvisor/internal/control/packed"
	"cacheadvisor/internal/shared/catalog"
)

// Store has the history of a Stored. Each method calls `each` for the days from
// `from` up to `until` that it has, oldest first.
type Store interface {
	// PoPDays gives rows as packed.Rows packed them.
	PoPDays(popID string, from, until catalog.Day, each func(catalog.Day, []byte) error) error
	// RegionDays gives what Summarize returned for a region or, under "", for the fleet.
	RegionDays(region string, from, until catalog.Day, each func(catalog.Day, []byte) error) error
}

// Name is a title and an episode as history gives them. Packed values refer to one
// by its number, which stays the same when the catalogue changes.
type Name struct{ TitleID, EpisodeID string }

// Stored makes the same plans as a Planner that has had all its views added, but
// holds only a summary of each day. Summarize each day or find its summary in a
// cache, Add them all, Fit a model or find one, and then ask for the Night.
type Stored struct {
	planner  *Planner
	forecast *forecast.Incremental
	// idle has the unpackers that are not lent out. A sync.Pool would drop them at a
	// garbage collection, and with them the matches that their resolvers have found.
	idle chan *unpacker

	scopes      []scope  // for each name
	nameDigests []uint64 // see NamesDigest
	// The first name of each title, and of each episode of a title that has several.
	titleName, episodeName []int32
}

// Stored takes the place of AddViews. The Planner needs only the last week's signals.
func (p *Planner) Stored(names []Name) *Stored {
	s := &Stored{
		planner:     p,
		forecast:    forecast.NewIncremental(p.forecastData()),
		idle:        make(chan *unpacker, maxIdleUnpackers),
		nameDigests: make([]uint64, 1, len(names)+1),
		titleName:   slices.Repeat([]int32{-1}, len(p.titles)),
		episodeName: slices.Repeat([]int32{-1}, len(p.episodes)),
	}
	for i, name := range names {
		in := p.scopeOf(name.TitleID, name.EpisodeID)
		s.scopes = append(s.scopes, in)
		s.nameDigests = append(s.nameDigests, s.nameDigests[i]+p.scopeDigest(i, name, in))
		if in.title < 0 {
			continue
		}
		if s.titleName[in.title] < 0 {
			s.titleName[in.title] = int32(i)
		}
		isOneOfSeveral := in.episodes != p.titles[in.title].episodes
		if isOneOfSeveral && s.episodeName[in.episodes.from] < 0 {
			s.episodeName[in.episodes.from] = int32(i)
		}
	}
	return s
}

// scope returns what a name means. One that is newer than this Stored means nothing yet.
func (s *Stored) scope(name int64) *scope {
	if name < 0 || name >= int64(len(s.scopes)) {
		return &unknownScope
	}
	return &s.scopes[name]
}

// FitDay returns the first day that the model for `day` does not learn from.
func (s *Stored) FitDay(day catalog.Day, options Options) catalog.Day {
	return catalog.Day(s.forecast.FitDay(int32(options.HistoryFrom(day)), int32(day)))
}

// Fit trains the model for a day. It needs the signals of the whole history.
func (s *Stored) Fit(day catalog.Day, options Options, signals []catalog.Signal, store Store) ([]byte, error) {
	return s.forecast.Fit(int32(options.HistoryFrom(day)), int32(day), s.planner.forecastSignals(signals), reading{Stored: s, store: store})
}

// Night forecasts a day with a model from Fit, which is nil for the classic policy.
// It fails with forecast.ErrModelFormat if the model has to be fitted again.
func (s *Stored) Night(day catalog.Day, options Options, model []byte, store Store) (*Night, error) {
	from := reading{Stored: s, store: store}
	n := s.planner.newNight(day, options, from)
	var err error
	n.forecast, err = s.forecast.Forecast(int32(n.from), int32(day), model, from)
	if err != nil || !n.hasChoices() {
		return n, err
	}
	var days []choices
	for _, wanted := range n.fleetPreferenceDays() {
		err := store.RegionDays("", wanted, wanted+1, func(_ catalog.Day, data []byte) error {
			r := packed.NewReader(data)
			s.readViews(r)
			days = append(days, s.readChoices(r))
			return r.Err()
		})
		if err != nil {
			return nil, err
		}
	}
	n.fleetPreferences = n.fleetPreferencesOf(days)
	return n, nil
}

// Through returns a night of this Stored that reads its PoPs from another Store,
// such as the transaction in which one of them is planned.
func (s *Stored) Through(n *Night, store Store) *Night {
	other := *n
	other.source = reading{Stored: s, store: store}
	return &other
}
