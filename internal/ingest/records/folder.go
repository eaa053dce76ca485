package records

import (
	"cmp"
	"errors"
	"iter"
	"maps"
	"os"
	"slices"

	"cacheadvisor/internal/shared/catalog"
)

// Folder is what the database would hold after importing a folder into an empty
// one. Each list is sorted by its key, and Signals and Views by day first.
type Folder struct {
	PoPs []catalog.PoP
	// Appliances includes the one that stands in for a PoP that lists none.
	Appliances []catalog.Appliance
	// Titles includes those that only a segments file names.
	Titles     []catalog.Title
	Segments   []catalog.Segment
	Renditions []catalog.Rendition
	Releases   []catalog.Release
	Licences   catalog.Licences
	Signals    []catalog.Signal
	// Views has events counted on their PoP's local day; see AddEvents for PoPs that are not listed.
	Views []catalog.DailyViews
	// Events is the part of Views that came with a time, in the order read.
	Events []catalog.Demand
	// WatchThrough is that of access logs, by day and PoP. It does not include view events.
	WatchThrough []catalog.DailyWatchThrough
}

// ReadFolder reads the files that Find finds. Any kind may be missing.
func ReadFolder(dir string, options Options) (*Folder, error) {
	paths, err := Find(dir, options)
	if err != nil {
		return nil, err
	}
	c := &contents{
		pops: map[string]catalog.PoP{}, appliances: map[string]catalog.Appliance{},
		titles: map[string]catalog.Title{}, segments: map[string]catalog.Segment{}, releases: map[string]catalog.Release{},
		licences: catalog.Licences{},
		signals:  map[catalog.Signal]float64{}, totals: map[viewKey]amount{}, ids: map[string]string{},
	}
	for _, kind := range Kinds {
		for _, path := range paths[kind] {
			if err := c.read(kind, path, options); err != nil {
				return nil, err
			}
		}
	}
	f := c.folder()
	return f, f.AddEvents(c.events, options.Zone)
}

// contents holds rows by key, so that a later file replaces an earlier one's.
type contents struct {
	pops       map[string]catalog.PoP
	appliances map[string]catalog.Appliance
	titles     map[string]catalog.Title
	segments   map[string]catalog.Segment
	releases   map[string]catalog.Release
	licences   catalog.Licences
	signals    map[catalog.Signal]float64 // the key's Value is 0
	totals     map[viewKey]amount
	events     []catalog.Demand
	ids        map[string]string // so that events share their strings
}

func (c *contents) read(kind Kind, path string, options Options) (err error) {
	r, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, r.Close()) }()
	f, err := Open(kind, path, r, options)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	switch kind {
	case KindPoPs:
		return each(f.PoPs(), func(p catalog.PoP) { c.pops[p.ID] = p })
	case KindAppliances:
		return each(f.Appliances(slices.Collect(maps.Keys(c.pops))), func(a catalog.Appliance) { c.appliances[a.ID] = a })
	case KindCatalog:
		return each(f.Titles(), func(t catalog.Title) { c.titles[t.ID] = t })
	case KindSegments:
		return each(f.Segments(), func(s catalog.Segment) { c.segments[s.Path] = s })
	case KindReleases:
		return each(f.Releases(), func(r catalog.Release) { c.releases[releaseKey(r)] = r })
	case KindLicences:
		return c.readLicences(f)
	case KindSignals:
		return c.readSignals(f)
	default:
		return c.readViews(f)
	}
}

func each[T any](rows iter.Seq2[T, error], use func(T)) error {
	for row, err := range rows {
		if err != nil {
			return err
		}
		use(row)
	}
	return nil
}

// readLicences replaces all the licences of each title that the file names.
func (c *contents) readLicences(f *File) error {
	licences := catalog.Licences{}
	err := each(f.Licences(), licences.Add)
	maps.Copy(c.licences, licences)
	return err
}

// readSignals adds up the rows with one key. The sums replace those of earlier files.
func (c *contents) readSignals(f *File) error {
	sums := map[catalog.Signal]float64{}
	defer func() { maps.Copy(c.signals, sums) }()
	return each(f.Signals(), func(s catalog.Signal) {
		v := s.Value
		s.Value = 0
		sums[s] += v
	})
}

// readViews treats totals as readSignals does. Events only add.
func (c *contents) readViews(f *File) error {
	if !f.HasEvents() {
		sums := map[viewKey]amount{}
		defer func() { maps.Copy(c.totals, sums) }()
		return each(f.DailyViews(), func(v catalog.DailyViews) {
			key := viewKey{Watched: v.Watched, day: v.Day}
			sums[key] = sums[key].plus(v.Views, v.Bytes)
		})
	}
	return each(f.Events(), func(e catalog.Demand) {
		e.PoPID = c.intern(e.PoPID)
		e.TitleID = c.intern(e.TitleID)
		e.EpisodeID = c.intern(e.EpisodeID)
		c.events = append(c.events, e)
	})
}

func (c *contents) intern(id string) string {
	if _, ok := c.ids[id]; !ok {
		c.ids[id] = id
	}
	return c.ids[id]
}

func (c *contents) folder() *Folder {
	c.addImplied()
	f := &Folder{
		PoPs: byKey(c.pops), Appliances: byKey(c.appliances), Titles: byKey(c.titles),
		Segments: byKey(c.segments), Releases: byKey(c.releases), Licences: c.licences,
	}
	f.Renditions = Renditions(f.Titles, f.Segments)
	for s, sum := range c.signals {
		s.Value = sum
		f.Signals = append(f.Signals, s)
	}
	slices.SortFunc(f.Signals, func(a, b catalog.Signal) int {
		return cmp.Or(cmp.Compare(a.Day, b.Day), cmp.Compare(a.TitleID, b.TitleID), cmp.Compare(a.Kind, b.Kind),
			cmp.Compare(a.PoPID, b.PoPID), cmp.Compare(a.Region, b.Region))
	})
	f.Views = dailyViews(c.totals)
	return f
}

// addImplied adds an appliance for each PoP that lists none, and the titles that only segments name.
func (c *contents) addImplied() {
	bare := maps.Clone(c.pops)
	for _, a := range c.appliances {
		delete(bare, a.PoPID)
	}
	for id, pop := range bare {
		if _, taken := c.appliances[id]; !taken {
			c.appliances[id] = catalog.Appliance{ID: id, PoPID: id, CapacityBytes: pop.CapacityBytes}
		}
	}
	for _, s := range c.segments {
		if _, listed := c.titles[s.TitleID]; !listed {
			c.titles[s.TitleID] = catalog.Title{ID: s.TitleID}
		}
	}
}

func byKey[T any](rows map[string]T) []T {
	var sorted []T
	for _, key := range slices.Sorted(maps.Keys(rows)) {
		sorted = append(sorted, rows[key])
	}
	return sorted
}
