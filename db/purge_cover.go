package db

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/purge"
)

// reencodeHorizon is how long after an import a re-encode purge is taken to
// mean the files that the import replaced.
const reencodeHorizon = 7 * 24 * time.Hour

// coverQuery starts a statement with the table "covered": the versions of files
// that a purge blocks. That is all of them under its target, with one exception:
// if the new version of a re-encode has just been imported, only the replaced
// files are meant. So the purge and the import may come in either order.
func coverQuery(p purge.Directive, now time.Time) (string, pgx.NamedArgs) {
	under := `s.path = @path`
	if p.TitleID != "" {
		under = `s.title_id = @title AND s.rendition_id = ANY(ARRAY(SELECT rendition_id FROM rendition WHERE title_id = @title))`
	} else if p.Prefix != "" {
		// '0' is the character after '/'.
		under = `s.path > @prefix AND s.path < left(@prefix, -1) || '0'`
	}
	const file = `s.path, file_tag(s.sha256, s.md5, s.size_bytes) AS tag, s.rendition_id, s.title_id, s.size_bytes`
	return `
		WITH current AS (SELECT ` + file + ` FROM cdn_segment s WHERE ` + under + `),
		retired AS (
			SELECT ` + file + `, s.retired_at FROM retired_segment s WHERE ` + under + `
			AND NOT EXISTS (SELECT FROM current c WHERE (c.path, c.tag) = (s.path, file_tag(s.sha256, s.md5, s.size_bytes)))),
		just_replaced AS (
			SELECT FROM retired r WHERE @reencode AND retired_at > @since
			AND NOT EXISTS (SELECT FROM purge_file f WHERE (f.path, f.tag) = (r.path, r.tag))),
		covered AS (
			SELECT *, true AS is_current FROM current WHERE NOT EXISTS (SELECT FROM just_replaced)
			UNION
			SELECT path, tag, rendition_id, title_id, size_bytes, false FROM retired)`,
		pgx.NamedArgs{
			"id": p.ID, "title": p.TitleID, "prefix": p.Prefix, "path": p.Path, "region": p.Region,
			"reencode": p.Reason == purge.Reencode, "since": now.Add(-reencodeHorizon),
		}
}

// recordCover follows coverQuery, and records the files and renditions that a
// purge covers. A prefix is listed too, for caches that can purge only exact paths.
//
// The LATERAL, and the ARRAY in coverQuery, force look-ups by index. After an
// import, before statistics exist, a plain join reads the whole catalogue for each purge.
const recordCover = `,
	whole AS (
		INSERT INTO purge_rendition
		SELECT @id, r.rendition_id, r.rendition_version
		FROM (SELECT rendition_id, count(*) FROM covered WHERE is_current GROUP BY rendition_id) c
		CROSS JOIN LATERAL (SELECT * FROM rendition WHERE rendition_id = c.rendition_id LIMIT 1) r
		WHERE c.count = r.file_count
		ON CONFLICT DO NOTHING)
	INSERT INTO purge_file
	SELECT DISTINCT @id, path, CASE WHEN @reencode THEN tag ELSE '' END FROM covered WHERE @reencode OR @path = ''
	ON CONFLICT DO NOTHING`

// coverPurge lists a purge's files again, and reports whether the list grew.
func coverPurge(ctx context.Context, q querier, p purge.Directive, now time.Time) (bool, error) {
	with, args := coverQuery(p, now)
	added, err := q.Exec(ctx, with+recordCover, args)
	return added.RowsAffected() > 0, err
}

// releaseUnchanged takes out of a re-encode purge the files that its new version
// keeps: the unchanged ones of a rendition that has changed, and that episode's
// audio, subtitles and playlists. Without them the new version could not play.
func releaseUnchanged(ctx context.Context, q querier, p purge.Directive) (bool, error) {
	if p.Path != "" {
		return false, nil
	}
	released, err := q.Exec(ctx, `
		WITH named AS (
			SELECT r.*, r.retired OR r.rendition_version <> p.rendition_version AS changed
			FROM purge_rendition p JOIN rendition r USING (rendition_id) WHERE purge_id = $1),
		kept AS (
			SELECT rendition_id, rendition_version FROM named
			WHERE changed OR kind <> 'video' AND (title_id, episode_id) IN (SELECT title_id, episode_id FROM named WHERE changed)),
		plannable AS (
			DELETE FROM purge_rendition WHERE purge_id = $1 AND (rendition_id, rendition_version) IN (SELECT * FROM kept))
		DELETE FROM purge_file WHERE purge_id = $1 AND (path, tag) IN (
			SELECT path, file_tag(sha256, md5, size_bytes) FROM cdn_segment JOIN kept USING (rendition_id))`, p.ID)
	return released.RowsAffected() > 0, err
}

// PurgePreview is what a purge would cover.
type PurgePreview struct {
	Titles        int      `json:"titles"`
	CurrentFiles  int      `json:"current_files"`
	ReplacedFiles int      `json:"replaced_files"` // gone from the catalogue, but perhaps not from appliances
	Bytes         int64    `json:"bytes"`
	Holders       int      `json:"holders"`    // appliances that report holding some of it
	Appliances    int      `json:"appliances"` // that would have to acknowledge
	SamplePaths   []string `json:"sample_paths"`
}

// PreviewPurge says what a normalized purge would cover, and changes nothing.
func (d *DB) PreviewPurge(ctx context.Context, p purge.Directive, now time.Time) (PurgePreview, error) {
	with, args := coverQuery(p, now)
	preview, err := collectOne(ctx, d.pool, pgx.RowToStructByName[PurgePreview], with+`
		SELECT greatest(count(DISTINCT title_id), (SELECT count(*) FROM title WHERE title_id = @title)) AS titles,
			count(*) FILTER (WHERE is_current) AS current_files,
			count(*) FILTER (WHERE NOT is_current) AS replaced_files,
			coalesce(sum(size_bytes), 0)::bigint AS bytes,
			(SELECT count(DISTINCT appliance_id) FROM pop_cache_entry
				WHERE (title_id, rendition_id) IN (SELECT title_id, rendition_id FROM covered)) AS holders,
			(SELECT count(*) FROM appliance JOIN pop USING (pop_id) WHERE @region IN ('', coalesce(nullif(region, ''), '-'))) AS appliances,
			ARRAY(SELECT DISTINCT path FROM covered ORDER BY path LIMIT 10) AS sample_paths
		FROM covered`, args)
	if err != nil {
		return preview, fmt.Errorf("preview the purge: %w", err)
	}
	return preview, nil
}
