package hotfill

import (
	"cmp"
	"slices"

	"cacheadvisor/internal/shared/catalog"
)

// groupsFor returns a group for each video rendition of an order, with the most needed
// first. A group also has all that the video needs in order to play: its episode's
// lowest bitrate, audio, subtitles and manifests.
func groupsFor(order Order, renditions []*catalog.Rendition) [][]*catalog.Rendition {
	// Comparing lengths first puts episode "2" before episode "10".
	renditions = slices.SortedFunc(slices.Values(renditions), func(a, b *catalog.Rendition) int {
		return cmp.Or(cmp.Compare(len(a.EpisodeID), len(b.EpisodeID)), cmp.Compare(a.EpisodeID, b.EpisodeID),
			cmp.Compare(a.BitrateKbps, b.BitrateKbps), cmp.Compare(a.ID, b.ID))
	})
	extras := map[string][]*catalog.Rendition{}
	var episodes []string
	videos := map[string][]*catalog.Rendition{}
	for _, r := range renditions {
		switch {
		case r.Kind != catalog.Video:
			extras[r.EpisodeID] = append(extras[r.EpisodeID], r)
		case order.EpisodeID == "" || r.EpisodeID == "" || order.EpisodeID == r.EpisodeID:
			if videos[r.EpisodeID] == nil {
				episodes = append(episodes, r.EpisodeID)
			}
			videos[r.EpisodeID] = append(videos[r.EpisodeID], r)
		}
	}
	var groups [][]*catalog.Rendition
	for _, episode := range episodes {
		lowestBitrate := videos[episode][:1]
		base := slices.Concat(lowestBitrate, extras[episode], extras[""])
		groups = append(groups, base)
		for _, r := range nearestBitrates(videos[episode], order.Bitrates) {
			groups = append(groups, append([]*catalog.Rendition{r}, base...))
		}
	}
	return groups
}

// nearestBitrates picks the rendition of the ladder that is nearest to each bitrate,
// since logs seldom give the catalogue's exact figure.
func nearestBitrates(ladder []*catalog.Rendition, bitrates []int) []*catalog.Rendition {
	if len(bitrates) == 0 || slices.Contains(bitrates, 0) {
		return ladder
	}
	var wanted []*catalog.Rendition
	for _, kbps := range bitrates {
		distance := func(r *catalog.Rendition) int { return max(r.BitrateKbps-kbps, kbps-r.BitrateKbps) }
		nearest := slices.MinFunc(ladder, func(a, b *catalog.Rendition) int { return cmp.Compare(distance(a), distance(b)) })
		if !slices.Contains(wanted, nearest) {
			wanted = append(wanted, nearest)
		}
	}
	return wanted
}
