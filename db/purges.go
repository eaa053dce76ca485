package db

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/purge"
)

// maxFilesInEvent keeps a purge well under Kafka's 1 MiB with paths of ordinary
// length; maxFileBytesInEvent does so with long ones.
const (
	maxFilesInEvent     = 2000
	maxFileBytesInEvent = 128 << 10
)

// ErrPurgeIDTaken means that a client gave a new purge the id of another.
var ErrPurgeIDTaken = errors.New("the id belongs to another purge")

const directiveColumns = `d.purge_id, d.seq, d.title_id, d.prefix, d.path, d.reason, d.issued_by,
	d.issued_at, d.expires_at, d.revoked_at IS NOT NULL, d.file_count`

// scanDirective reads directiveColumns, and then any further columns into rest.
func scanDirective(row pgx.Row, rest ...any) (purge.Directive, error) {
	var p purge.Directive
	var expires *time.Time
	err := row.Scan(append([]any{
		&p.ID, &p.Seq, &p.TitleID, &p.Prefix, &p.Path, &p.Reason, &p.IssuedBy,
		&p.IssuedAt, &expires, &p.Revoked, &p.FileCount,
	}, rest...)...)
	if expires != nil {
		p.ExpiresAt = *expires
	}
	return p, err
}

// AcceptPurge records a normalized purge, fixes who must acknowledge it, closes
// the fills that it forbids and announces it, all in one commit. A purge with no
// id is given one. If the id is known, nothing changes but that the purge is
// announced again as it now stands, which settles a replayed event.
func (d *DB) AcceptPurge(ctx context.Context, p purge.Directive, now time.Time) (accepted purge.Directive, err error) {
	if p.ID == "" {
		p.ID = strings.ToLower(rand.Text()[:16])
	}
	err = d.inBriefTx(ctx, func(tx pgx.Tx) error {
		if err := lockPurges(ctx, tx); err != nil {
			return err
		}
		added, err := tx.Exec(ctx, `
			INSERT INTO cache_purge_directive (purge_id, seq, title_id, prefix, path, reason, issued_by, issued_at, expires_at)
			VALUES ($1, 0, $2, $3, $4, $5, $6, $7, nullif($8, timestamptz '0001-01-01 00:00Z')) ON CONFLICT DO NOTHING`,
			p.ID, p.TitleID, p.Prefix, p.Path, p.Reason, p.IssuedBy, now, p.ExpiresAt)
		if err != nil {
			return err
		}
		if added.RowsAffected() > 0 {
			if err := enactPurge(ctx, tx, p, now); err != nil {
				return err
			}
		}
		accepted, err = announcePurge(ctx, tx, p.ID)
		if err == nil && (accepted.Target != p.Target || accepted.Reason != p.Reason) {
			return fmt.Errorf("%w: %s is for %s", ErrPurgeIDTaken, p.ID, accepted.Target)
		}
		return err
	})
	if err != nil {
		return accepted, fmt.Errorf("accept the purge: %w", err)
	}
	return accepted, nil
}

func enactPurge(ctx context.Context, tx pgx.Tx, p purge.Directive, now time.Time) error {
	if _, err := coverPurge(ctx, tx, p, now); err != nil {
		return err
	}
	if _, err := tx.Exec(ctx, `INSERT INTO purge_ack (purge_id, appliance_id) SELECT $1, appliance_id FROM appliance`, p.ID); err != nil {
		return err
	}
	if err := closePurgedFills(ctx, tx, now); err != nil {
		return err
	}
	return restatePurge(ctx, tx, p.ID)
}

// RevokePurge ends a purge, after which its content may fill again. Revoking
// twice changes nothing.
func (d *DB) RevokePurge(ctx context.Context, id, by string, now time.Time) error {
	return d.inBriefTx(ctx, func(tx pgx.Tx) error {
		if err := lockPurges(ctx, tx); err != nil {
			return err
		}
		p, err := readPurge(ctx, tx, id, 0)
		if err != nil || p.Revoked {
			return err
		}
		_, err = tx.Exec(ctx, `UPDATE cache_purge_directive SET revoked_at = $2, revoked_by = $3 WHERE purge_id = $1`,
			id, now, storable(by))
		if err == nil {
			err = restatePurge(ctx, tx, id)
		}
		if err == nil {
			_, err = announcePurge(ctx, tx, id)
		}
		return err
	})
}

// Purge returns a purge with all its files.
func (d *DB) Purge(ctx context.Context, id string) (p purge.Directive, err error) {
	err = d.inSnapshot(ctx, func(tx pgx.Tx) error {
		p, err = readPurge(ctx, tx, id, -1)
		return err
	})
	return p, err
}

