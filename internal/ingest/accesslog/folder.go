package accesslog

import (
	"cmp"
	"context"
	"errors"
	"io"
	"maps"
	"slices"

	"cacheadvisor/internal/ingest/checkpoint"
	"cacheadvisor/internal/ingest/records"
	"cacheadvisor/internal/shared/catalog"
)

// AddToFolder adds the demand in logs to a folder's, as an import would add it to
// the database. args are as for Find. If the folder has no titles, they are inferred.
// A PoP that it lacks is added with no capacity, in the zone of --timezone or in UTC.
func AddToFolder(ctx context.Context, args []string, stdin io.Reader, o Options, folder *records.Folder) (*Trace, Stats, error) {
	var total Stats
	logs, err := Find(ctx, args, stdin, o)
	if err != nil {
		return nil, total, err
	}
	if len(logs) == 0 {
		return nil, total, errors.New("there is no access log to read")
	}
	c, err := counterFor(folder, o)
	if err != nil {
		return nil, total, err
	}
	if err := c.Survey(ctx, logs); err != nil {
		return nil, total, err
	}
	var all Sums
	var store checkpoint.Memory
	for _, log := range logs {
		stats, err := c.Count(ctx, log, &store, func(batch Sums) error {
			all.Demand = append(all.Demand, batch.Demand...)
			all.WatchThrough = append(all.WatchThrough, batch.WatchThrough...)
			return nil
		})
		if err != nil {
			return nil, total, err
		}
		total.Add(stats)
	}
	c.Trace.finish()

	if err := folder.AddSums(all.Demand, all.WatchThrough, o.Reading.Zone); err != nil {
		return nil, total, err
	}
	if segments := c.Mapper.Inferred(); len(segments) > 0 {
		o.Reading.Notef("%s", DescribeInferred(segments))
		addInferred(folder, segments)
	}
	addPoPs(folder, o)
	return c.Trace, total, nil
}

func counterFor(folder *records.Folder, o Options) (*Counter, error) {
	var titleIDs []string
	for _, title := range folder.Titles {
		titleIDs = append(titleIDs, title.ID)
	}
	mapper, err := NewMapper(o, titleIDs, len(titleIDs) == 0)
	if err != nil {
		return nil, err
	}
	for _, s := range folder.Segments {
		mapper.List(s, true)
	}
	c := &Counter{Options: o, Mapper: mapper, Trace: &Trace{}}
	for _, pop := range folder.PoPs {
		c.Fleet = append(c.Fleet, pop.ID)
	}
	return c, nil
}

func addInferred(folder *records.Folder, segments []catalog.Segment) {
	ids := map[string]bool{}
	for _, s := range segments {
		ids[s.TitleID] = true
	}
	for _, id := range slices.Sorted(maps.Keys(ids)) {
		folder.Titles = append(folder.Titles, catalog.Title{ID: id})
	}
	folder.Segments = segments
	folder.Renditions = records.Renditions(folder.Titles, segments)
}

func addPoPs(folder *records.Folder, o Options) {
	listed := map[string]bool{}
	for _, pop := range folder.PoPs {
		listed[pop.ID] = true
	}
	for _, v := range folder.Views {
		if !listed[v.PoPID] {
			listed[v.PoPID] = true
			// A nil location is named UTC.
			folder.PoPs = append(folder.PoPs, catalog.PoP{ID: v.PoPID, Timezone: o.Reading.Zone.String(), Role: catalog.Edge})
			folder.Appliances = append(folder.Appliances, catalog.Appliance{ID: v.PoPID, PoPID: v.PoPID})
		}
	}
	slices.SortFunc(folder.PoPs, func(a, b catalog.PoP) int { return cmp.Compare(a.ID, b.ID) })
	slices.SortFunc(folder.Appliances, func(a, b catalog.Appliance) int { return cmp.Compare(a.ID, b.ID) })
}
