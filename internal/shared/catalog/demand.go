package catalog

import "time"

// Demand is some views at one time: a view event, or the requests of a minute
// in an access log or an appliance's report.
type Demand struct {
	Watched
	At    time.Time
	Views int64
	Bytes int64 // 0 if unknown
}
