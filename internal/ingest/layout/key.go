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
		fallback = i // Every name may look like a rendition's, as in /vod/1000/7.ts.
	}
	return fallback
}

// keyOf sorts the names of a path into its title, its episode and its rendition.
func (in *inference) keyOf(p string, steps []step) catalog.RenditionKey {
	title := titleStep(steps)
	file := steps[len(steps)-1]
	isWhole := typeOf(p) == wholeVideo && file.counter == ""
	hasQuality := slices.ContainsFunc(steps, func(s step) bool { return s.hasQuality })
	if isWhole && (title < 0 || title == len(steps)-1 && !hasQuality) {
		// A film that is one file, in one quality, is a title by itself.
		return catalog.RenditionKey{TitleID: p[1:], Kind: catalog.Video}
	}

	var titleNames, episodeNames, folderWords, fileWords []string
	for i, s := range steps {
		renditionWords := &folderWords
		if s.isFile {
			renditionWords = &fileWords
		}
		n := s.node
		switch {
		case n == nil:
			// The step has only words of quality or packaging, which are added below.
		case i < title && n.inLadder && len(n.parent.children) > 1:
			// The bitrate comes before the title, as in /800/heron/7.ts.
			*renditionWords = append(*renditionWords, s.name)
		case i < title && len(titleNames) == 0 && (n.meaning == container || n.meaning == fileKind) && !s.isFile:
			// A leading folder such as /vod is left out of the id.
		case i <= title && n.kind == tailNode && len(titleNames) > 0:
			titleNames[len(titleNames)-1] += s.name
		case i <= title:
			titleNames = append(titleNames, s.name)
		case n.addsNothing(isWhole):
			// The name is left out.
		case n.isEpisode(isWhole):
			episodeNames = append(episodeNames, s.name)
		default:
			*renditionWords = append(*renditionWords, s.name)
		}
		if s.episode != "" {
			episodeNames = append(episodeNames, s.episode)
		}
		isLeadingPackaging := i < title && !s.hasQuality && len(titleNames) == 0
		if s.rendition != "" && (!isLeadingPackaging || in.hasSeveralPackagings()) {
			*renditionWords = append(*renditionWords, s.rendition)
		}
	}
	key := in.renditionOf(p, folderWords, fileWords)
	key.TitleID = cmp.Or(strings.Join(titleNames, "/"), strings.Trim(path.Dir(p), "/"), p[1:])
	key.EpisodeID = strings.Join(episodeNames, "/")
	return key
}

// addsNothing reports whether a name below the title does not tell one rendition from
// another. Such a name repeats the title, is a segment's hash, or is all that its folder has.
func (n *node) addsNothing(isWholeFile bool) bool {
	switch {
	case n.repeatsAncestor():
		return true
	case n.meaning != anyName:
		return false
	case n.kind == tailNode:
		return n.files == 1
	}
	return n.kind == stemNode && !isWholeFile && (n.files == 1 || len(n.parent.children) == 1)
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
	case n.inLadder || n.meaning == variant || n.meaning == fileKind:
		return false
	case n.kind != folderNode:
		return isWholeFile
	}
	return n.parent.meaning == episode || n.hasQualityBelow && (n.meaning == number || len(n.parent.children) > 1)
}

// renditionOf reads a rendition from the words of a path. The words of the file's
// name go into the track only if the folders name no rendition, because the files
// of one folder are often named in several ways.
func (in *inference) renditionOf(p string, folderWords, fileWords []string) catalog.RenditionKey {
	var key catalog.RenditionKey
	var track []string
	namedByFolders := false
	for _, text := range folderWords {
		for _, w := range wordShape.FindAllString(text, -1) {
			key.BitrateKbps = max(key.BitrateKbps, kbpsOf(w))
		}
		if kbpsOf(text) == 0 {
			track = append(track, text)
		}
		namedByFolders = namedByFolders || key.BitrateKbps > 0 || in.trackName(text) != ""
	}
	for _, text := range fileWords {
		for _, w := range wordShape.FindAllString(text, -1) {
			if !namedByFolders || key.BitrateKbps == 0 && in.isQuality(w) {
				key.BitrateKbps = max(key.BitrateKbps, kbpsOf(w))
			}
		}
		if name := in.trackName(text); name != "" && !namedByFolders {
			track = append(track, name)
		}
	}
	key.Track = strings.Join(track, "/")

	key.Kind = kindOf(p, slices.Concat(folderWords, fileWords))
	namesRendition := key.BitrateKbps > 0 || namedByFolders || slices.ContainsFunc(track, in.isQuality)
	if key.Kind == catalog.Video && typeOf(p) == manifestFile && !namesRendition {
		key.Kind = catalog.Common
	}
	return key
}

// trackName returns text without its bitrates and without words such as "segment" and "hls".
func (in *inference) trackName(text string) string {
	kept := slices.DeleteFunc(wordShape.FindAllString(text, -1), func(w string) bool {
		m := in.meaningOf(w)
		return kbpsOf(w) > 0 || m == fileKind || m == packaging
	})
	return strings.Join(kept, "_")
}

// kindOf tells audio and subtitles from video, by a file's extension and its rendition's words.
func kindOf(p string, renditionWords []string) catalog.Kind {
	var saysAudio, saysVideo, saysSubtitle bool
	for _, w := range wordShape.FindAllString(strings.ToLower(strings.Join(renditionWords, " ")), -1) {
		saysAudio = saysAudio || strings.HasPrefix(w, "audio") || w == "aac" || w == "mp4a"
		saysVideo = saysVideo || strings.HasPrefix(w, "video")
		saysSubtitle = saysSubtitle || subtitleWord.MatchString(w)
	}
	switch {
	case typeOf(p) == subtitleFile || saysSubtitle:
		return catalog.Subtitle
	case typeOf(p) == audioSegment || saysAudio && !saysVideo:
		return catalog.Audio
	}
	return catalog.Video
}

var subtitleWord = anyOf(`subs?|subtitles?|captions?|text(stream)?`)

func (in *inference) isQuality(word string) bool { return in.meaningOf(word) == quality }