// readPurge loads the files too, unless there are more than maxFiles; -1 is no limit.
func readPurge(ctx context.Context, q querier, id string, maxFiles int) (purge.Directive, error) {
	p, err := scanDirective(q.QueryRow(ctx,
		`SELECT `+directiveColumns+` FROM cache_purge_directive d WHERE purge_id = $1`, storable(id)))
	if err != nil || p.Revoked || p.FileCount == 0 || maxFiles >= 0 && p.FileCount > maxFiles {
		return p, notFound(err, "purge", id)
	}
	p.Files, err = collect(ctx, q, pgx.RowToStructByPos[purge.File],
		`SELECT path, tag FROM purge_file WHERE purge_id = $1 ORDER BY path, tag`, id)
	return p, err
}

// lockPurges lets one transaction at a time change purges.
func lockPurges(ctx context.Context, tx pgx.Tx) error {
	_, err := tx.Exec(ctx, `SELECT FROM purge_counter FOR UPDATE`)
	return err
}

// restatePurge gives a purge that has changed the next number.
func restatePurge(ctx context.Context, tx pgx.Tx, id string) error {
	_, err := tx.Exec(ctx, `
		WITH next AS (UPDATE purge_counter SET seq = seq + 1 RETURNING seq)
		UPDATE cache_purge_directive
		SET seq = (SELECT seq FROM next), file_count = (SELECT count(*) FROM purge_file WHERE purge_id = $1)
		WHERE purge_id = $1`, id)
	return err
}

func announcePurge(ctx context.Context, tx pgx.Tx, id string) (purge.Directive, error) {
	p, err := readPurge(ctx, tx, id, maxFilesInEvent)
	if err != nil {
		return p, err
	}
	size := 0
	for _, f := range p.Files {
		size += len(f.Path) + len(f.Tag)
	}
	if size > maxFileBytesInEvent {
		p.Files = nil
	}
	return p, enqueue(ctx, tx, nil, id, event.Purge{Version: event.Version, Directive: p})
}

// closePurgedFills takes purged renditions out of the queue. It first locks every
// appliance, not only those with such rows: a report under way may be adding one.
func closePurgedFills(ctx context.Context, tx pgx.Tx, now time.Time) error {
	if _, err := tx.Exec(ctx, `SELECT FROM appliance_revision ORDER BY appliance_id COLLATE "C" FOR UPDATE`); err != nil {
		return err
	}
	_, err := tx.Exec(ctx, `
		UPDATE pop_fill_queue SET status = 'purged', cause = ''
		WHERE `+openFill+` AND (title_id, rendition_id) IN (
			SELECT title_id, rendition_id FROM purged_renditions($1) JOIN rendition USING (rendition_id))`, now)
	return err
}

// closeVoidFills takes out of the queue what a changed catalogue has put under
// a purge, or no longer lists. No appliance would ever report on those rows.
func closeVoidFills(ctx context.Context, tx pgx.Tx, now time.Time) error {
	if err := closePurgedFills(ctx, tx, now); err != nil {
		return err
	}
	_, err := tx.Exec(ctx, `
		UPDATE pop_fill_queue SET status = 'superseded', cause = ''
		WHERE `+openFill+` AND (title_id, rendition_id) IN (SELECT title_id, rendition_id FROM rendition WHERE retired)`)
	return err
}

// refreshPurges brings the purges in force, and the queue, up to date with a
// changed catalogue: a title taken down covers its new files too, and a
// re-encode lets go of what its new version still needs.
func refreshPurges(ctx context.Context, tx pgx.Tx) error {
	var now time.Time
	if err := tx.QueryRow(ctx, `SELECT now() FROM purge_counter FOR UPDATE`).Scan(&now); err != nil {
		return fmt.Errorf("update purges: %w", err)
	}
	inForce, err := collect(ctx, tx, func(row pgx.CollectableRow) (purge.Directive, error) { return scanDirective(row) },
		`SELECT `+directiveColumns+` FROM purges_in_force($1) d ORDER BY seq`, now)
	for _, p := range inForce {
		if err == nil {
			err = refreshPurge(ctx, tx, p, now)
		}
	}
	if err == nil {
		err = closeVoidFills(ctx, tx, now)
	}
	if err != nil {
		return fmt.Errorf("update purges: %w", err)
	}
	return nil
}

func refreshPurge(ctx context.Context, tx pgx.Tx, p purge.Directive, now time.Time) (err error) {
	var changed bool
	if p.Reason == purge.Reencode {
		changed, err = releaseUnchanged(ctx, tx, p)
	} else {
		changed, err = coverPurge(ctx, tx, p, now)
	}
	if err != nil || !changed {
		return err
	}
	if err := restatePurge(ctx, tx, p.ID); err != nil {
		return err
	}
	_, err = announcePurge(ctx, tx, p.ID)
	return err
}
