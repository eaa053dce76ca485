package accesslog

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"

	"cacheadvisor/internal/ingest/checkpoint"
	"cacheadvisor/internal/ingest/records"
	"cacheadvisor/internal/shared/catalog"
)

// notALog matches what lies beside the access logs in a folder.
var notALog = regexp.MustCompile(`(?i)^(\.|readme|licen[cs]e)|(^|[-_.])error[-_.]?log`)

// Find replaces each folder among paths with the access logs in and under it.
func Find(paths []string) (logs []string, err error) {
	for _, root := range paths {
		if info, err := os.Stat(root); root == "-" || err == nil && !info.IsDir() {
			logs = append(logs, root)
			continue
		} else if err != nil {
			return nil, err
		}
		before := len(logs)
		err := fs.WalkDir(os.DirFS(root), ".", func(path string, entry fs.DirEntry, err error) error {
			switch skip := path != "." && notALog.MatchString(filepath.Base(path)); {
			case err != nil:
				return fmt.Errorf("%s: %w", root, err)
			case skip && entry.IsDir():
				return fs.SkipDir
			case !skip && !entry.IsDir():
				logs = append(logs, filepath.Join(root, path))
			}
			return nil
		})
		if err != nil {
			return nil, err
		}
		if len(logs) == before {
			return nil, fmt.Errorf("%s: the folder holds no access log", root)
		}
	}
	return logs, nil
}

// ReadHistory adds the demand in logs to a folder's, as an import would: paths are
// files, folders, or "-" for stdin. If the folder has no titles they are inferred.
// A PoP that it lacks is added with no capacity, in the zone of --timezone or in UTC.
func ReadHistory(ctx context.Context, paths []string, stdin io.Reader, o Options, folder *records.Folder) (total Stats, err error) {
	logs, err := Find(paths)
	if err != nil {
		return total, err
	}
	c, err := counterFor(folder, o)
	if err != nil {
		return total, err
	}
	var events []catalog.Demand
	var book checkpoint.Memory
	for _, path := range logs {
		r, err := Open(path, stdin)
		if err != nil {
			return total, err
		}
		stats, err := c.Count(ctx, path, r, &book, func(batch []catalog.Demand) error {
			events = append(events, batch...)
			return nil
		})
		if err := errors.Join(err, r.Close()); err != nil {
			return total, err
		}
		total.Add(stats)
	}
	if err := folder.AddEvents(events, o.Reading.Zone); err != nil {
		return total, err
	}
	if titles, segments := c.Mapper.Inferred(); len(segments) > 0 {
		folder.Titles, folder.Segments, folder.Renditions = titles, segments, records.Renditions(titles, segments)
	}
	addPoPs(folder, o)
	return total, nil
}

func counterFor(folder *records.Folder, o Options) (Counter, error) {
	var titleIDs []string
	for _, title := range folder.Titles {
		titleIDs = append(titleIDs, title.ID)
	}
	mapper, err := NewMapper(o, titleIDs, len(titleIDs) == 0)
	if err != nil {
		return Counter{}, err
	}
	for _, s := range folder.Segments {
		mapper.List(s, true)
	}
	c := Counter{Options: o, Mapper: mapper}
	for _, pop := range folder.PoPs {
		c.Fleet = append(c.Fleet, pop.ID)
	}
	return c, nil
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
