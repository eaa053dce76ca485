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
	bits := math.Float32bits(float32(score)) & math.MaxInt32 // without the sign, which -0 has
	h.bytes[bits>>bucketShift] += bytes
}

// Boundary is the bucket in which the best bytes run out. All that scores Above or
// more is among them, and so are Spare of the bytes that score from Least up to Above.
type Boundary struct {
	Least, Above float64
	Spare        float64
}

// Best returns the boundary of the given number of best bytes. It is zero if there are no more than that.
func (h *Histogram) Best(bytes float64) Boundary {
	least := func(bucket int) float64 { return float64(math.Float32frombits(uint32(bucket) << bucketShift)) }
	for bucket := len(h.bytes) - 1; bucket > 0; bucket-- {
		if h.bytes[bucket] > max(bytes, 0) {
			return Boundary{Least: least(bucket), Above: least(bucket + 1), Spare: bytes}
		}
		bytes -= h.bytes[bucket]
	}
	return Boundary{}
}

// Take reports whether bytes with the given score are among the best, and if they
// lie in the boundary, uses up that much of its spare room.
func (b *Boundary) Take(score, bytes float64) bool {
	if score >= b.Above {
		return true
	}
	if score < b.Least || bytes > b.Spare {
		return false
	}
	b.Spare -= bytes
	return true
}
