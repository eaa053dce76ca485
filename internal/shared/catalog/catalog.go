// Package catalog defines the types that every other package shares: the fleet
// (catalog.go), the content (rendition.go), its licences, and the demand for it. It does no
// I/O.
package catalog

import (
	"time"

	"cacheadvisor/internal/shared/window"
)

// Role says whom a PoP serves.
type Role string

// An edge serves viewers. A shield serves the edges of its region.
const (
	Edge   Role = "edge"
	Shield Role = "shield"
)

// PoP is a site whose appliances share one plan.
type PoP struct {
	ID       string
	Region   string // empty if the PoP belongs to none
	Timezone string // IANA name; defines the PoP's day and its window
	Role     Role

	CapacityBytes      int64         // the plan may use all of it
	FillWindow         window.Window // the zero value is always open
	FillBytesPerSecond int64         // for the whole PoP; 0 is no limit

	ASN      uint32    // 0 if unknown
	Position *Position // nil if unknown
	Canary   bool      // takes each night's plan before the others

	// Replicas is how many of its appliances hold each rendition; 0 leaves that to the planner's setting.
	Replicas int
}

// AllReplicas puts every planned rendition on every appliance, as round-robin balancing needs.
const AllReplicas = 1_000_000

// Position is a point on the globe, in degrees.
type Position struct{ Latitude, Longitude float64 }

// Appliance is one cache server. A PoP that lists none has one, named as the PoP.
type Appliance struct {
	ID            string
	PoPID         string
	CapacityBytes int64
	URL           string // where viewers and peers reach it; may be empty
	Draining      bool   // is planned nothing new, and serves until its content has moved
}

// Title is a film or a show.
type Title struct {
	ID         string
	Name       string
	SizeBytes  int64 // as stated in the catalogue; the sum of its files wins if it has any
	Attributes map[string][]string
}

// Release is an entry of the calendar.
type Release struct {
	TitleID       string
	EpisodeID     string // empty for the whole title
	Region        string // empty for everywhere
	Day           Day
	Force         bool    // placed ahead of anything that the forecast ranks
	ExpectedViews float64 // on the opening day, over all the PoPs it applies to; 0 if unknown
}

// Signal is a hint of coming demand, known at the end of Day. With neither
// PoPID nor Region it applies everywhere.
type Signal struct {
	Day     Day
	TitleID string
	Kind    string
	PoPID   string
	Region  string
	Value   float64
}

// Watched says what was watched where. EpisodeID and BitrateKbps are zero
// when the log does not tell.
type Watched struct {
	PoPID       string
	TitleID     string
	EpisodeID   string
	BitrateKbps int
}

// ViewEvent is one line of a view log.
type ViewEvent struct {
	Watched
	At    time.Time
	Bytes int64 // 0 if unknown
}

// DailyViews is the demand of one of the PoP's local days.
type DailyViews struct {
	Watched
	Day   Day
	Views int64
	Bytes int64 // 0 if unknown
}

// Demand is some views at one time: a view event, or the requests of a minute
// in an access log or an appliance's report.
type Demand struct {
	Watched
	At    time.Time
	Views int64
	Bytes int64 // 0 if unknown
}
