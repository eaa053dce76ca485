package layout

import (
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// meaning is what a word in a path suggests by itself.
type meaning int

const (
	anyName    meaning = iota
	quality            // a bitrate, a resolution or a codec, which is never a title: 800k, 720p, h264
	packaging          // hls, dash
	fileKind           // says what kind of file this is: segment, index, video
	variant            // usually names a rendition, but could be a title: high, en, stream2
	episode            // s01e02, season-1
	number             // 800, 2019, 00017
	container          // a folder that holds everything: vod, cdn
	collection         // a folder that holds titles of one sort: movies, shows
)

// vocabulary is tried in order, on a whole word.
var vocabulary = []struct {
	meaning meaning
	words   *regexp.Regexp
}{
	{number, anyOf(`\d+`)},
	{quality, anyOf(`\d{3,4}p\d*|\d{3,4}x\d{3,4}|\d+k(bps|bit|b)?|\d+mbps|b\d{5,8}|[hx]26[456]|hevc|avc1?|hvc1|av0?1|vp0?9|mp4a|aac|qualitylevels`)},
	{packaging, anyOf(`hls\d?|dash|cmaf|smooth|mss|hds|fmp4|mp4|ts|webm`)},
	{fileKind, anyOf(`(seg(ment)?|chunk|frag(ment)?|part|filesequence)s?|init(ialization)?|index|master|main|playlist|manifest|chunklist|prog|` +
		`video|audio|subs?|subtitles?|captions?|text(stream)?|tracks?|media|stream|renditions?|w\d{6,}`)},
	{episode, anyOf(`s\d+[-_ .]?e\d+|(s|season|e|ep|episode)[-_ ]?\d+`)},
	{variant, anyOf(`(v|a|f|q|video|audio|stream|rendition|variant|layer|level|profile|track)\d{1,2}|[suf]?hd|sd|lo|low|mid|med|medium|hi|high|` +
		`en|eng|de|deu|ger|fr|fra|fre|es|spa|ita|pt|por|nl|ja|jpn|ko|kor|zh|ru|und`)},
	{container, anyOf(`vod|videos|content|assets|titles?|streams|cdn|static|_definst_`)},
	{collection, anyOf(`movies?|films?|shows?|series|episodes|clips|trailers|archive|library|uploads|downloads|files`)},
}

func anyOf(words string) *regexp.Regexp { return regexp.MustCompile(`(?i)^(` + words + `)$`) }

// dictionary remembers the meanings of words, since paths repeat them.
type dictionary map[string]meaning

func (d dictionary) meaningOf(word string) meaning {
	found, known := d[word]
	if known {
		return found
	}
	for _, entry := range vocabulary {
		if entry.words.MatchString(word) {
			found = entry.meaning
			break
		}
	}
	d[word] = found
	return found
}

// wholeNumber returns 0 for anything but digits that fit 31 bits.
func wholeNumber(digits string) int {
	n, err := strconv.ParseUint(digits, 10, 31)
	if err != nil {
		return 0
	}
	return int(n)
}

var (
	usualHeights    = []int{144, 240, 270, 288, 360, 432, 480, 540, 576, 720, 1080, 1440, 2160}
	usualAudioRates = []int{64, 96, 128, 160, 192, 256, 320}
)

// isRoundRate reports whether a number is one that people choose for a rendition.
func isRoundRate(n int) bool {
	if n >= minBitsPerSecond && n%1000 == 0 {
		n /= 1000
	}
	isRoundKbps := 100 <= n && n <= 50_000 && n%50 == 0
	return isRoundKbps || slices.Contains(usualHeights, n) || slices.Contains(usualAudioRates, n)
}

// minBitsPerSecond is the least number that is taken for bit/s and not for kbit/s.
const minBitsPerSecond = 60_000

var bitrateWord = regexp.MustCompile(`(?i)^(b?)(\d{2,8})(k(?:bps|bit|b)?)?$|^(\d{1,2})mbps$`)

// kbpsOf returns the bitrate that a word about a rendition states, or 0.
func kbpsOf(word string) int {
	match := bitrateWord.FindStringSubmatch(word)
	if match == nil {
		return 0
	}
	bandwidthPrefix, digits, kiloUnit, megabits := match[1], match[2], match[3], match[4]
	n := wholeNumber(digits)
	switch {
	case megabits != "":
		return wholeNumber(megabits) * 1000
	case kiloUnit != "":
		return n
	case bandwidthPrefix != "" || n >= minBitsPerSecond:
		return n / 1000
	case n < usualAudioRates[0] || slices.Contains(usualHeights, n):
		return 0
	}
	return n
}

// fileType is the part that a file plays, as far as its name shows.
type fileType int

const (
	otherFile fileType = iota
	videoSegment
	audioSegment
	subtitleFile
	manifestFile
	wholeVideo // or, if its name has a counter, a segment
)

func typeOf(p string) fileType {
	switch strings.ToLower(path.Ext(p)) {
	case ".ts", ".m2ts", ".m4s", ".cmfv", ".dash", ".m4f", ".mp4v", ".fmp4":
		return videoSegment
	case ".aac", ".cmfa", ".m4a", ".mp4a", ".ac3", ".ec3":
		return audioSegment
	case ".vtt", ".webvtt", ".srt", ".ttml", ".cmft":
		return subtitleFile
	case ".m3u8", ".mpd", ".f4m":
		return manifestFile
	case ".mp4", ".m4v", ".webm", ".mkv", ".mov", ".flv", ".avi", ".ismv":
		return wholeVideo
	case "":
		// Smooth Streaming and HDS have no extensions.
		name := strings.ToLower(path.Base(p))
		if strings.HasPrefix(name, "fragments(") || strings.Contains(name, "-frag") {
			return videoSegment
		}
		if name == "manifest" && strings.Contains(p, ".ism") {
			return manifestFile
		}
	}
	return otherFile
}

// minDownloadBytes is the size from which a file is worth planning, whatever its name.
const minDownloadBytes = 1 << 20

// IsContent reports whether a file is the sort that titles are made of, and not
// a health check, a page or a script.
func IsContent(p string, size int64) bool { return size >= minDownloadBytes || typeOf(p) != otherFile }

// StartsPlayback reports whether a request for a file of a video rendition shows
// that someone is watching. Players also fetch playlists, initialization segments
// and pictures for titles that they only list or preview.
func StartsPlayback(p string) bool {
	name := strings.ToLower(path.Base(p))
	switch typeOf(name) {
	case audioSegment, subtitleFile, manifestFile:
		return false
	case otherFile:
		return !slices.Contains([]string{".jpg", ".jpeg", ".webp", ".key", ".bif"}, path.Ext(name))
	}
	return !isInit(name)
}

var initWord = regexp.MustCompile(`(?i)(^|[^a-z])init(ialization)?($|[^a-z])`)

func isInit(name string) bool { return strings.Contains(name, "nit") && initWord.MatchString(name) }
