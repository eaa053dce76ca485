package backtest

import (
	"context"
	"fmt"
	"io"
	"os"

	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/ingest/accesslog"
	"cacheadvisor/internal/ingest/records"
	"cacheadvisor/internal/shared/catalog"
)

// Load reads the data of a backtest. The paths may name one folder of input files, and
// any number of access logs in the forms that accesslog.Find takes.
func Load(ctx context.Context, paths []string, stdin io.Reader, options accesslog.Options) (data Data, err error) {
	dir, logs, err := classifyPaths(paths)
	if err != nil {
		return data, err
	}
	folder := &records.Folder{}
	if dir != "" {
		folder, err = records.ReadFolder(dir, options.Reading)
		if err != nil {
			return data, err
		}
	}
	data.FileEvents = folder.Events
	if len(logs) > 0 {
		var stats accesslog.Stats
		data.Log, stats, err = accesslog.AddToFolder(ctx, logs, stdin, options, folder)
		if err != nil {
			return data, err
		}
		data.Notes = append(data.Notes, fmt.Sprintf("Of %d log lines, %d are demand, in %d plays. Left out: %d errors, %d with no content, "+
			"%d of our own, %d health checks and pages, %d read twice, %d unreadable and %d for no title.",
			stats.Lines, stats.Requests, stats.Plays, stats.Errors, stats.NoContent,
			stats.Own, stats.Unrelated, stats.CountedBefore, stats.Unreadable.Count, stats.Unmapped.Count))
	}
	data.Inputs = planning.Inputs{
		PoPs: folder.PoPs, Appliances: folder.Appliances, Titles: folder.Titles,
		Renditions: folder.Renditions, Releases: folder.Releases, Signals: folder.Signals, Licences: folder.Licences,
	}
	data.Views = folder.Views
	data.Events = folder.Events
	data.WatchThrough = folder.WatchThrough
	data.Segments = folder.Segments
	if len(data.PoPs) == 0 {
		data.PoPs = impliedPoPs(data.Views)
	}
	return data, nil
}

// classifyPaths separates the folder of input files from the access logs.
func classifyPaths(paths []string) (dir string, logs []string, err error) {
	for _, path := range paths {
		var tables map[records.Kind][]string
		if info, err := os.Stat(path); err == nil && info.IsDir() {
			tables, err = records.Find(path, records.Options{}) // ReadFolder gives the warnings.
			if err != nil {
				return "", nil, err
			}
		}
		switch {
		case len(tables) == 0:
			logs = append(logs, path)
		case dir != "":
			return "", nil, fmt.Errorf("%s and %s both hold input files: give one such folder", dir, path)
		default:
			dir = path
		}
	}
	return dir, logs, nil
}

// impliedPoPs returns the PoPs that the views name, with no capacity.
func impliedPoPs(views []catalog.DailyViews) (pops []catalog.PoP) {
	seen := map[string]bool{}
	for _, v := range views {
		if !seen[v.PoPID] {
			seen[v.PoPID] = true
			pops = append(pops, catalog.PoP{ID: v.PoPID, Timezone: "UTC", Role: catalog.Edge})
		}
	}
	return pops
}
