package db

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/purge"
)

// directiveColumns selects a purge.Directive, without its files, from the table "d".
const directiveColumns = `d.purge_id AS id, d.seq, d.title_id, d.prefix, d.path, d.reason, d.issued_by, d.issued_at,
	coalesce(d.starts_at, ` + noTime + `) AS starts_at, coalesce(d.expires_at, ` + noTime + `) AS expires_at,
	d.region, d.revoked_at IS NOT NULL AS revoked, d.file_count`

// Purge returns a purge with all its files.
func (d *DB) Purge(ctx context.Context, id string) (purge.Directive, error) {
	return readPurge(ctx, d.pool, id, anyFileCount)
}

// anyFileCount is the limit that no purge's list of files exceeds.
const anyFileCount = 1<<31 - 1

func readPurge(ctx context.Context, q querier, id string, maxFiles int) (purge.Directive, error) {
	found, err := readPurges(ctx, q, []string{storable(id)}, maxFiles)
	if err != nil {
		return purge.Directive{}, err
	}
	if len(found) == 0 {
		return purge.Directive{}, notFound(pgx.ErrNoRows, "purge", id)
	}
	return found[0], nil
}

// purgedVersionSize is the size of the version that the row "f" of purge_file names, or 0.
const purgedVersionSize = `CASE WHEN f.tag = '' THEN 0 ELSE coalesce(
	(SELECT s.size_bytes FROM cdn_segment s WHERE s.path = f.path AND file_tag(s.sha256, s.md5, s.size_bytes) = f.tag),
	(SELECT s.size_bytes FROM retired_segment s WHERE s.path = f.path AND file_tag(s.sha256, s.md5, s.size_bytes) = f.tag LIMIT 1),
	0) END`

// readPurges returns purges in the order of their numbers. It leaves out the
// files of a purge that is revoked, or has more than maxFiles.
func readPurges(ctx context.Context, q querier, ids []string, maxFiles int) ([]purge.Directive, error) {
	type purgeRow struct {
		purge.Directive
		Paths, Tags []string
		Sizes       []int64
	}
	rows, err := collect(ctx, q, pgx.RowToStructByNameLax[purgeRow], `
		SELECT `+directiveColumns+`, files.*
		FROM cache_purge_directive d, LATERAL (
			SELECT array_agg(path ORDER BY path, tag) AS paths, array_agg(tag ORDER BY path, tag) AS tags,
				array_agg(`+purgedVersionSize+` ORDER BY path, tag) AS sizes
			FROM purge_file f
			WHERE f.purge_id = d.purge_id AND d.revoked_at IS NULL AND d.file_count <= $2) files
		WHERE d.purge_id = ANY($1) ORDER BY d.seq`, ids, maxFiles)
	if err != nil {
		return nil, err
	}
	purges := make([]purge.Directive, len(rows))
	for i, row := range rows {
		for j, path := range row.Paths {
			row.Files = append(row.Files, purge.File{Path: path, Tag: row.Tags[j], SizeBytes: row.Sizes[j]})
		}
		purges[i] = row.Directive
	}
	return purges, nil
}

// A purgeChange is a transaction that changes purges. No frozen process can make
// a purge wait for it.
//
// Statements must become visible in the order of their numbers, so taking a
// number locks the one row of purge_counter until the commit. If a process took
// that lock and was then frozen or cut off, every later purge would wait. So the
// numbering and the COMMIT go to Postgres together, in one write, and Postgres
// needs nothing more from the client between taking the lock and freeing it.
type purgeChange struct {
	querier
	// last holds the statements that are sent together with the commit.
	last pgx.Batch
	// restated lists the purges that take a new number, and repeated those that
	// are only announced again.
	restated, repeated []string
	// countFrom is the highest number that appliances have heard of and a restore
	// has lost. New numbers start above it, so that appliances take them for news.
	countFrom int64
}

// changePurges runs prepare in a purgeChange, and commits if it returns nil.
func (d *DB) changePurges(ctx context.Context, prepare func(*purgeChange) error) error {
	conn, err := d.pool.Acquire(ctx)
	if err != nil {
		return err
	}
	defer conn.Release()
	// The time-out frees the rows of the purges themselves, and the topic's position.
	// Scans are off because a plan that was made while the purges were few is kept as they grow.
	_, err = conn.Exec(ctx, `
		BEGIN; SET LOCAL idle_in_transaction_session_timeout = '10s'; SET LOCAL jit = off; SET LOCAL enable_seqscan = off`)
	if err != nil {
		return err
	}
	change := &purgeChange{querier: conn}
	err = prepare(change)
	if err == nil {
		err = change.commit(ctx)
	}
	if err != nil {
		// If this fails too, the pool closes the connection.
		_, _ = conn.Exec(ctx, `ROLLBACK`)
	}
	return err
}

func (c *purgeChange) commit(ctx context.Context) error {
	if len(c.restated) > 0 {
		c.last.Queue(`
			WITH counter AS (
				UPDATE purge_counter SET seq = greatest(seq, $2) + cardinality($1::text[]), stamp = gen_random_uuid()
				RETURNING seq - cardinality($1::text[]) AS before)
			UPDATE cache_purge_directive d
			SET seq = (SELECT before FROM counter) + array_position($1, d.purge_id),
				file_count = (SELECT count(*) FROM purge_file f WHERE f.purge_id = d.purge_id)
			WHERE d.purge_id = ANY($1)`, c.restated, c.countFrom)
	}
	if len(c.restated)+len(c.repeated) > 0 {
		c.last.Queue(announcePurges, append(c.restated, c.repeated...))
	}
	c.last.Queue(`COMMIT`)
	return c.SendBatch(ctx, &c.last).Close()
}

const announcePurges = `
	WITH added AS (INSERT INTO outbox (key, payload) SELECT unnest($1::text[]), '')
	SELECT pg_notify('outbox', 'purge')`

// RevokePurge ends a purge, after which its content may fill again. Revoking
// twice changes nothing.
func (d *DB) RevokePurge(ctx context.Context, id, by string, now time.Time) error {
	p, err := readPurge(ctx, d.pool, id, 0)
	if err != nil || p.Revoked {
		return err
	}
	return d.changePurges(ctx, func(c *purgeChange) error {
		c.revoke(id, by, now)
		return nil
	})
}

func (c *purgeChange) revoke(id, by string, now time.Time) {
	c.last.Queue(`UPDATE cache_purge_directive SET revoked_at = $2, revoked_by = $3 WHERE purge_id = $1 AND revoked_at IS NULL`,
		id, now, storable(by))
	c.restated = append(c.restated, id)
}
