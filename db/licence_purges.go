package db

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/purge"
	"cacheadvisor/internal/sqlstore"
)

// Licences are enforced as purges, so that they share the guarantees of a takedown.
//
// Take a film that is licensed in Europe from 1 to 30 June, and nowhere else. Europe's
// appliances get an embargo that expires as 1 June begins, which lets them fill the film
// but not serve it, and a takedown that starts as 30 June ends. Each other region gets a
// takedown with no end. Appliances store these with their times, so they keep them with
// the advisor down.
//
// If the licence is then extended to 31 July, the takedown of 30 June is no longer wanted.
// New purges are always accepted before old ones are revoked, so that no change to a
// licence lets a title through for a moment.
const (
	licenceIssuer = "licences"
	licencePrefix = "licence-"

	// licenceNotice is how long before its start a purge is sent to the appliances. That
	// is far longer than an appliance serves without the advisor. Sending every purge at
	// once would give each appliance a purge for every title.
	licenceNotice = 30 * 24 * time.Hour

	licencePurgesAtOnce = 200
)

// licenceBlock is a purge that a licence calls for. Its times are in UTC, so that == compares them.
type licenceBlock struct {
	titleID, region string
	reason          purge.Reason
	period          catalog.Period
}

// EnforceLicences accepts the purges that the licences call for, and revokes those that
// they no longer call for. It runs after each import of licences, and every minute in
// 'advisor serve'.
func (d *DB) EnforceLicences(ctx context.Context, now time.Time) error {
	for more := true; more; {
		err := d.changePurges(ctx, func(c *purgeChange) (err error) {
			more, err = c.enforceSomeLicences(ctx, now)
			return err
		})
		if err != nil {
			return fmt.Errorf("enforce the licences: %w", err)
		}
	}
	return nil
}

// enforceSomeLicences makes a limited number of changes, so that a takedown by hand is not
// held up behind thousands of them. It reports whether any are left.
func (c *purgeChange) enforceSomeLicences(ctx context.Context, now time.Time) (more bool, err error) {
	// Without the lock, an advisor that had read the old licences could undo an import.
	if _, err := c.Exec(ctx, `SELECT pg_advisory_xact_lock(hashtextextended('cacheadvisor licences', 0))`); err != nil {
		return false, err
	}
	missing, err := wantedLicenceBlocks(ctx, c, now)
	if err != nil {
		return false, err
	}
	standing, err := collect(ctx, c, pgx.RowToStructByNameLax[purge.Directive],
		`SELECT `+directiveColumns+` FROM purges_standing($1) d WHERE issued_by = $2 AND starts_with(purge_id, $3)`,
		now, licenceIssuer, licencePrefix)
	if err != nil {
		return false, err
	}
	// Taking out the blocks that have a purge leaves those that are missing.
	var unwanted []string
	for _, p := range standing {
		period := catalog.Period{Start: p.StartsAt.UTC(), End: p.ExpiresAt.UTC()}
		block := licenceBlock{titleID: p.TitleID, region: p.Region, reason: p.Reason, period: period}
		if !missing[block] {
			unwanted = append(unwanted, p.ID)
		}
		delete(missing, block)
	}

	// Nothing is revoked until every missing purge has been accepted.
	if len(missing) == 0 {
		for _, id := range unwanted[:min(len(unwanted), licencePurgesAtOnce)] {
			c.revoke(id, licenceIssuer, now)
		}
		return len(unwanted) > licencePurgesAtOnce, nil
	}
	var added []purge.Directive
	for block := range missing {
		added = append(added, purge.Directive{
			ID: licencePrefix + strings.ToLower(rand.Text()[:12]), IssuedBy: licenceIssuer,
			Target: purge.Target{TitleID: block.titleID}, Region: block.region, Reason: block.reason,
			StartsAt: block.period.Start, ExpiresAt: block.period.End,
		})
		if len(added) == licencePurgesAtOnce {
			break
		}
	}
	_, err = c.accept(ctx, added, now)
	return len(missing) > len(added) || len(unwanted) > 0, err
}

// wantedLicenceBlocks returns the blocks that have not ended, and start within
// licenceNotice.
func wantedLicenceBlocks(ctx context.Context, q querier, now time.Time) (map[licenceBlock]bool, error) {
	licences, err := readLicences(ctx, q, "")
	if err != nil || len(licences) == 0 {
		return nil, err
	}
	zones, err := readZonesByRegion(ctx, q)
	if err != nil {
		return nil, err
	}
	wanted := map[licenceBlock]bool{}
	for titleID := range licences {
		for _, block := range blocksOfTitle(licences, titleID, zones) {
			if block.period.EndsAfter(now) && block.period.Start.Before(now.Add(licenceNotice)) {
				wanted[block] = true
			}
		}
	}
	return wanted, nil
}

func readZonesByRegion(ctx context.Context, q querier) (map[string][]*time.Location, error) {
	zones := map[string][]*time.Location{}
	type regionZone struct{ Region, Timezone string }
	rows, _ := q.Query(ctx, `SELECT DISTINCT region, timezone FROM pop`)
	err := sqlstore.ForEachNamed(rows, func(row *regionZone) error {
		zone, err := time.LoadLocation(row.Timezone)
		if err != nil {
			zone = time.UTC // One PoP's bad zone must not leave every licence unenforced.
		}
		zones[row.Region] = append(zones[row.Region], zone)
		return nil
	})
	return zones, err
}

// blocksOfTitle returns the purges that keep a title to its licences in each region of the
// fleet. Where a block is the same in every region, one purge for all takes their place.
func blocksOfTitle(licences catalog.Licences, titleID string, zones map[string][]*time.Location) []licenceBlock {
	regionsOf := map[licenceBlock][]string{}
	for region := range zones {
		for _, gap := range licences.Gaps(titleID, region, zones[region]...) {
			for _, block := range blocksOfGap(titleID, gap) {
				regionsOf[block] = append(regionsOf[block], cmp.Or(region, purge.NoRegion))
			}
		}
	}
	var blocks []licenceBlock
	for block, regions := range regionsOf {
		if len(regions) == len(zones) {
			regions = []string{""}
		}
		for _, region := range regions {
			block.region = region
			blocks = append(blocks, block)
		}
	}
	return blocks
}

// blocksOfGap returns the blocks for a time in which a title has no licence. A takedown
// removes the title when one licence ends, and an embargo keeps it from being served
// until the next starts.
func blocksOfGap(titleID string, gap catalog.Period) []licenceBlock {
	takedown := licenceBlock{titleID: titleID, reason: purge.Takedown, period: gap}
	if gap.End.IsZero() {
		return []licenceBlock{takedown}
	}
	embargo := licenceBlock{titleID: titleID, reason: purge.Embargo, period: gap}
	// The takedown ends early, so that the title can be filled again before its licence starts.
	takedown.period.End = gap.End.Add(-catalog.LicenceLead)
	if gap.Start.IsZero() || takedown.period.Empty() {
		return []licenceBlock{embargo}
	}
	return []licenceBlock{embargo, takedown}
}
