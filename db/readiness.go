package db

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
)

// Readiness is how a release stands in one PoP.
type Readiness string

// A release is ready where a video rendition is held, whole or as its planned start, and nothing more is queued.
const (
	Ready       Readiness = "ready"
	Filling     Readiness = "filling"
	FillFailing Readiness = "failing"
	NotPlanned  Readiness = "not_planned"
)

// ReleaseReadiness is an entry of the calendar, and how it stands in each PoP that it applies to.
type ReleaseReadiness struct {
	TitleID   string         `json:"title_id"`
	TitleName string         `json:"title_name,omitempty"`
	EpisodeID string         `json:"episode_id,omitempty"`
	Region    string         `json:"region,omitempty"`
	Day       catalog.Day    `json:"release_date"`
	Force     bool           `json:"force"`
	PoPs      []PoPReadiness `json:"pops"`
}

// PoPReadiness is what one PoP has of a release. Its bytes count every replica.
type PoPReadiness struct {
	PoPID       string    `json:"pop_id"`
	State       Readiness `json:"state"`
	HeldBytes   int64     `json:"held_bytes"`
	QueuedBytes int64     `json:"queued_bytes"`
	// StartOnly says that the PoP holds the start of the release's video, and none of it whole.
	StartOnly bool `json:"start_only,omitempty"`
}

// In returns the PoPs in which the release is in the given state.
func (r ReleaseReadiness) In(state Readiness) []string {
	var ids []string
	for _, p := range r.PoPs {
		if p.State == state {
			ids = append(ids, p.PoPID)
		}
	}
	return ids
}

// ReleaseFilter selects releases from From to To, both included.
type ReleaseFilter struct {
	From, To       catalog.Day
	PoPID, TitleID string // empty for all
	Search         string // part of the title's id or name, in any case
	Offset, Limit  int    // a Limit of 0 is none
}

// ReleaseReadiness returns releases in order of date, each with its state in every PoP
// that it applies to.
func (d *DB) ReleaseReadiness(ctx context.Context, f ReleaseFilter) ([]ReleaseReadiness, error) {
	if err := d.checkNames(ctx, f.PoPID, ""); err != nil {
		return nil, err
	}
	releases, err := collect(ctx, d.pool, pgx.RowToStructByName[ReleaseReadiness], `
		WITH page AS (
			SELECT l.*, coalesce(t.name, '') AS name FROM release l LEFT JOIN title t USING (title_id)
			WHERE l.release_date BETWEEN $1 AND $2 AND $4 IN ('', l.title_id)
				AND (strpos(lower(l.title_id), lower($5)) > 0 OR strpos(lower(t.name), lower($5)) > 0)
				AND EXISTS (SELECT FROM pop p WHERE $3 IN ('', p.pop_id) AND l.region IN ('', p.region))
			ORDER BY l.release_date, l.title_id, l.episode_id, l.region OFFSET $6 LIMIT nullif($7::bigint, 0))
		SELECT l.title_id, l.name AS title_name, l.episode_id, l.region, l.release_date - date '1970-01-01' AS day, l.force,
			pops.list AS pops
		FROM page l,
		LATERAL (
			WITH part AS (
				SELECT * FROM rendition r
				WHERE r.title_id = l.title_id AND (l.episode_id = '' OR r.episode_id IN ('', l.episode_id)) AND NOT r.retired),
			held AS (
				SELECT e.pop_id, sum(e.size_bytes) AS bytes, bool_or(part.kind = 'video') AS video,
					bool_and(e.start_bytes > 0) FILTER (WHERE part.kind = 'video') AS start_only
				FROM pop_cache_entry e JOIN part USING (rendition_id, rendition_version)
				WHERE e.title_id = l.title_id AND e.rendition_id NOT IN (SELECT rendition_id FROM purged_renditions(now())) GROUP BY 1),
			queued AS (
				SELECT q.pop_id, sum(q.size_bytes - q.bytes_done) AS bytes, bool_or(q.status = 'failed') AS failing
				FROM pop_fill_queue q JOIN part USING (rendition_id) WHERE q.title_id = l.title_id AND q.`+openFill+` GROUP BY 1)
			SELECT jsonb_agg(jsonb_build_object(
				'pop_id', pop_id, 'held_bytes', coalesce(held.bytes, 0), 'queued_bytes', coalesce(queued.bytes, 0),
				'start_only', start_only,
				'state', CASE WHEN failing THEN 'failing' WHEN NOT failing THEN 'filling' WHEN video THEN 'ready' ELSE 'not_planned' END
			) ORDER BY pop_id) AS list
			FROM pop p LEFT JOIN held USING (pop_id) LEFT JOIN queued USING (pop_id)
			WHERE $3 IN ('', pop_id) AND l.region IN ('', p.region)) pops
		ORDER BY l.release_date, l.title_id, l.episode_id, l.region`,
		f.From.Time(), f.To.Time(), f.PoPID, storable(f.TitleID), storable(f.Search), f.Offset, f.Limit)
	if err != nil {
		return nil, fmt.Errorf("read the releases' readiness: %w", err)
	}
	return releases, nil
}
