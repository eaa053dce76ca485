package layout

import (
	"math"
	"path"
	"strings"
)

// maxSequenceDigits keeps a number within 63 bits.
const maxSequenceDigits = 18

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
			for _, digit := range name[start:min(end, start+maxSequenceDigits)] {
				n = n*10 + int64(digit-'0')
			}
			return n + 1
		}
		end = start
	}
	return 0
}

func isLetter(c byte) bool { return 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' }

// StoredSequence is Sequence for the catalogue, which keeps 31 bits.
func StoredSequence(p string) int { return int(min(Sequence(p), math.MaxInt32)) }
