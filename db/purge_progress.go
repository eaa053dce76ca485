package db

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/purge"
)

// PurgeProgress is a purge, without its files, and how far its acknowledgement has got.
type PurgeProgress struct {
	purge.Directive
	State        string   `json:"state"` // "scheduled", "waiting", "acknowledged", "expired" or "revoked"
	Appliances   int      `json:"appliances"`
	Acknowledged int      `json:"acknowledged"`
	Lagging      []string `json:"lagging"` // an appliance that has left the fleet is no longer awaited
}

// PurgeFilter picks purges; its zero value picks all.
type PurgeFilter struct {
	ID            string
	OnlyWaiting   bool
	Limit, Offset int // a Limit of 0 is none
}

// Purges returns purges, newest first.
func (d *DB) Purges(ctx context.Context, f PurgeFilter, now time.Time) ([]PurgeProgress, error) {
	purges, err := collect(ctx, d.pool, pgx.RowToStructByNameLax[PurgeProgress], `
		SELECT `+directiveColumns+`, acks.*
		FROM (
			SELECT * FROM cache_purge_directive
			WHERE ($1 = '' OR purge_id = $1) AND (NOT $2 OR purge_id IN (
				SELECT purge_id FROM purge_ack JOIN appliance USING (appliance_id) JOIN purges_in_force($3) USING (purge_id)
				WHERE acknowledged_at IS NULL))
			ORDER BY issued_at DESC, purge_id LIMIT nullif($4::bigint, 0) OFFSET $5
		) d, LATERAL (
			SELECT count(*) AS appliances, count(acknowledged_at) AS acknowledged, coalesce(array_agg(a.appliance_id ORDER BY a.appliance_id)
				FILTER (WHERE acknowledged_at IS NULL AND a.appliance_id IS NOT NULL), '{}') AS lagging
			FROM purge_ack k LEFT JOIN appliance a USING (appliance_id) WHERE k.purge_id = d.purge_id
		) acks
		ORDER BY d.issued_at DESC, d.purge_id`, storable(f.ID), f.OnlyWaiting, now, f.Limit, f.Offset)
	if err != nil {
		return nil, fmt.Errorf("list purges: %w", err)
	}
	for i := range purges {
		purges[i].State = purges[i].stateAt(now)
	}
	return purges, nil
}

func (p PurgeProgress) stateAt(now time.Time) string {
	switch {
	case p.Revoked:
		return "revoked"
	case p.Ended(now):
		return "expired"
	case !p.InForce(now):
		return "scheduled"
	case len(p.Lagging) > 0:
		return "waiting"
	default:
		return "acknowledged"
	}
}

// PurgeProgress returns one purge.
func (d *DB) PurgeProgress(ctx context.Context, id string, now time.Time) (PurgeProgress, error) {
	purges, err := d.Purges(ctx, PurgeFilter{ID: id, Limit: 1}, now)
	if err != nil {
		return PurgeProgress{}, err
	}
	if id == "" || len(purges) == 0 {
		return PurgeProgress{}, notFound(pgx.ErrNoRows, "purge", id)
	}
	return purges[0], nil
}

// Acknowledgement is one appliance's answer to a purge.
type Acknowledgement struct {
	ApplianceID    string     `json:"appliance_id"`
	AcknowledgedAt *time.Time `json:"acknowledged_at"`
}

// Acknowledgements lists who had to acknowledge a purge: those that have not, and then the latest.
func (d *DB) Acknowledgements(ctx context.Context, purgeID string, offset, limit int) ([]Acknowledgement, error) {
	return collect(ctx, d.pool, pgx.RowToStructByName[Acknowledgement], `
		SELECT appliance_id, acknowledged_at FROM purge_ack WHERE purge_id = $1
		ORDER BY acknowledged_at DESC NULLS FIRST, appliance_id OFFSET $2 LIMIT $3`, storable(purgeID), offset, limit)
}
