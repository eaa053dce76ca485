package event

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"cacheadvisor/internal/shared/catalog"
)

// MaxItems bounds each list of a Status, which keeps it far below Kafka's 1 MiB.
const MaxItems = 500

// maxSeq is low enough that counting on from any accepted number cannot overflow.
const maxSeq = 1 << 62

// Status is an appliance's report. Every part after Seq is optional.
type Status struct {
	Version     int       `json:"version"`
	ApplianceID string    `json:"appliance_id"`
	At          time.Time `json:"at"`
	// Seq rises with every report of the appliance, across restarts: it is the
	// time in microseconds, but always above both the last one sent and
	// protocol.State.ReportSeq. The advisor takes Acks from any report, and the
	// other parts only from one that is newer than any it has seen.
	Seq int64 `json:"seq"`

	Renditions []RenditionStatus `json:"renditions,omitempty"`
	Acks       []Ack             `json:"acks,omitempty"`
	Health     *Health           `json:"health,omitempty"`
	Demand     []Demand          `json:"demand,omitempty"`

	// WatchThrough is which parts of video renditions were served since the last report.
	WatchThrough catalog.WatchThrough `json:"watch_through,omitzero"`
	// FillBytes is what fills have fetched since the last report.
	FillBytes int64 `json:"fill_bytes,omitempty"`
}

// FillState is how a rendition stands on an appliance.
type FillState string

// A rendition counts as held once it is Completed, which means that the appliance
// has all that the plan wants of it. A held start still counts while it is being
// lengthened, as long as BytesDone covers it.
const (
	// Pending means that it is wanted but not being fetched, as when the fill window has closed.
	Pending    FillState = "pending"
	InProgress FillState = "in_progress"
	Completed  FillState = "completed"
	Failed     FillState = "failed"
	// Dropped means that it is no longer complete, because it was evicted, purged, lost or damaged.
	Dropped FillState = "dropped"
)

// RenditionStatus is the present state of one rendition, not a change to it.
type RenditionStatus struct {
	RenditionID catalog.RenditionID `json:"rendition_id"`
	Version     string              `json:"rendition_version"`
	State       FillState           `json:"state"`
	BytesDone   int64               `json:"bytes_done,omitempty"` // what the appliance holds of it
	Cause       string              `json:"cause,omitempty"`      // why it failed or was dropped
}

// Ack says that the given statement of a purge is durable and in force.
type Ack struct {
	PurgeID string `json:"purge_id"`
	Seq     int64  `json:"seq"`
}

// Health is sent every HealthInterval.
type Health struct {
	Serving        bool    `json:"serving"`
	Load           float64 `json:"load"` // share of its serving bandwidth in use, 0 to 1
	Connections    int     `json:"connections"`
	MaxConnections int     `json:"max_connections"`
	StoredBytes    int64   `json:"stored_bytes"`
	FreeBytes      int64   `json:"free_bytes"`
	Revision       int64   `json:"revision"`          // of the plan that it is working to
	Problem        string  `json:"problem,omitempty"` // for the operator: a full disk, a cache that drops what is warmed
}

// HealthInterval is how often an appliance reports Health.
const HealthInterval = 10 * time.Second

// Demand is what viewers asked of one rendition since the last report.
// Requests from other appliances are not demand.
type Demand struct {
	RenditionID catalog.RenditionID `json:"rendition_id"` // 0 for paths outside the catalogue
	// PoPID is set for viewers who were steered here from that PoP. What they
	// watched is its demand and its miss, or it would never learn what it lacks.
	PoPID     string              `json:"pop_id,omitempty"`
	Requests  int64               `json:"requests"`
	HitBytes  int64               `json:"hit_bytes"`            // served from the PoP's own disks
	MissBytes map[MissCause]int64 `json:"miss_bytes,omitempty"` // fetched from outside the PoP

	// Plays is the viewers who started the episode with this rendition. If it is nil,
	// as from a filler of the first release, the advisor estimates it from the bytes.
	Plays *int64 `json:"plays,omitempty"`
	// Starts is the viewers who started this rendition, whatever they played before.
	Starts int64 `json:"starts,omitempty"`
	// Watched is this row's part of Status.WatchThrough. Only the sum is sent.
	Watched catalog.WatchThrough `json:"-"`
}

// MissCause says why a PoP could not serve a request itself.
type MissCause string

// The causes of a miss.
const (
	NotPlanned      MissCause = "not_planned"
	NotFilled       MissCause = "not_filled"
	HolderUnhealthy MissCause = "holder_unhealthy"
)

// Bytes is all that was served, hit or missed.
func (d Demand) Bytes() int64 {
	total := d.HitBytes
	for _, bytes := range d.MissBytes {
		total += bytes
	}
	return total
}

// Add adds other's counts to d.
func (d *Demand) Add(other Demand) {
	d.Requests += other.Requests
	d.HitBytes += other.HitBytes
	d.Starts += other.Starts
	d.Watched.Merge(other.Watched)
	if other.Plays != nil {
		plays := *other.Plays
		if d.Plays != nil {
			plays += *d.Plays
		}
		d.Plays = &plays
	}
	for cause, bytes := range other.MissBytes {
		if d.MissBytes == nil {
			d.MissBytes = map[MissCause]int64{}
		}
		d.MissBytes[cause] += bytes
	}
}

// DecodeStatus reads a message of the status topic.
func DecodeStatus(payload []byte) (Status, error) {
	var s Status
	if err := decode(payload, &s, &s.Version, Version); err != nil {
		return s, err
	}
	if s.ApplianceID == "" || s.Seq <= 0 || s.Seq > maxSeq || s.At.IsZero() {
		return s, errors.New("a status event needs appliance_id, at and seq")
	}
	for _, r := range s.Renditions {
		switch r.State {
		case Pending, InProgress, Completed, Failed, Dropped:
		default:
			return s, fmt.Errorf("rendition %d has the unknown state %q", r.RenditionID, r.State)
		}
	}
	// The upper bound keeps the sums of many reports finite.
	if s.FillBytes < 0 || slices.Min(s.WatchThrough[:]) < 0 || slices.Max(s.WatchThrough[:]) > math.MaxInt64 {
		return s, errors.New("fill_bytes and watch_through must be counts that are not negative")
	}
	for _, d := range s.Demand {
		least := min(d.Requests, d.HitBytes, d.Starts)
		if d.Plays != nil {
			least = min(least, *d.Plays)
		}
		for _, bytes := range d.MissBytes {
			least = min(least, bytes)
		}
		if least < 0 {
			return s, fmt.Errorf("the demand for rendition %d is negative", d.RenditionID)
		}
	}
	return s, nil
}
