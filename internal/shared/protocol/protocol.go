// Package protocol is the HTTP API through which an appliance reads its own
// state from 'advisor serve', and the client for it. These routes give all that
// Kafka's events do, only later, so an appliance that has missed events catches up.
//
//	GET /v1/appliances/{id}                         State
//	GET /v1/appliances/{id}/changes?state=TAG&seq=N Changes; a first poll adds start=
//	GET /v1/appliances/{id}/plan                    Plan, or 304 for a matching If-None-Match
//	GET /v1/appliances/{id}/plays?after=T           a list of Plays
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

// MaxStateAge is the most by which a State lags behind the database. An advisor
// that has not read Postgres for longer refuses polls.
const MaxStateAge = 15 * time.Second

// ForParam is the query parameter in which steering names the PoP of a viewer
// whom it sends elsewhere; see event.Demand.
const ForParam = "for"

// State is what an appliance keeps in step with, by asking for Changes every few seconds.
type State struct {
	Version     int          `json:"version"`
	ApplianceID string       `json:"appliance_id"`
	PoPID       string       `json:"pop_id"`
	Role        catalog.Role `json:"role"`
	Region      string       `json:"region,omitempty"`
	Draining    bool         `json:"draining,omitempty"`

	CapacityBytes      int64         `json:"capacity_bytes"`
	Timezone           string        `json:"timezone"`
	FillWindow         window.Window `json:"fill_window"`
	FillBytesPerSecond int64         `json:"fill_bytes_per_second"` // this appliance's share; 0 is no limit

	// Revision is that of Plan: fetch the plan again when it differs.
	Revision int64 `json:"revision"`
	// PlanStamp tells apart two plans that a restored database has given one revision.
	PlanStamp string `json:"plan_stamp,omitempty"`
	// ReportSeq is the highest event.Status.Seq that the advisor has applied.
	ReportSeq int64 `json:"report_seq"`

	// Purges is every purge in force here as of PurgeSeq, without their files.
	// Client.State also lists those that start later, and gives most their files.
	Purges   []Purge `json:"purges"`
	PurgeSeq int64   `json:"purge_seq"`

	// PurgeKey checks the advisor's events on the purge topic. ReportKey signs this
	// appliance's reports, and is not shown to a reader's token. An advisor of the
	// first release gives neither.
	PurgeKey  event.PurgeKey  `json:"purge_key,omitempty"`
	ReportKey event.ReportKey `json:"report_key,omitempty"`

	// Siblings is every appliance of the PoP, this one included.
	Siblings []Peer `json:"siblings"`
	// Shields is the upstream tier: the shields of the PoP's own region, then the
	// others as fallbacks. It is empty for a shield, which makes loops impossible.
	Shields []Peer `json:"shields"`

	LiveEvents []LiveEvent `json:"live_events"`
}

// Changes is what a poll gets: how the State differs from the one that the
// appliance has. Its size does not depend on the number of purges in force.
type Changes struct {
	// State is nil if its tag is the one that the appliance gave. It lacks the
	// purges and ReportSeq, which change too often for that.
	State     *State `json:"state,omitempty"`
	StateTag  string `json:"state_tag"`
	ReportSeq int64  `json:"report_seq"`

	Purges PurgeChanges `json:"purges"`
	// AcksDue lists the purges whose Ack the advisor still awaits.
	AcksDue []string `json:"acks_due,omitempty"`
}

// Start is what an appliance says of itself in its first poll after it starts.
// The advisor then reads Postgres and the purge topic before it answers.
type Start string

// An appliance starts Blank if its store is new or was wiped. It may have
// acknowledged purges of which it has no record, so it gets no answer until the
// advisor is sure to have them all.
const (
	Running   Start = ""
	Restarted Start = "restarted"
	Blank     Start = "blank"
)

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
	// More continues Wanted. A filler of the first release ignores StartBytes and
	// fills whole renditions, so Wanted ends before those would pass its capacity.
	More []Wanted `json:"more,omitempty"`
	// Keep is no longer planned here, but its new holder does not have it yet.
	// Drop it last, when room is needed.
	Keep []catalog.RenditionID `json:"keep,omitempty"`
	// Handover is the part of Keep whose new holder has room for it. Nightly fills
	// wait rather than drop it. Two full appliances never wait for each other.
	Handover []catalog.RenditionID `json:"handover,omitempty"`
	// Inventory is the version of each rendition that the advisor has down as held.
	Inventory map[catalog.RenditionID]string `json:"inventory"`
	// InventoryStarts has the bytes last reported for those of them that are not whole.
	InventoryStarts map[catalog.RenditionID]int64 `json:"inventory_starts,omitempty"`

	// Forecast is the night's forecast for the whole PoP.
	Forecast catalog.Forecast `json:"forecast"`
	// Upstream is this appliance's share of the PoP's recent upstream traffic.
	Upstream catalog.Upstream `json:"upstream"`
}

// Wanted is one rendition of a plan.
type Wanted struct {
	catalog.Rendition
	// StartBytes is how much of the rendition's start to hold; 0 is all of it.
	StartBytes int64 `json:"start_bytes,omitempty"`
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
	// StartBytes is the longest start that is planned in the PoP, or 0 if a copy is planned whole.
	StartBytes int64 `json:"start_bytes,omitempty"`
	// HeldStarts has the bytes held by those of Held that have only the start.
	HeldStarts map[string]int64 `json:"held_starts,omitempty"`
}
