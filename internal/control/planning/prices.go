package planning

import (
	"errors"
	"math"

	"cacheadvisor/internal/shared/catalog"
)

// DaysPerMonth is the length of an average month.
const DaysPerMonth = 365.25 / 12

// usualPeakToMean is a PoP's 95th percentile over its mean traffic, for when that
// has not been measured. An evening's video is typically a little under twice the mean.
const usualPeakToMean = 1.8

// Prices are what an operator pays for upstream traffic, in any one currency.
// With neither, only the peak is taken to matter, and fills under it are free.
type Prices struct {
	PerMbps float64 `json:"per_mbps"` // a month, at the 95th percentile
	PerGB   float64 `json:"per_gb"`
}

// Check refuses prices that are negative or not numbers.
func (p Prices) Check() error {
	if !(p.PerMbps >= 0 && p.PerGB >= 0) || math.IsInf(p.PerMbps+p.PerGB, 0) {
		return errors.New("--price-per-mbps and --price-per-gb must be numbers, and not negative")
	}
	return nil
}

// breakEven returns the chance of use above which a fill is cheaper than
// fetching the same bytes at the first request.
//
// A fill that is used costs the same bytes as the miss that it spares, but at
// night, so it saves that miss's part of the billed level. A fill that is not used
// wastes its price per GB. With only a price per GB there is nothing to save, and
// no chance is high enough.
func (p Prices) breakEven(upstream catalog.Upstream) float64 {
	if p.PerGB == 0 {
		return 0
	}
	peakToMean := usualPeakToMean
	if upstream.P95BytesPerSecond > 0 && upstream.MeanBytesPerSecond > 0 {
		peakToMean = upstream.P95BytesPerSecond / upstream.MeanBytesPerSecond
	}
	const meanMbpsOfGBPerMonth = 8e3 / (DaysPerMonth * 86400)
	savedPerGB := p.PerMbps * meanMbpsOfGBPerMonth * peakToMean
	return p.PerGB / (p.PerGB + savedPerGB)
}
