package score

import "cacheadvisor/internal/shared/catalog"

// CheckMinute is the local time at which warmed files are checked by default. A check
// makes them the cache's newest, so they are still there at the peak.
const CheckMinute = 16 * 60

// minWarmedRequests is the requests that a warmed file must expect during one turnover of the cache.
const minWarmedRequests = 0.7

// WarmingThreshold returns the requests a day that a file must expect to be
// worth warming into an LRU cache of the given capacity.
//
// Such a cache turns over in the time that its misses take to fill it. A warmed
// file has that long to be asked for, and it shortens the stay of everything
// else. With no history of misses, the threshold is 0 and the whole plan is warmed.
func WarmingThreshold(capacity int64, upstream catalog.Upstream) float64 {
	if upstream.MeanBytesPerSecond == 0 {
		return 0
	}
	return minWarmedRequests * 24 / Turnover(capacity, upstream).Hours()
}

// WorthWarming returns how many bytes at the start of a rendition expect at
// least threshold requests a day. A pin or a forced release is warmed whole.
func WorthWarming(r *catalog.Reach, size int64, expected catalog.Expected, threshold float64) int64 {
	if expected.Required {
		return size
	}
	starts := float64(expected.Plays) / r.Mean()
	parts := 0
	for parts < len(r) && starts*r[parts] >= threshold {
		parts++
	}
	if parts == len(r) {
		return size
	}
	return int64(float64(size) * float64(parts) / catalog.WatchParts)
}
