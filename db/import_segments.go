package db

import (
	"context"
	"fmt"
	"iter"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
)

// Replace says what an import of segments is the complete list of. For example, with
// ReplaceEpisodes, any file of those episodes that the import does not list is retired.
type Replace string

// What an import of segments replaces.
const (
	ReplaceFiles      Replace = "files"      // only the files at the paths given
	ReplaceRenditions Replace = "renditions" // each rendition that has a file given
	ReplaceEpisodes   Replace = "episodes"   // each episode or film that has a file given
	ReplaceTitles     Replace = "titles"     // each title that has a file given
)

// replacedKey holds the columns by which renditions count as replaced.
var replacedKey = map[Replace]string{
	ReplaceRenditions: "rendition_id",
	ReplaceEpisodes:   "title_id, episode_id",
	ReplaceTitles:     "title_id",
}

// ImportSegments lists files in the catalogue, and adds any title that is new. Paths must
// be as catalog.CleanPath returns them. A path that is listed under another rendition moves.
//
// A segment with no Kind is video, unless it has no bitrate and other files of its episode
// have one: then it is common. A title loses the files that were inferred from logs, and
// gains the views of an inferred title whose files it takes.
func (d *DB) ImportSegments(ctx context.Context, segments iter.Seq2[catalog.Segment, error], replace Replace) (Imported, error) {
	if _, known := replacedKey[replace]; !known && replace != ReplaceFiles {
		return Imported{}, fmt.Errorf("cannot replace %q: write files, renditions, episodes or titles", replace)
	}
	return d.importSegments(ctx, segments, replace, func(ctx context.Context, tx pgx.Tx) error {
		return retireInferred(ctx, tx, `SELECT title_id FROM staged_segment`)
	})
}

// importSegments calls before once the segments are staged and the catalogue is locked.
func (d *DB) importSegments(ctx context.Context, segments iter.Seq2[catalog.Segment, error], replace Replace,
	before func(context.Context, pgx.Tx) error,
) (done Imported, err error) {
	err = d.inTx(ctx, func(tx pgx.Tx) error {
		done.Rows, err = stage(ctx, tx, "segment", "cdn_segment JOIN (SELECT episode_id, kind, track, bitrate_kbps FROM rendition) r ON true",
			[]string{"title_id", "episode_id", "kind", "track", "bitrate_kbps", "path", "sequence", "size_bytes", "sha256", "md5"},
			segments, func(s catalog.Segment) []any {
				return []any{s.TitleID, s.EpisodeID, string(s.Kind), s.Track, s.BitrateKbps, s.Path, s.Sequence, s.SizeBytes, s.SHA256, s.MD5}
			})
		if err != nil {
			return err
		}
		if err := lockUntilCommit(ctx, tx, catalogLock); err != nil {
			return err
		}
		if err := moveInferredHistory(ctx, tx); err != nil {
			return err
		}
		if err := before(ctx, tx); err != nil {
			return err
		}
		done.Changed, done.Removed, err = mergeSegments(ctx, tx, replace)
		if err != nil {
			return fmt.Errorf("import segments: %w", err)
		}
		return noteCatalogChange(ctx, tx)
	})
	if err != nil {
		return done, err
	}
	return done, d.SettlePurges(ctx, time.Now())
}

func mergeSegments(ctx context.Context, tx pgx.Tx, replace Replace) (changed, removed int64, err error) {
	if _, err := tx.Exec(ctx, findIncoming(replace)+findOutgoing(replace)); err != nil {
		return 0, 0, err
	}
	type fileCounts struct{ Changed, Removed int64 }
	counts, err := collectOne(ctx, tx, pgx.RowToStructByName[fileCounts], `
		SELECT (SELECT count(*) FROM changed_segment) AS changed, (SELECT count(*) FROM outgoing_segment WHERE removed) AS removed`)
	if err == nil && counts.Changed+counts.Removed > 0 {
		_, err = tx.Exec(ctx, swapSegments+summarizeRenditions+syncFileless)
	}
	return counts.Changed, counts.Removed, err
}

