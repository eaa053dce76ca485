// Package protocol is the HTTP API through which an appliance reads its own
// state from 'advisor serve', and the client for it. Kafka only says sooner
// what these routes say always, so an appliance that missed events converges.
//
//	GET /v1/appliances/{id}                         State
//	GET /v1/appliances/{id}/plan                    Plan
//	GET /v1/appliances/{id}/renditions/{rendition}  Listing
//	GET /v1/appliances/{id}/lookup?path=P           Listing of the rendition that holds P
//	GET /v1/appliances/{id}/purges/{purge}          purge.Directive with all its files
package protocol

import (
	"time"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/purge"
	"cacheadvisor/internal/shared/window"
)

// DefaultAddress is where 'advisor serve' listens unless told otherwise.
const DefaultAddress = "127.0.0.1:8470"

// ForParam is the query parameter in which steering names the PoP of a viewer
// whom it sends elsewhere; see event.Demand.
const ForParam = "for"

// State is small, and an appliance reads it every few seconds.
type State struct {
	Version     int          `json:"version"`
	ApplianceID string       `json:"appliance_id"`
	PoPID       string       `json:"pop_id"`
	Role        catalog.Role `json:"role"`
	Draining    bool         `json:"draining,omitempty"`

	CapacityBytes      int64         `json:"capacity_bytes"`
	Timezone           string        `json:"timezone"`
	FillWindow         window.Window `json:"fill_window"`
	FillBytesPerSecond int64         `json:"fill_bytes_per_second"` // this appliance's share; 0 is no limit

	// Revision is that of Plan: fetch the plan again when it differs.
	Revision int64 `json:"revision"`
	// ReportSeq is the highest event.Status.Seq that the advisor has applied.
	ReportSeq int64 `json:"report_seq"`

	// Purges is every purge in force as of PurgeSeq, without their files. An
	// accepted purge that is numbered at or below PurgeSeq and not listed has ended.
	Purges   []Purge `json:"purges"`
	PurgeSeq int64   `json:"purge_seq"`

	// Siblings is every appliance of the PoP, this one included.
	Siblings []Peer `json:"siblings"`
	// Shields is the upstream tier: the shields of the PoP's own region, then the
	// others as fallbacks. It is empty for a shield, which makes loops impossible.
	Shields []Peer `json:"shields"`

	LiveEvents []LiveEvent `json:"live_events"`
}

// Purge is a purge in force, and whether the advisor still awaits this appliance's Ack.
type Purge struct {
	purge.Directive
	AckDue bool `json:"ack_due,omitempty"`
}

// Peer is another appliance that content can be fetched from.
type Peer struct {
	ApplianceID   string `json:"appliance_id"`
	PoPID         string `json:"pop_id"`
	URL           string `json:"url"` // empty if it cannot be reached
	CapacityBytes int64  `json:"capacity_bytes"`
	Draining      bool   `json:"draining,omitempty"`
	Fallback      bool   `json:"fallback,omitempty"` // a shield of another region
	// Fit is false for one that is silent, not serving, or behind on a purge.
	Fit bool `json:"fit"`
}

// LiveEvent declares that the paths under Prefix are a live stream.
type LiveEvent struct {
	ID            string    `json:"id"`
	Prefix        string    `json:"prefix"` // ends in a slash
	Start         time.Time `json:"start"`
	End           time.Time `json:"end"`
	CutoffSeconds int       `json:"cutoff_seconds"`
	Owners        int       `json:"owners"`
}

// Plan is what an appliance should hold, beside what the advisor believes it
// holds. The appliance reports every difference between that belief and its
// disk, which repairs lost reports and lost disks alike.
type Plan struct {
	Version    int   `json:"version"`
	Revision   int64 `json:"revision"`
	PlanNumber int   `json:"plan_number"` // 0 before the PoP's first plan

	// Wanted is in the order in which to fill. Renditions without files are left out.
	Wanted []Wanted `json:"wanted"`
	// Keep is no longer planned here, but its new holder does not have it yet.
	// Drop it last, when room is needed.
	Keep []catalog.RenditionID `json:"keep,omitempty"`
	// Handover is the part of Keep whose new holder has room for it. Nightly fills
	// wait rather than drop it. Two full appliances never wait for each other.
	Handover []catalog.RenditionID `json:"handover,omitempty"`
	// Inventory is the version of each rendition that the advisor has down as held.
	Inventory map[catalog.RenditionID]string `json:"inventory"`
}

// Wanted is one rendition of a plan.
type Wanted struct {
	catalog.Rendition
	// Hot fills go first, ignore the window, and have their own rate limit.
	Hot bool `json:"hot,omitempty"`
	// Queued is the state of its open row in the queue; empty if there is none.
	Queued event.FillState `json:"queued,omitempty"`
}

// Listing is the current version of a rendition, and where the asker's PoP has it.
type Listing struct {
	catalog.Rendition
	Files []catalog.File `json:"files"`
	// Planned and Held are appliance ids. Held covers the PoP and its shields.
	Planned []string `json:"planned"`
	Held    []string `json:"held"`
}
