package records

import (
	"cmp"
	"slices"

	"cacheadvisor/internal/shared/catalog"
)

// Renditions derives what the database would hold after importing titles and
// segments, sorted by key. It fills in each segment's missing Kind: common if the
// file has no bitrate and others of its episode do, and video otherwise. A title
// with a size and no files gets one rendition of that size.
func Renditions(titles []catalog.Title, segments []catalog.Segment) []catalog.Rendition {
	settleKinds(segments)
	files := map[catalog.RenditionKey][]catalog.File{}
	hasFiles := map[string]bool{}
	for _, s := range segments {
		files[s.RenditionKey] = append(files[s.RenditionKey], s.File)
		hasFiles[s.TitleID] = true
	}
	var all []catalog.Rendition
	for key, listed := range files {
		r := catalog.Rendition{ID: key.ID(), RenditionKey: key, FileCount: len(listed), Version: catalog.VersionOf(listed)}
		for _, f := range listed {
			r.SizeBytes += f.SizeBytes
		}
		all = append(all, r)
	}
	for _, title := range titles {
		if title.SizeBytes > 0 && !hasFiles[title.ID] {
			key := catalog.RenditionKey{TitleID: title.ID, Kind: catalog.Video}
			all = append(all, catalog.Rendition{ID: key.ID(), RenditionKey: key, SizeBytes: title.SizeBytes})
		}
	}
	slices.SortFunc(all, func(a, b catalog.Rendition) int {
		return cmp.Or(cmp.Compare(a.TitleID, b.TitleID), cmp.Compare(a.EpisodeID, b.EpisodeID),
			cmp.Compare(a.Kind, b.Kind), cmp.Compare(a.Track, b.Track), cmp.Compare(a.BitrateKbps, b.BitrateKbps))
	})
	return all
}

// settleKinds fills in the missing kinds. For a file that has no episode, the bitrates
// of all its title's episodes count.
func settleKinds(segments []catalog.Segment) {
	type episode struct{ titleID, episodeID string }
	hasBitrate := map[episode]bool{}
	for _, s := range segments {
		if s.BitrateKbps > 0 {
			hasBitrate[episode{s.TitleID, s.EpisodeID}] = true
			hasBitrate[episode{s.TitleID, ""}] = true
		}
	}
	for i, s := range segments {
		switch {
		case s.Kind != "":
			continue
		case s.BitrateKbps == 0 && hasBitrate[episode{s.TitleID, s.EpisodeID}]:
			segments[i].Kind = catalog.Common
		default:
			segments[i].Kind = catalog.Video
		}
	}
}
