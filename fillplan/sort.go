package fillplan

import (
	"math"
	"slices"
)

// A sort key holds, from its highest bits down, a class, a value and an index.
const (
	valueBits = 31
	indexBits = 31
	digitBits = 11 // sorted in one pass
)

// minRadixSort is the length from which a list repays the radix sort's table of digits.
const minRadixSort = 512

// sorter keeps its working memory from one sort to the next.
type sorter struct{ keys, spare []uint64 }

// descending returns 0..n-1 by falling class, then falling value, then rising index.
func (s *sorter) descending(n int, key func(int) (Class, float32)) []int32 {
	s.keys = resized(s.keys, n)
	for i := range s.keys {
		class, value := key(i)
		// Values are not negative, so their bits sort as they do.
		rank := uint64(class)<<valueBits | uint64(math.Float32bits(value)&math.MaxInt32)
		s.keys[i] = ^rank<<indexBits | uint64(i)
	}
	if n < minRadixSort {
		slices.Sort(s.keys)
	} else {
		s.radixSort()
	}
	order := make([]int32, n)
	for i, k := range s.keys {
		order[i] = int32(k & (1<<indexBits - 1))
	}
	return order
}

// radixSort is several times faster than comparing on a long list. It skips the
// bits of the index, because the keys come in that order and each pass is stable.
func (s *sorter) radixSort() {
	const digitMask = 1<<digitBits - 1
	keys := s.keys
	spare := resized(s.spare, len(keys))
	for shift := indexBits; shift < 64; shift += digitBits {
		var next [1<<digitBits + 1]int32 // where the next key with each digit goes
		for _, k := range keys {
			digit := k >> shift & digitMask
			next[digit+1]++
		}
		for digit := 1; digit < len(next); digit++ {
			next[digit] += next[digit-1]
		}
		for _, k := range keys {
			digit := k >> shift & digitMask
			spare[next[digit]] = k
			next[digit]++
		}
		keys, spare = spare, keys
	}
	s.keys, s.spare = keys, spare
}
