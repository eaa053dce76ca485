package layout

import (
	"path"
	"regexp"
	"slices"
	"strings"
)

// element is a folder or a file's name, with the words that certainly describe a
// rendition or an episode taken off its name. Of heron_s01e02_720p_00017.ts,
// the name is "heron", the episode "s01e02" and the rendition "720p".
type element struct {
	name       string // may be empty
	episode    string
	rendition  string
	hasQuality bool // rendition has a bitrate, a resolution or a codec

	// The rest is for file names only.
	tail     string // the last word of the name, with the separator before it, if it may be a rendition's
	counter  string // the segment's number
	isJoined bool   // no separator comes before the counter, which may just be the end of a hash
}

var (
	wordShape = regexp.MustCompile(`[\pL\pN]+`)
	// packageName is a folder that stands for one source file, which a server packages on demand.
	packageName = regexp.MustCompile(`(?i)^(?:(?:mp4|smil|flv):)?([^,]+?)[-_]?(?:,.*)?\.(?:isml?|mp4|m4v|mov|c?smil|urlset)$`)
)

// sourceName returns heron for mp4:heron.mp4 or heron.ism, and any other folder as it is.
func sourceName(folder string) string {
	if !strings.Contains(folder, ".") {
		return folder
	}
	if match := packageName.FindStringSubmatch(folder); match != nil {
		return match[1]
	}
	return folder
}

// word is a run of letters and digits in a name.
type word struct {
	start, end int
	meaning    meaning
}

func (d dictionary) words(name string) []word {
	var words []word
	for _, span := range wordShape.FindAllStringIndex(name, -1) {
		w := word{start: span[0], end: span[1], meaning: d.meaningOf(name[span[0]:span[1]])}
		// A long number after "=" is a bandwidth, as in video=800000.
		if w.meaning == number && w.end-w.start > 4 && strings.HasSuffix(name[:w.start], "=") {
			w.meaning = quality
		}
		// A height before a bandwidth names a rendition, as in 720_2400000.
		mayBeBandwidth := w.meaning == number && wholeNumber(name[w.start:w.end]) >= minBitsPerSecond
		if mayBeBandwidth && len(words) == 1 && slices.Contains(usualHeights, wholeNumber(name[:words[0].end])) {
			words[0].meaning = quality
		}
		words = append(words, w)
	}
	return words
}

func indexOfQuality(words []word) int {
	return slices.IndexFunc(words, func(w word) bool { return w.meaning == quality })
}

// splitFolder splits a folder's name. One that has no word of quality stays whole.
func (d dictionary) splitFolder(folder string) element {
	if d.meaningOf(folder) == packaging {
		return element{rendition: folder}
	}
	source := sourceName(folder)
	words := d.words(source)
	cut := indexOfQuality(words)
	if cut < 0 {
		return element{name: folder}
	}
	e := d.cutName(source, words, cut)
	e.hasQuality = true
	return e
}

// cutName ends the name before words[cut], or earlier if an episode or a word such
// as "segment" comes before that.
func (d dictionary) cutName(text string, words []word, cut int) element {
	for cut > 0 {
		before := words[cut-1].meaning
		isLanguage := before == variant && cut > 1 && words[cut-2].meaning == fileKind // as in audio_eng
		if before != fileKind && before != packaging && !isLanguage {
			break
		}
		cut--
	}
	var e element
	if cut < len(words) {
		e.rendition = text[words[cut].start:]
	}
	at := slices.IndexFunc(words[:cut], func(w word) bool { return w.meaning == episode })
	if at > 0 {
		e.episode = text[words[at].start:words[cut-1].end]
		cut = at
	}
	if cut > 0 {
		e.name = text[:words[cut-1].end]
	}
	return e
}

// splitFile takes the counter out of a file's name too. inRendition says that the
// file's folder is a rendition's, where even an .mp4 with a number is a segment.
func (d dictionary) splitFile(file string, inRendition bool) element {
	kind := typeOf(file)
	text := strings.TrimSuffix(file, path.Ext(file))
	if strings.HasPrefix(strings.ToLower(text), "fragments(") { // Smooth Streaming's Fragments(video=20000000)
		track, start, _ := strings.Cut(strings.TrimSuffix(text[len("fragments("):], ")"), "=")
		return element{rendition: track, counter: start}
	}
	if !sizeWord.MatchString(text) {
		text = joinedHeight.ReplaceAllString(text, "${1}_${2}_${3}")
	}
	words := d.words(text)
	counter, at, isJoined := d.findCounter(text, words)
	// The number in rocky-2.mp4 is part of its name. The one in seg-2.mp4, heron_720p_2.mp4 or 720p/2.mp4 is not.
	marksSegment := at >= 0 && segmentWord.MatchString(text[:words[at].end-len(counter)]) ||
		at > 0 && words[at-1].meaning == quality ||
		at == 0 && inRendition && !isJoined
	switch {
	case at < 0:
		// The name has no number.
	case kind == manifestFile, kind == wholeVideo && !marksSegment:
		counter = ""
		at = -1
	default:
		text = text[:words[at].end-len(counter)] + text[words[at].end:]
		words = d.words(text)
		if isJoined {
			at++
		}
	}

	// The name ends where the first word of quality, or the counter, begins.
	qualityAt := indexOfQuality(words)
	cut := len(words)
	for _, end := range []int{qualityAt, at} {
		if end >= 0 {
			cut = min(cut, end)
		}
	}
	e := d.cutName(text, words, cut)
	e.hasQuality = qualityAt >= 0
	e.counter = counter
	e.isJoined = isJoined || counter == ""
	if kept := d.words(e.name); !e.hasQuality && len(kept) > 1 {
		headEnd := kept[len(kept)-2].end
		e.tail = e.name[headEnd:]
		e.name = e.name[:headEnd]
	}
	return e
}

var (
	segmentWord = regexp.MustCompile(`(?i)(^|[^a-z])(seg(ment)?|chunk|frag(ment)?)[-_]?$`)
	// joinedHeight matches the end of heron720p007, in which nothing sets the height or the counter off.
	joinedHeight = regexp.MustCompile(`([\pL\pN])((?:240|360|480|540|576|720|1080|1440|2160)p)(\d*)$`)
	sizeWord     = regexp.MustCompile(`\dx\d+p\d*$`) // as in 1280x720p
)

// findCounter returns the last number in a name, and the index of its word or -1.
// Failing a number by itself, it takes the digits that end a word, as in seg17.
func (d dictionary) findCounter(text string, words []word) (counter string, at int, isJoined bool) {
	for i, w := range slices.Backward(words) {
		letters := strings.TrimRight(text[w.start:w.end], "0123456789")
		digits := text[w.start+len(letters) : w.end]
		if w.meaning == number {
			return digits, i, false
		}
		if digits != "" && w.meaning == anyName {
			return digits, i, true
		}
	}
	return "", -1, false
}
