package score

import "math"

// Scores are sorted into buckets by the leading bits of their floating-point
// form, which makes each bucket about 2% wide.
const bucketShift = 18

// Histogram finds the score that separates the best bytes from the rest, without
// sorting them. The zero value is empty.
type Histogram struct {
	bytes [1 << (31 - bucketShift)]float64
}

// Add counts bytes that have the given score, which must not be negative.
func (h *Histogram) Add(score, bytes float64) {
	h.bytes[math.Float32bits(float32(score))&math.MaxInt32>>bucketShift] += bytes
}

// Threshold returns the highest score that more than the given bytes reach, or 0 if there is none.
func (h *Histogram) Threshold(bytes float64) float64 {
	for bucket := len(h.bytes) - 1; bucket > 0; bucket-- {
		bytes -= h.bytes[bucket]
		if bytes < 0 {
			return float64(math.Float32frombits(uint32(bucket) << bucketShift))
		}
	}
	return 0
}