// findIncoming settles each staged file's rendition, and picks out the files
// that are new to the catalogue or differ from what it lists.
func findIncoming(replace Replace) string {
	// An import that only adds files also goes by the bitrates that the catalogue has.
	listed := ""
	if replace == ReplaceFiles {
		listed = `UNION SELECT title_id, episode_id FROM rendition WHERE bitrate_kbps > 0 AND NOT retired`
	}
	return `
		CREATE TEMP TABLE incoming_rendition ON COMMIT DROP AS
		WITH with_bitrate AS (SELECT DISTINCT title_id, episode_id FROM staged_segment WHERE bitrate_kbps > 0 ` + listed + `),
		beside AS (SELECT * FROM with_bitrate UNION SELECT title_id, '' FROM with_bitrate),
		settled AS (
			SELECT s.title_id, s.episode_id, s.kind AS given_kind, s.track, s.bitrate_kbps, CASE
				WHEN s.kind <> '' THEN s.kind
				WHEN s.bitrate_kbps = 0 AND b.title_id IS NOT NULL THEN 'common'
				ELSE 'video' END AS kind
			FROM (SELECT DISTINCT title_id, episode_id, kind, track, bitrate_kbps FROM staged_segment) s
			LEFT JOIN beside b USING (title_id, episode_id))
		SELECT *, rendition_id_of(title_id, episode_id, kind, track, bitrate_kbps) AS rendition_id FROM settled;
		ANALYZE incoming_rendition;

		CREATE TEMP TABLE changed_segment ON COMMIT DROP AS
		SELECT path, r.rendition_id, s.title_id, s.sequence, s.size_bytes, s.sha256, s.md5
		FROM (SELECT DISTINCT ON (path) * FROM staged_segment ORDER BY path, row_number DESC) s
		JOIN incoming_rendition r ON (r.title_id, r.episode_id, r.given_kind, r.track, r.bitrate_kbps)
			= (s.title_id, s.episode_id, s.kind, s.track, s.bitrate_kbps)
		LEFT JOIN cdn_segment old USING (path)
		WHERE (r.rendition_id, s.sequence, s.size_bytes, s.sha256, s.md5)
			IS DISTINCT FROM (old.rendition_id, old.sequence, old.size_bytes, old.sha256, old.md5);
		ANALYZE changed_segment;`
}

// findOutgoing picks out the listed files that are altered or removed.
func findOutgoing(replace Replace) string {
	unlisted := ""
	if key, ok := replacedKey[replace]; ok {
		unlisted = `
			UNION ALL
			SELECT old.*, true FROM cdn_segment old
			WHERE rendition_id IN (SELECT rendition_id FROM rendition WHERE (` + key + `) IN (SELECT ` + key + ` FROM incoming_rendition))
			AND NOT EXISTS (SELECT FROM staged_segment s WHERE s.path = old.path)`
	}
	return `
		CREATE TEMP TABLE outgoing_segment ON COMMIT DROP AS
		SELECT old.*, false AS removed FROM cdn_segment old WHERE path IN (SELECT path FROM changed_segment)` + unlisted + `;
		ANALYZE outgoing_segment;`
}

// swapSegments replaces the outgoing files with the changed ones. It keeps an outgoing
// file in retired_segment, unless the same content stays at its path.
const swapSegments = `
	INSERT INTO retired_segment (path, rendition_id, rendition_version, title_id, size_bytes, sha256, md5)
	SELECT o.path, o.rendition_id, r.rendition_version, o.title_id, o.size_bytes, o.sha256, o.md5
	FROM outgoing_segment o JOIN rendition r USING (rendition_id)
	WHERE NOT EXISTS (
		SELECT FROM changed_segment c
		WHERE c.path = o.path AND file_tag(c.sha256, c.md5, c.size_bytes) = file_tag(o.sha256, o.md5, o.size_bytes))
	ON CONFLICT (path, rendition_id, rendition_version) DO UPDATE SET retired_at = excluded.retired_at;

	DELETE FROM cdn_segment WHERE path IN (SELECT path FROM outgoing_segment);

	INSERT INTO title (title_id) SELECT DISTINCT title_id FROM incoming_rendition ON CONFLICT DO NOTHING;
	INSERT INTO rendition (rendition_id, title_id, episode_id, kind, track, bitrate_kbps, size_bytes, retired)
	SELECT rendition_id, title_id, episode_id, kind, track, bitrate_kbps, 0, true FROM incoming_rendition
	ON CONFLICT DO NOTHING;

	INSERT INTO cdn_segment (path, rendition_id, title_id, sequence, size_bytes, sha256, md5) SELECT * FROM changed_segment;`

// summarizeRenditions updates the totals of the renditions whose files have changed.
// It computes the same version as catalog.VersionOf.
const summarizeRenditions = `
	UPDATE rendition r SET (size_bytes, file_count, rendition_version, retired) = (
		SELECT capped(coalesce(sum(s.size_bytes), 0)), count(*),
			coalesce(left(encode(sha256(string_agg(
				convert_to(path, 'UTF8') || '\x00'::bytea || convert_to(file_tag(s.sha256, s.md5, s.size_bytes), 'UTF8'),
				'\x0a'::bytea ORDER BY path)), 'hex'), 16), ''),
			count(*) = 0
		FROM cdn_segment s WHERE s.rendition_id = r.rendition_id)
	WHERE rendition_id IN (SELECT rendition_id FROM changed_segment UNION SELECT rendition_id FROM outgoing_segment);`
