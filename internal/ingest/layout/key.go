package layout

import (
	"cmp"
	"path"
	"slices"
	"strings"

	"cacheadvisor/internal/shared/catalog"
)

// titleStep returns the index of the step that names a path's title, or -1.
func titleStep(steps []step) int {
	fallback := -1
	for i, s := range slices.Backward(steps) {
		if s.node == nil || s.node.isGeneric() && s.node.kind != tailNode {
			continue
		}
		if !s.node.isPart {
			return i
		}
		fallback = i // Every name looks like a rendition's, as in /vod/1000/7.ts.
	}
	return fallback
}

func (in *inference) keyOf(p string, steps []step) catalog.RenditionKey {
	title := titleStep(steps)
	file := steps[len(steps)-1]
	isWhole := typeOf(p) == wholeVideo && file.counter == ""
	isRated := slices.ContainsFunc(steps, func(s step) bool { return s.isRated })
	if isWhole && (title < 0 || title == len(steps)-1 && !isRated) {
		return catalog.RenditionKey{TitleID: p[1:], Kind: catalog.Video}
	}

	var id, episodes, folderWords, fileWords []string
	for i, s := range steps {
		words := &folderWords
		if s.isFile {
			words = &fileWords
		}
		switch n := s.node; {
		case n == nil:
		case i < title && n.isRung && len(n.parent.children) > 1:
			*words = append(*words, s.name)
		case i < title && len(id) == 0 && (n.meaning == container || n.meaning == filler) && !s.isFile:
		case i <= title && n.kind == tailNode && len(id) > 0:
			id[len(id)-1] += s.name
		case i <= title:
			id = append(id, s.name)
		case n.kind == tailNode && n.meaning == anyName && n.files == 1:
		case n.repeatsAncestor() || n.kind == stemNode && n.meaning == anyName && !isWhole && (n.files == 1 || len(n.parent.children) == 1):
			// The name tells this file from no other rendition's.
		case n.isEpisode(isWhole):
			episodes = append(episodes, s.name)
		default:
			*words = append(*words, s.name)
		}
		if s.episode != "" {
			episodes = append(episodes, s.episode)
		}
		if s.rendition != "" && (i >= title || s.isRated || len(id) > 0 || in.hasSeveralPackagings()) {
			*words = append(*words, s.rendition)
		}
	}
	key := in.renditionOf(p, folderWords, fileWords)
	key.TitleID = cmp.Or(strings.Join(id, "/"), strings.Trim(path.Dir(p), "/"), p[1:])
	key.EpisodeID = strings.Join(episodes, "/")
	return key
}

// hasSeveralPackagings reports whether /hls/heron must be kept apart from /dash/heron.
func (in *inference) hasSeveralPackagings() bool {
	_, hasHLS := in.folders["hls"]
	_, hasDASH := in.folders["dash"]
	return hasHLS && hasDASH
}

// isEpisode tells an episode from a rendition, among the parts of a title.
// An episode has renditions of its own, or is a whole file with a name.
func (n *node) isEpisode(isWholeFile bool) bool {
	switch {
	case n.meaning == episode:
		return true
	case n.isRung || n.meaning == variant || n.meaning == filler:
		return false
	case n.kind != folderNode:
		return isWholeFile
	}
	return n.parent.meaning == episode || n.hasRatedBelow && (n.meaning == number || len(n.parent.children) > 1)
}

// renditionOf reads a rendition from the parts of a path. The words of the file's
// name go into the track only if the folders name no rendition, because the files
// of one folder are often named in several ways.
func (in *inference) renditionOf(p string, folderWords, fileWords []string) catalog.RenditionKey {
	var key catalog.RenditionKey
	var track []string
	var isAudio, isVideo, isSubtitle, named bool
	for i, part := range slices.Concat(folderWords, fileWords) {
		inFile := i >= len(folderWords)
		var kept []string
		for _, w := range wordShape.FindAllString(part, -1) {
			lower := strings.ToLower(w)
			isAudio = isAudio || strings.HasPrefix(lower, "audio") || lower == "aac" || lower == "mp4a"
			isVideo = isVideo || strings.HasPrefix(lower, "video")
			isSubtitle = isSubtitle || subtitleWord.MatchString(lower)
			kbps := kbpsOf(w)
			if !inFile || !named || key.BitrateKbps == 0 && in.meaningOf(w) == quality {
				key.BitrateKbps = max(key.BitrateKbps, kbps)
			}
			if m := in.meaningOf(w); kbps == 0 && m != filler && m != packaging {
				kept = append(kept, w)
			}
		}
		switch {
		case !inFile && kbpsOf(part) == 0:
			track = append(track, part)
		case inFile && !named && len(kept) > 0:
			track = append(track, strings.Join(kept, "_"))
		}
		named = named || !inFile && (len(kept) > 0 || key.BitrateKbps > 0)
	}
	key.Track = strings.Join(track, "/")

	switch kind := typeOf(p); {
	case kind == subtitleFile || isSubtitle:
		key.Kind = catalog.Subtitle
	case kind == audioSegment || isAudio && !isVideo:
		key.Kind = catalog.Audio
	case kind == manifestFile && key.BitrateKbps == 0 && !named && !slices.ContainsFunc(track, in.isQuality):
		key.Kind = catalog.Common
	default:
		key.Kind = catalog.Video
	}
	return key
}

var subtitleWord = anyOf(`subs?|subtitles?|captions?|text(stream)?`)

func (in *inference) isQuality(word string) bool { return in.meaningOf(word) == quality }
