package simulate

import (
	"testing"
	"time"

	"cacheadvisor/internal/shared/cachepolicy"
)

func TestFutureSpansBlocks(t *testing.T) {
	const length, period = 3*blockLength + 1, blockLength + 7
	f := &future{timed: true}
	for i := range int64(length) {
		f.add(time.Duration(i), i-period, i >= period)
	}
	for i := range int64(length) {
		want := i + period
		if want >= length {
			want = cachepolicy.Never
		}
		if f.Next(i) != want || f.At(i) != time.Duration(i) {
			t.Fatalf("position %d is at %d and followed by %d, want %d", i, f.At(i), f.Next(i), want)
		}
	}
}
