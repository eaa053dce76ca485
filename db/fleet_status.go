package db

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
)

// trafficSpan is how far back a status looks at traffic and at rejected events.
const trafficSpan = 24 * time.Hour

// FleetStatus is what 'advisor status' reports.
type FleetStatus struct {
	PoPs           []PoPStatus       `json:"pops"`
	Appliances     []ApplianceStatus `json:"appliances"`
	WaitingPurges  []PurgeProgress   `json:"waiting_purges"`
	OutboxEvents   int64             `json:"outbox_events"`
	RejectedEvents int64             `json:"rejected_events"` // in the last 24 hours
}

// PoPStatus is a PoP's active plan, the progress of its fills, and its recent hits and
// misses.
type PoPStatus struct {
	PoPID           string  `json:"pop_id"`
	PlanNumber      int     `json:"plan_number"` // 0 if it has no plan
	Day             string  `json:"day,omitempty"`
	PlannedBytes    int64   `json:"planned_bytes"`
	ExpectedHitRate float64 `json:"expected_hit_rate"`
	// Attention is why its latest run was held back or failed; empty if all is well.
	Attention string `json:"attention,omitempty"`

	// These count the queue's renditions by status, and their bytes.
	Pending        int64 `json:"pending"`
	InProgress     int64 `json:"in_progress"`
	Completed      int64 `json:"completed"`
	Failed         int64 `json:"failed"`
	FilledBytes    int64 `json:"filled_bytes"`
	RemainingBytes int64 `json:"remaining_bytes"`

	// These cover the last 24 hours. HitRate is nil if nothing was served.
	HitRate              *float64 `json:"hit_rate"`
	HitBytes             int64    `json:"hit_bytes"`
	NotPlannedBytes      int64    `json:"not_planned_bytes"`
	NotFilledBytes       int64    `json:"not_filled_bytes"`
	HolderUnhealthyBytes int64    `json:"holder_unhealthy_bytes"`
}

// ApplianceStatus is an appliance and its latest health report.
type ApplianceStatus struct {
	ApplianceID    string     `json:"appliance_id"`
	PoPID          string     `json:"pop_id"`
	URL            string     `json:"url,omitempty"`
	CapacityBytes  int64      `json:"capacity_bytes"`
	Draining       bool       `json:"draining"`
	ReportedAt     *time.Time `json:"reported_at"`
	Serving        bool       `json:"serving"`
	Load           float64    `json:"load"`
	Connections    int        `json:"connections"`
	MaxConnections int        `json:"max_connections"`
	StoredBytes    int64      `json:"stored_bytes"`
	FreeBytes      int64      `json:"free_bytes"`
	Problem        string     `json:"problem,omitempty"`
	PurgesDue      int64      `json:"purges_due"`
	// Unfit is why it should not serve; empty if it may.
	Unfit string `json:"unfit,omitempty"`
	Fit   bool   `json:"fit"`
}

// UnfitPurge is the value of ApplianceStatus.Unfit for an appliance that has owed an
// acknowledgement for a minute.
const UnfitPurge = "behind on a purge"

// FleetStatus reports on one PoP or, if popID is empty, on all.
func (d *DB) FleetStatus(ctx context.Context, popID string, now time.Time) (s FleetStatus, err error) {
	var only []string
	if popID != "" {
		only = []string{storable(popID)}
	}
	s.PoPs, err = d.PoPStatuses(ctx, only, now)
	if err != nil {
		return s, err
	}
	if popID != "" && len(s.PoPs) == 0 {
		return s, notFound(pgx.ErrNoRows, "PoP", popID)
	}
	s.Appliances, err = d.ApplianceStatuses(ctx, popID, now)
	if err != nil {
		return s, err
	}
	s.WaitingPurges, err = d.Purges(ctx, PurgeFilter{OnlyWaiting: true}, now)
	if err != nil {
		return s, err
	}
	type eventCounts struct{ Outbox, Rejected int64 }
	counts, err := collectOne(ctx, d.pool, pgx.RowToStructByName[eventCounts], `
		SELECT (SELECT count(*) FROM outbox) AS outbox, (SELECT count(*) FROM rejected_event WHERE rejected_at > $1) AS rejected`,
		now.Add(-trafficSpan))
	s.OutboxEvents = counts.Outbox
	s.RejectedEvents = counts.Rejected
	return s, err
}

// ApplianceStatuses lists the appliances of one PoP or, if popID is empty, of all.
func (d *DB) ApplianceStatuses(ctx context.Context, popID string, now time.Time) ([]ApplianceStatus, error) {
	appliances, err := collect(ctx, d.pool, pgx.RowToStructByName[ApplianceStatus], `
		SELECT *, unfit = '' AS fit FROM appliance_status($2) WHERE $1 IN ('', pop_id) ORDER BY pop_id, appliance_id`, storable(popID), now)
	if err != nil {
		return nil, fmt.Errorf("read the appliances' health: %w", err)
	}
	return appliances, nil
}

// PoPStatuses lists the given PoPs, or all if popIDs is nil. It counts the rows of each
// PoP's queue, which is slow for a large fleet; PoPGlances is not.
func (d *DB) PoPStatuses(ctx context.Context, popIDs []string, now time.Time) ([]PoPStatus, error) {
	pops, err := collect(ctx, d.pool, pgx.RowToStructByName[PoPStatus], `
		SELECT p.pop_id, coalesce(a.plan_number, 0) AS plan_number, coalesce(to_char(a.day, 'YYYY-MM-DD'), '') AS day,
			coalesce(a.planned_bytes, 0) AS planned_bytes, coalesce(a.expected_hit_rate, 0) AS expected_hit_rate,
			coalesce((SELECT CASE WHEN outcome IN ('held', 'failed') THEN outcome || ': ' || detail END FROM run
				WHERE pop_id = p.pop_id AND outcome <> 'hot_fill' ORDER BY run_id DESC LIMIT 1), '') AS attention,
			q.*, t.*,
			t.hit_bytes::float8 / nullif(t.hit_bytes + t.not_planned_bytes + t.not_filled_bytes + t.holder_unhealthy_bytes, 0) AS hit_rate
		FROM pop p
		LEFT JOIN plan a ON a.pop_id = p.pop_id AND a.state = 'active',
		LATERAL (
			SELECT count(*) FILTER (WHERE status = 'pending') AS pending,
				count(*) FILTER (WHERE status = 'in_progress') AS in_progress,
				count(*) FILTER (WHERE status = 'completed') AS completed,
				count(*) FILTER (WHERE status = 'failed') AS failed,
				coalesce(sum(bytes_done), 0)::bigint AS filled_bytes,
				coalesce(sum(size_bytes - bytes_done), 0)::bigint AS remaining_bytes
			FROM pop_fill_queue WHERE plan_id = a.plan_id AND status NOT IN ('superseded', 'purged')) q,
		LATERAL (
			SELECT coalesce(sum(hit_bytes), 0)::bigint AS hit_bytes,
				coalesce(sum(not_planned_bytes), 0)::bigint AS not_planned_bytes,
				coalesce(sum(not_filled_bytes), 0)::bigint AS not_filled_bytes,
				coalesce(sum(holder_unhealthy_bytes), 0)::bigint AS holder_unhealthy_bytes
			FROM pop_traffic WHERE pop_id = p.pop_id AND minute > $2) t
		WHERE $1::text[] IS NULL OR p.pop_id = ANY($1) ORDER BY p.pop_id`, popIDs, now.Add(-trafficSpan))
	if err != nil {
		return nil, fmt.Errorf("read the PoPs' status: %w", err)
	}
	return pops, nil
}
