package fill

import (
	"path"
	"strings"
	"time"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/score"
)

// startRound sets how far each nightly rendition is filled next, and reports whether there
// is any to fill. A paced fill may not finish within the window, so it goes in rounds, with
// the most valuable bytes of all renditions first. Without pacing, the first round is the
// whole plan. The caller holds mu.
func (e *Engine) startRound(now time.Time) bool {
	var items []*item
	var starts []score.Start
	for _, it := range e.plan.items {
		if !it.Hot && e.isDue(it, now) {
			items = append(items, it)
			starts = append(starts, score.Start{Item: score.ItemID(it.ID), Size: it.SizeBytes, Planned: it.planned, Done: it.done})
		}
	}
	if len(starts) == 0 {
		return false
	}
	e.Disk.NextRound(starts)
	for i, it := range items {
		it.target = starts[i].Target
	}
	return true
}

// isDue reports whether a rendition has something to fetch, and nothing to wait for.
func (e *Engine) isDue(it *item, now time.Time) bool {
	return !it.settled && !now.Before(it.notBefore) && e.jobs[it.ID] == nil
}

// startOf returns the offset of each file that belongs to the first bytes of a
// rendition. A playlist is needed to play any part, so it always does.
func startOf(files []catalog.File, bytes, size int64) map[string]int64 {
	offsets := make(map[string]int64, len(files))
	var offset int64
	for _, f := range files {
		isPlaylist := strings.HasPrefix(strings.ToLower(path.Ext(f.Path)), ".m3u")
		if bytes >= size || isPlaylist || catalog.InStart(offset, f.SizeBytes, bytes) {
			offsets[f.Path] = offset
		}
		offset += f.SizeBytes
	}
	return offsets
}
