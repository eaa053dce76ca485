package catalog

// UpstreamTraffic is what a PoP has fetched in misses and fills, beside what was expected.
type UpstreamTraffic struct {
	PoPID   string `json:"-"`
	Samples int    `json:"samples"` // of five minutes each

	PeakMbps *float64 `json:"peak_mbps"` // the mean in the peak hours; nil if no sample is in them
	P95Mbps  *float64 `json:"p95_mbps"`  // nil if there is no sample

	Expected *ExpectedTraffic `json:"expected"` // nil if no backtest was imported
}

// ExpectedTraffic is what a backtest found that a PoP would fetch. The baseline is an
// LRU cache of the same size, with no help.
type ExpectedTraffic struct {
	PoPID    string `json:"pop_id"`
	Policy   string `json:"policy"` // the backtest's row: warmed or appliance
	FirstDay Day    `json:"first_day"`
	LastDay  Day    `json:"last_day"`

	PeakStartMinute int `json:"peak_start_minute"`
	PeakEndMinute   int `json:"peak_end_minute"`

	PeakMbps         float64 `json:"peak_mbps"`
	P95Mbps          float64 `json:"p95_mbps"`
	BaselinePeakMbps float64 `json:"baseline_peak_mbps"`
	BaselineP95Mbps  float64 `json:"baseline_p95_mbps"`
}
