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
	name      string // may be empty
	episode   string
	rendition string
	isRated   bool // rendition has a bitrate, a resolution or a codec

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
		// A number after "=" is a bandwidth, as in video=800000, and so is a round one beside a height.
		if w.meaning == number && w.end-w.start > 4 && strings.HasSuffix(name[:w.start], "=") {
			w.meaning = quality
		}
		if w.meaning == number && len(words) == 1 && words[0].meaning == number && wholeNumber(name[w.start:w.end]) >= minBitsPerSecond &&
			slices.Contains(usualHeights, wholeNumber(name[:words[0].end])) {
			words[0].meaning = quality
		}
		words = append(words, w)
	}
	return words
}

// splitFolder leaves whole a folder that has no word of quality in it.
func (d dictionary) splitFolder(folder string) element {
	if d.meaningOf(folder) == packaging {
		return element{rendition: folder}
	}
	source := sourceName(folder)
	words := d.words(source)
	cut := slices.IndexFunc(words, func(w word) bool { return w.meaning == quality })
	if cut < 0 {
		return element{name: folder}
	}
	e := d.cutName(source, words, cut)
	e.isRated = true
	return e
}

// cutName ends the name before words[cut], or earlier if an episode or filler comes before that.
func (d dictionary) cutName(text string, words []word, cut int) element {
	for cut > 0 {
		before := words[cut-1].meaning
		isLanguage := before == variant && cut > 1 && words[cut-2].meaning == filler // as in audio_eng
		if before != filler && before != packaging && !isLanguage {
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
	if strings.HasPrefix(strings.ToLower(text), "fragments(") {
		track, start, _ := strings.Cut(strings.TrimSuffix(text[len("fragments("):], ")"), "=")
		return element{rendition: track, counter: start}
	}
	words := d.words(text)
	rated := slices.IndexFunc(words, func(w word) bool { return w.meaning == quality })

	counter, at, isJoined := d.findCounter(text, words)
	// The number in rocky-2.mp4 is part of its name. The one in seg-2.mp4, heron_720p_2.mp4 or 720p/2.mp4 is not.
	marksSegment := at >= 0 && segmentWord.MatchString(text[:words[at].end-len(counter)]) ||
		at > 0 && words[at-1].meaning == quality ||
		at == 0 && inRendition && !isJoined
	switch {
	case at < 0:
	case kind == manifestFile, kind == wholeVideo && !marksSegment:
		counter = ""
		at = -1
	default:
		text = text[:words[at].end-len(counter)] + text[words[at].end:]
		words = d.words(text)
		if isJoined {
			at++
		}
		rated = slices.IndexFunc(words, func(w word) bool { return w.meaning == quality })
	}

	cut := len(words)
	for _, end := range []int{rated, at} {
		if end >= 0 {
			cut = min(cut, end)
		}
	}
	e := d.cutName(text, words, cut)
	e.isRated = rated >= 0
	e.counter = counter
	e.isJoined = isJoined || counter == ""
	if kept := d.words(e.name); !e.isRated && len(kept) > 1 {
		headEnd := kept[len(kept)-2].end
		e.tail = e.name[headEnd:]
		e.name = e.name[:headEnd]
	}
	return e
}

var segmentWord = regexp.MustCompile(`(?i)(^|[^a-z])(seg(ment)?|chunk|frag(ment)?)[-_]?$`)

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

// Sequence returns a segment's place in its rendition, by the last number in its
// name. It is 0 for what a player needs first, such as an initialization segment.
func Sequence(p string) int64 {
	name := strings.TrimSuffix(path.Base(p), path.Ext(p))
	if typeOf(p) == manifestFile || isInit(name) {
		return 0
	}
	for end := len(name); end > 0; {
		end = strings.LastIndexAny(name[:end], "0123456789") + 1
		start := len(strings.TrimRight(name[:end], "0123456789"))
		if start == end {
			break
		}
		// The digits of 720p, of 800k, and of tracks such as -v1 and -a1, do not count.
		isQuality := end < len(name) && isLetter(name[end])
		isTrack := start > 1 && isLetter(name[start-1]) && !isLetter(name[start-2]) && end-start <= 2
		if !isQuality && !isTrack {
			var n int64
			for _, digit := range name[start:min(end, start+18)] {
				n = n*10 + int64(digit-'0')
			}
			return n + 1
		}
		end = start
	}
	return 0
}

func isLetter(c byte) bool { return 'a' <= c|0x20 && c|0x20 <= 'z' }
