package records

import (
	"cmp"
	"slices"

	"cacheadvisor/internal/shared/catalog"
)

// Renditions derives what the database would hold after importing titles and
// segments, sorted by key. It fills in each segment's missing Kind: common if the
// file stands beside renditions that have a bitrate, and video otherwise. A title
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
	for key, its := range files {
		r := catalog.Rendition{ID: key.ID(), RenditionKey: key, FileCount: len(its), Version: catalog.VersionOf(its)}
		for _, f := range its {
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

// settleKinds takes a file of no episode to stand beside all of its title's episodes.
func settleKinds(segments []catalog.Segment) {
	hasBitrate := map[[2]string]bool{}
	for _, s := range segments {
		if s.BitrateKbps > 0 {
			hasBitrate[[2]string{s.TitleID, s.EpisodeID}] = true
			hasBitrate[[2]string{s.TitleID, ""}] = true
		}
	}
	for i, s := range segments {
		switch {
		case s.Kind != "":
		case s.BitrateKbps == 0 && hasBitrate[[2]string{s.TitleID, s.EpisodeID}]:
			segments[i].Kind = catalog.Common
		default:
			segments[i].Kind = catalog.Video
		}
	}
}
