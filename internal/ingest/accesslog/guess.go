package accesslog

import (
	"cmp"
	"path"
	"regexp"
	"slices"
	"strings"

	"cacheadvisor/internal/shared/catalog"
)

// How packagers and people usually lay out a stream. Each matches a whole
// folder name, but for the last two.
var (
	rootFolder       = regexp.MustCompile(`(?i)^(vod|videos?|media|content|assets|titles?|streams?|hls|dash|cmaf)$`)
	collectionFolder = regexp.MustCompile(`(?i)^(movies?|films?|shows?|series|episodes|clips|trailers)$`)
	episodeFolder    = regexp.MustCompile(`(?i)^(s\d+[-_]?e\d+|(s|season|e|ep|episode)[-_ ]?\d+)$`)
	renditionFolder  = regexp.MustCompile(`(?i)^((.*[-_=])?(\d{3,4}p\d*|\d{3,4}x\d{3,4}|\d+k(bps)?)|` +
		`(audio|subs?|subtitles?)([-_=].*)?|video|(v|a|video|stream|rendition|variant)[-_=]?\d|hls|dash|cmaf|[su]?hd|sd|low|mid|high)$`)
	bareBitrate = regexp.MustCompile(`^[1-9]\d{1,3}0$`)
	statedKbps  = regexp.MustCompile(`(?i)(?:^|[^0-9a-z])(\d{2,6})k(?:bps)?(?:$|[^0-9a-z])`)
	segmentName = regexp.MustCompile(`(?i)(^|[^a-z])(init(ialization)?|(seg(ment)?|chunk|frag(ment)?)[-_]?\d+)($|[^a-z])`)
)

var kindOfExtension = map[string]catalog.Kind{
	".ts": catalog.Video, ".m4s": catalog.Video, ".cmfv": catalog.Video,
	".aac": catalog.Audio, ".cmfa": catalog.Audio,
	".vtt": catalog.Subtitle, ".webvtt": catalog.Subtitle,
	".m3u8": catalog.Common, ".mpd": catalog.Common,
}

// guessKey says what a clean path stands for when nothing else does. The files
// of a stream belong to the folder above its episodes and renditions. Any other
// file is a title of its own.
func guessKey(p string) catalog.RenditionKey {
	folders := strings.Split(p[1:], "/")
	folders, name := folders[:len(folders)-1], folders[len(folders)-1]
	kind, inStream := kindOfExtension[strings.ToLower(path.Ext(name))]
	if strings.EqualFold(path.Ext(name), ".mp4") && segmentName.MatchString(name) {
		kind, inStream = catalog.Video, true
	}
	if !inStream || len(folders) == 0 {
		return catalog.RenditionKey{TitleID: p[1:], Kind: catalog.Video}
	}
	for len(folders) > 1 && rootFolder.MatchString(folders[0]) {
		folders = folders[1:]
	}
	keep := 1
	if len(folders) > 1 && collectionFolder.MatchString(folders[0]) {
		keep++ // In /movies/1000/ the number is no bitrate.
	}
	title, below := splitBefore(folders, keep, func(s string) bool {
		return episodeFolder.MatchString(s) || isRenditionFolder(s)
	})
	episode, rendition := splitBefore(below, 0, isRenditionFolder)
	key := renditionKey(rendition, name, kind)
	key.TitleID, key.EpisodeID = strings.Join(title, "/"), strings.Join(episode, "/")
	return key
}

func isRenditionFolder(s string) bool {
	return renditionFolder.MatchString(s) || bareBitrate.MatchString(s)
}

// splitBefore cuts at the first folder that matches, leaving at least keep in front.
func splitBefore(folders []string, keep int, matches func(string) bool) (front, back []string) {
	i := slices.IndexFunc(folders[keep:], matches)
	if i < 0 {
		return folders, nil
	}
	return folders[:keep+i], folders[keep+i:]
}

func renditionKey(folders []string, name string, kind catalog.Kind) catalog.RenditionKey {
	key := catalog.RenditionKey{Kind: kind}
	var track []string
	for _, folder := range folders {
		if bareBitrate.MatchString(strings.TrimSuffix(folder, "k")) {
			key.BitrateKbps = kbps(strings.TrimSuffix(folder, "k"))
		} else {
			track = append(track, folder)
		}
	}
	key.Track = strings.Join(track, "/")
	if m := statedKbps.FindStringSubmatch(key.Track + "/" + name); m != nil {
		key.BitrateKbps = cmp.Or(key.BitrateKbps, kbps(m[1]))
	}
	switch lower := strings.ToLower(key.Track); {
	case strings.Contains(lower, "audio"):
		key.Kind = catalog.Audio
	case strings.HasPrefix(lower, "sub"):
		key.Kind = catalog.Subtitle
	case kind == catalog.Common && key.BitrateKbps > 0, kind == catalog.Common && renditionOnly(lower):
		key.Kind = catalog.Video
	}
	return key
}

// renditionOnly tells a rendition's own folder from one for a whole packaging.
func renditionOnly(track string) bool { return track != "" && !rootFolder.MatchString(track) }
