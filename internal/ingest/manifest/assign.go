package manifest

import (
	"cmp"
	"math"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"cacheadvisor/internal/shared/catalog"
)

// assign gives every file to one rendition: its track's, or the common one if
// several tracks use it.
func assign(tracks []*track, common []*file, episode catalog.RenditionKey) []Rendition {
	tracks = foldDuplicates(tracks)
	const several = 2
	users := map[*file]int{} // how many tracks use each file
	for _, f := range common {
		users[f] = several
	}
	for _, t := range tracks {
		for _, f := range t.files {
			users[f]++
			if users[f] == several {
				common = append(common, f)
			}
		}
	}
	var renditions []Rendition
	if len(common) > 0 {
		key := episode
		key.Kind = catalog.Common
		renditions = append(renditions, newRendition(key, unique(common)))
	}
	taken := map[catalog.RenditionKey]bool{}
	for _, t := range tracks {
		key := t.key(episode, taken)
		own := slices.DeleteFunc(t.files, func(f *file) bool { return users[f] >= several })
		if len(own) > 0 {
			taken[key] = true
			renditions = append(renditions, newRendition(key, own))
		}
	}
	order := []catalog.Kind{catalog.Common, catalog.Video, catalog.Audio, catalog.Subtitle}
	slices.SortFunc(renditions, func(a, b Rendition) int {
		byKind := cmp.Compare(slices.Index(order, a.Kind), slices.Index(order, b.Kind))
		return cmp.Or(byKind, cmp.Compare(a.Track, b.Track), cmp.Compare(a.BitrateKbps, b.BitrateKbps))
	})
	return renditions
}

// foldDuplicates merges a track into another that has all of its media. An
// I-frame playlist, or HLS and DASH over the same segments, would otherwise
// make the whole film common.
func foldDuplicates(tracks []*track) []*track {
	sizes := map[*track]int{}
	for _, t := range tracks {
		sizes[t] = len(t.media())
	}
	largestFirst := slices.Clone(tracks)
	slices.SortStableFunc(largestFirst, func(a, b *track) int { return sizes[b] - sizes[a] })

	holders := map[*file][]*track{}
	folded := map[*track]bool{}
	for _, t := range largestFirst {
		media := t.media()
		overlap := map[*track]int{}
		var host *track
		for _, f := range media {
			for _, holder := range holders[f] {
				overlap[holder]++
				if overlap[holder] == len(media) && host == nil {
					host = holder
				}
			}
		}
		if host != nil {
			host.files = unique(append(host.files, t.files...))
			folded[t] = true
			continue
		}
		for _, f := range media {
			holders[f] = append(holders[f], t)
		}
	}
	return slices.DeleteFunc(tracks, func(t *track) bool { return folded[t] })
}

func (t *track) media() []*file {
	return slices.DeleteFunc(slices.Clone(t.files), func(f *file) bool { return !f.media })
}

func unique(files []*file) []*file {
	seen := map[*file]bool{}
	return slices.DeleteFunc(files, func(f *file) bool {
		repeated := seen[f]
		seen[f] = true
		return repeated
	})
}

// key returns the plainest key for the track that is not taken. It tries the track's name
// alone, then with each of its hints, and then with a number from 2 up.
func (t *track) key(episode catalog.RenditionKey, taken map[catalog.RenditionKey]bool) catalog.RenditionKey {
	key := episode
	key.Kind = t.kind
	key.Track = label(t.track)
	key.BitrateKbps = t.bitrateKbps()
	plain := key.Track
	for i := 0; taken[key]; i++ {
		suffix := strconv.Itoa(i - len(t.hints) + 2)
		if i < len(t.hints) {
			suffix = label(t.hints[i])
		}
		key.Track = strings.TrimSpace(plain + " " + suffix)
	}
	return key
}

// bitrateKbps is the stated bitrate or, where HLS states none, the measured one.
func (t *track) bitrateKbps() int {
	if t.kind == catalog.Subtitle {
		return 0
	}
	if t.bandwidth > 0 || t.seconds == 0 {
		return kilobits(t.bandwidth)
	}
	var bytes float64
	for _, f := range t.media() {
		bytes += float64(f.SizeBytes)
	}
	return kilobits(uint64(min(8*bytes/t.seconds, maxBandwidth)))
}

func kilobits(bitsPerSecond uint64) int { return int(math.Round(float64(bitsPerSecond) / 1000)) }

// label makes a manifest's text fit to name a track.
func label(text string) string {
	const maxRunes = 60
	words := strings.FieldsFunc(text, func(r rune) bool { return unicode.IsSpace(r) || unicode.IsControl(r) })
	runes := []rune(strings.Join(words, " "))
	return strings.TrimSpace(string(runes[:min(len(runes), maxRunes)]))
}

func newRendition(key catalog.RenditionKey, files []*file) Rendition {
	listed := make([]catalog.File, len(files))
	for i, f := range files {
		listed[i] = f.File
		listed[i].Sequence = i
	}
	return summarize(key, listed)
}

func summarize(key catalog.RenditionKey, files []catalog.File) Rendition {
	summary := catalog.Rendition{ID: key.ID(), RenditionKey: key, FileCount: len(files), Version: catalog.VersionOf(files)}
	for _, f := range files {
		summary.SizeBytes += f.SizeBytes
	}
	return Rendition{Rendition: summary, Files: files}
}
