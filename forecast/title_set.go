package forecast

import (
	"iter"
	"math/bits"
)

// titleSet is a bit for each title.
type titleSet []uint64

func newTitleSet(titles int) titleSet { return make(titleSet, (titles+63)/64) }

func (s titleSet) add(title int32) { s[title>>6] |= 1 << (title & 63) }

func (s titleSet) addAll(other titleSet) {
	for i, word := range other {
		s[i] |= word
	}
}

func (s titleSet) count() (titles int) {
	for _, word := range s {
		titles += bits.OnesCount64(word)
	}
	return titles
}

// all yields the titles in order.
func (s titleSet) all() iter.Seq[int32] {
	return func(yield func(int32) bool) {
		for i, word := range s {
			for ; word != 0; word &= word - 1 {
				if !yield(int32(i<<6 + bits.TrailingZeros64(word))) {
					return
				}
			}
		}
	}
}
