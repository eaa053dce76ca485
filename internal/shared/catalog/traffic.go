package catalog

// Upstream is what a PoP has lately fetched for its viewers, leaving out fills.
// The zero value means that it is not known.
type Upstream struct {
	// P95BytesPerSecond is the 95th percentile of 5-minute samples: the level that is billed.
	P95BytesPerSecond  float64 `json:"p95_bytes_per_second"`
	MeanBytesPerSecond float64 `json:"mean_bytes_per_second"`
}

// RenditionPlays is the number of viewers who started a rendition in some period.
type RenditionPlays struct {
	RenditionID RenditionID `json:"rendition_id"`
	Plays       int64       `json:"plays"`
	// NewPlaces is how many of the appliances that played it had not done so for about a day.
	NewPlaces int64 `json:"new_places,omitempty"`
}
