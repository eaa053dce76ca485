package db

import (
	"context"
	"fmt"
	"iter"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
)

// inferredAttribute marks the titles whose files only access logs have told of.
const inferredAttribute = "inferred_from"

// ImportInferredSegments adds files that access logs have shown, and marks the
// titles that are new as inferred.
func (d *DB) ImportInferredSegments(ctx context.Context, segments iter.Seq2[catalog.Segment, error]) (Imported, error) {
	return d.importSegments(ctx, segments, ReplaceFiles, func(ctx context.Context, tx pgx.Tx) error {
		_, err := tx.Exec(ctx, `
			INSERT INTO title (title_id, attributes)
			SELECT DISTINCT title_id, jsonb_build_object($1::text, ARRAY['logs']) FROM staged_segment
			ON CONFLICT DO NOTHING`, inferredAttribute)
		if err != nil {
			return fmt.Errorf("add inferred titles: %w", err)
		}
		return nil
	})
}

// describeInferred comes before staged titles are merged. An inferred title that
// gets only a name or attributes stays inferred, as its files are all that sizes it.
func describeInferred(ctx context.Context, tx pgx.Tx) error {
	if err := retireInferred(ctx, tx, `SELECT title_id FROM staged_title WHERE size_bytes > 0`); err != nil {
		return err
	}
	_, err := tx.Exec(ctx, `
		UPDATE staged_title s SET attributes = s.attributes || jsonb_build_object($1::text, t.attributes -> $1::text)
		FROM title t WHERE t.title_id = s.title_id AND t.attributes ? $1`, inferredAttribute)
	if err != nil {
		return fmt.Errorf("keep inferred titles: %w", err)
	}
	return nil
}

// retireInferred takes the inferred files and the mark from the titles that a
// query selects. A log shows only what was asked for, at sizes that may count
// headers, so none of that may stand beside what the operator states.
func retireInferred(ctx context.Context, tx pgx.Tx, titles string) error {
	_, err := tx.Exec(ctx, `
		WITH stated AS (
			UPDATE title SET attributes = attributes - $1::text
			WHERE attributes ? $1 AND title_id IN (`+titles+`) RETURNING title_id),
		emptied AS (
			UPDATE rendition SET (size_bytes, file_count, rendition_version, retired) = (0, 0, '', true)
			WHERE title_id IN (SELECT * FROM stated) RETURNING rendition_id),
		gone AS (DELETE FROM cdn_segment WHERE rendition_id IN (SELECT * FROM emptied) RETURNING *)
		INSERT INTO retired_segment (path, rendition_id, rendition_version, title_id, size_bytes, sha256, md5)
		SELECT g.path, rendition_id, r.rendition_version, g.title_id, g.size_bytes, g.sha256, g.md5
		FROM gone g JOIN rendition r USING (rendition_id)
		ON CONFLICT DO NOTHING`, inferredAttribute)
	if err != nil {
		return fmt.Errorf("retire inferred files: %w", err)
	}
	return nil
}
