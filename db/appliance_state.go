package db

import (
	"context"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/protocol"
)

// Listing returns a rendition's files, and where the appliance's PoP has it.
func (d *DB) Listing(ctx context.Context, applianceID string, id catalog.RenditionID) (l protocol.Listing, err error) {
	err = d.inSnapshot(ctx, func(tx pgx.Tx) error {
		l, err = collectOne(ctx, tx, pgx.RowToStructByNameLax[protocol.Listing], `
			SELECT `+renditionColumns+`,
				ARRAY(SELECT pa.appliance_id FROM plan p JOIN plan_appliance pa USING (plan_id)
					WHERE p.pop_id = own.pop_id AND p.state = 'active' AND r.rendition_id = ANY(pa.rendition_ids) ORDER BY 1) AS planned,
				ARRAY(SELECT e.appliance_id FROM pop p JOIN appliance a USING (pop_id) JOIN pop_cache_entry e USING (appliance_id)
					WHERE (p.pop_id = own.pop_id OR p.role = 'shield')
						AND (e.rendition_id, e.rendition_version) = (r.rendition_id, r.rendition_version) ORDER BY 1) AS held
			FROM rendition r, appliance own
			WHERE r.rendition_id = $2 AND NOT r.retired AND own.appliance_id = $1`, storable(applianceID), int64(id))
		if err != nil {
			text, _ := id.MarshalText()
			return notFound(err, "rendition", string(text))
		}
		l.Files, err = collect(ctx, tx, pgx.RowToStructByName[catalog.File], `
			SELECT path, size_bytes, sequence, sha256, md5 FROM cdn_segment WHERE rendition_id = $1 ORDER BY sequence, path`, int64(id))
		return err
	})
	return l, err
}

// RenditionAt returns the rendition that a clean path belongs to.
func (d *DB) RenditionAt(ctx context.Context, path string) (catalog.RenditionID, error) {
	var id int64
	err := d.pool.QueryRow(ctx, `SELECT rendition_id FROM cdn_segment WHERE path = $1`, path).Scan(&id)
	return catalog.RenditionID(id), notFound(err, "path", path)
}
