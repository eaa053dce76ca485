package db

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
)

// Activity is the last hour's demand for one of a PoP's most watched episodes or films.
type Activity struct {
	PoPID, TitleID, EpisodeID string

	Views      int64
	PoPViews   int64   // of every title in the PoP
	DailyViews float64 // the episode's mean over the PoP's last seven whole days
	Bitrates   []int   // the most watched first; 0 stands for unknown

	// Missing says that a watched bitrate is neither held whole nor being hot-filled.
	Missing bool
	// Waiting says that a fill of the title is waiting for the fill window.
	Waiting bool
	// NotFilledShare is the share of the PoP's traffic in the hour that missed because
	// planned content had not been filled yet.
	NotFilledShare float64
}

// RecentActivity returns the most watched episodes of the hour before now, for each PoP
// that has an active plan. Each PoP has at most top of them, with the busiest first.
func (d *DB) RecentActivity(ctx context.Context, top int, now time.Time) ([]Activity, error) {
	activity, err := collect(ctx, d.pool, pgx.RowToStructByName[Activity], `
		WITH by_bitrate AS (
			-- view_event has another collation, with which the joins below could use no index.
			SELECT pop_id COLLATE "default", title_id COLLATE "default", coalesce(episode_id, '') COLLATE "default" AS episode_id,
				coalesce(bitrate_kbps, 0) AS bitrate_kbps, sum(views) AS views
			FROM view_event WHERE viewed_at > $1::timestamptz - interval '1 hour' AND viewed_at <= $1 GROUP BY 1, 2, 3, 4),
		recent AS (
			SELECT pop_id, title_id, episode_id, sum(views) AS views, array_agg(bitrate_kbps ORDER BY views DESC) AS bitrates,
				sum(sum(views)) OVER (PARTITION BY pop_id) AS pop_views,
				row_number() OVER (PARTITION BY pop_id ORDER BY sum(views) DESC, title_id, episode_id) AS place
			FROM by_bitrate GROUP BY 1, 2, 3),
		traffic AS (
			SELECT pop_id, sum(not_filled_bytes) /
				nullif(sum(hit_bytes + not_planned_bytes + not_filled_bytes + holder_unhealthy_bytes), 0) AS not_filled
			FROM pop_traffic WHERE minute > $1::timestamptz - interval '1 hour' GROUP BY 1)
		SELECT r.pop_id, r.title_id, r.episode_id, capped(r.views) AS views, capped(r.pop_views) AS pop_views,
			(SELECT coalesce(sum(views), 0)::float8 / 7 FROM view_daily v
				WHERE (v.pop_id, v.title_id, v.episode_id) = (r.pop_id, r.title_id, r.episode_id) AND v.day = ANY(ARRAY(
					SELECT ($1 AT TIME ZONE pop.timezone)::date - back FROM generate_series(1, 7) back))) AS daily_views,
			r.bitrates,
			EXISTS (SELECT FROM unnest(r.bitrates) kbps WHERE NOT EXISTS (
				SELECT FROM rendition n
				WHERE n.title_id = r.title_id AND n.episode_id IN ('', r.episode_id) AND n.kind = 'video' AND kbps IN (0, n.bitrate_kbps)
					AND (n.rendition_id, n.rendition_version) IN (
						SELECT rendition_id, rendition_version FROM pop_cache_entry
						WHERE (title_id, pop_id) = (r.title_id, r.pop_id) AND start_bytes = 0
						UNION ALL
						SELECT rendition_id, rendition_version FROM pop_fill_queue q
						WHERE q.title_id = r.title_id AND q.plan_id = p.plan_id AND q.hot AND q.`+openFill+`))) AS missing,
			EXISTS (SELECT FROM pop_fill_queue q WHERE q.title_id = r.title_id AND q.plan_id = p.plan_id AND NOT q.hot AND q.`+openFill+`) AS waiting,
			coalesce(traffic.not_filled, 0)::float8 AS not_filled_share
		FROM recent r JOIN pop USING (pop_id) JOIN plan p USING (pop_id) LEFT JOIN traffic USING (pop_id)
		WHERE r.place <= $2 AND p.state = 'active' AND is_time_zone(pop.timezone) ORDER BY r.pop_id, r.place`, now, top)
	if err != nil {
		return nil, fmt.Errorf("read the last hour's views: %w", err)
	}
	return activity, nil
}
