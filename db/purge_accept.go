package db

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/bus"
	"cacheadvisor/internal/shared/purge"
)

// ErrPurgeIDTaken means that a client gave a new purge the id of another.
var ErrPurgeIDTaken = errors.New("the id belongs to another purge")

// AcceptPurge records a normalized purge, notes who must acknowledge it, closes
// the fills that it forbids and announces it, all in one commit. It waits for no
// plan and no import. A purge with no id is given one. If the id is known,
// nothing changes but that the purge is announced again as it now stands.
func (d *DB) AcceptPurge(ctx context.Context, p purge.Directive, now time.Time) (purge.Directive, error) {
	if p.ID == "" {
		p.ID = strings.ToLower(rand.Text()[:16])
	}
	p.Seq = 0
	p.Revoked = false
	err := d.changePurges(ctx, func(c *purgeChange) error {
		refusals, err := c.accept(ctx, []purge.Directive{p}, now)
		return errors.Join(err, refusals[0])
	})
	if err == nil {
		p, err = readPurge(ctx, d.pool, p.ID, maxFilesInEvent)
	}
	if err != nil {
		return p, fmt.Errorf("accept the purge: %w", err)
	}
	return p, nil
}

// AcceptPurgeBatch takes the messages of the purge topic, and stores the topic's
// position in the same commit. read turns a message into a purge, or says why it
// is rejected. It must not pass on a Seq or a revocation that may be forged.
//
// A statement that is not on record was lost in a restore of the database, and
// is recorded again. That holds for revocations too.
//
// It returns ErrOffsetMoved unless the batch follows on from the stored position.
func (d *DB) AcceptPurgeBatch(ctx context.Context, batch bus.Batch, read func(bus.Message) (purge.Directive, error), now time.Time) (rejected []Rejection, err error) {
	var purges []purge.Directive
	var sources []bus.Message
	for _, m := range batch.Messages {
		p, err := read(m)
		if err != nil {
			rejected = append(rejected, Rejection{m, err})
			continue
		}
		purges = append(purges, p)
		sources = append(sources, m)
	}
	err = d.changePurges(ctx, func(c *purgeChange) error {
		if err := holdPosition(ctx, c, batch, batch.From); err != nil {
			return err
		}
		refusals, err := c.accept(ctx, purges, now)
		if err != nil {
			return err
		}
		for i, refusal := range refusals {
			rejected = append(rejected, Rejection{sources[i], refusal})
		}
		if batch.Gap {
			// The topic is the copy from which a restored database gets its purges back.
			c.last.Queue(`INSERT INTO outbox (key, payload) SELECT purge_id, '' FROM purges_standing($1) WHERE seq > 0 ORDER BY seq`, now)
		}
		queuePosition(&c.last, batch, rejected, now)
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("accept purges: %w", err)
	}
	return rejected, nil
}

// accept records the purges that are new. It refuses a purge whose id belongs to
// another, and returns those errors by the purges' indexes.
func (c *purgeChange) accept(ctx context.Context, purges []purge.Directive, now time.Time) (refusals map[int]error, err error) {
	recorded, err := c.recorded(ctx, purges)
	if err != nil {
		return nil, err
	}
	refusals = map[int]error{}
	var added []string
	for i, p := range purges {
		old, known := recorded[p.ID]
		switch {
		case !known:
			recorded[p.ID] = p
			added = append(added, p.ID)
			c.queueNew(p, now)
		case old.Target != p.Target || old.Reason != p.Reason || old.Region != p.Region:
			refusals[i] = fmt.Errorf("%w: %s is for %s", ErrPurgeIDTaken, p.ID, old.Target)
		case p.Revoked && !old.Revoked:
			recorded[p.ID] = p
			c.revoke(p.ID, "kafka", now)
		case p.Seq == 0 && !slices.Contains(added, p.ID):
			// Appliances that heard this copy block it until they hear how the purge stands.
			c.repeated = append(c.repeated, p.ID)
		}
		c.countFrom = max(c.countFrom, p.Seq)
	}
	if len(added) > 0 {
		c.restated = append(c.restated, added...)
		c.last.Queue(`
			INSERT INTO purge_ack (purge_id, appliance_id)
			SELECT d.purge_id, a.appliance_id FROM cache_purge_directive d, appliance a JOIN pop p USING (pop_id)
			WHERE d.purge_id = ANY($1) AND d.region IN ('', coalesce(nullif(p.region, ''), '-')) ON CONFLICT DO NOTHING`, added)
		c.last.Queue(closeFillsOfNewPurges, now, added)
	}
	return refusals, nil
}

// recorded returns those of the purges that are on record, by id.
func (c *purgeChange) recorded(ctx context.Context, purges []purge.Directive) (map[string]purge.Directive, error) {
	ids := make([]string, len(purges))
	for i, p := range purges {
		ids[i] = p.ID
	}
	found, err := collect(ctx, c, pgx.RowToStructByNameLax[purge.Directive],
		`SELECT `+directiveColumns+` FROM cache_purge_directive d WHERE purge_id = ANY($1)`, ids)
	recorded := make(map[string]purge.Directive, len(purges))
	for _, p := range found {
		recorded[p.ID] = p
	}
	return recorded, err
}

// queueNew queues the statements that record a purge and list its files. They note the
// catalogue's generation first. If an import commits in between, SettlePurges lists
// the files again.
func (c *purgeChange) queueNew(p purge.Directive, now time.Time) {
	c.last.Queue(`
		INSERT INTO cache_purge_directive (purge_id, seq, title_id, prefix, path, reason, issued_by, issued_at,
			starts_at, expires_at, region, catalog_generation)
		SELECT $1, 0, $2, $3, $4, $5, $6, $7, nullif($8, `+noTime+`), nullif($9, `+noTime+`), $10, generation
		FROM catalog_generation ON CONFLICT DO NOTHING`,
		p.ID, p.TitleID, p.Prefix, p.Path, p.Reason, p.IssuedBy, now, p.StartsAt, p.ExpiresAt, p.Region)
	with, args := coverQuery(p, now)
	c.last.Queue(with+recordCover, args)
	if p.Revoked {
		c.revoke(p.ID, "kafka", now)
	}
}
