package db

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/protocol"
)

// ApplianceState returns an appliance's settings, purges and peers from one
// snapshot, so that the list of purges is complete up to its number.
func (d *DB) ApplianceState(ctx context.Context, id string, now time.Time) (protocol.State, error) {
	s := protocol.State{Version: event.Version, ApplianceID: id}
	err := d.inSnapshot(ctx, func(tx pgx.Tx) error {
		// The PoP's rate is shared by capacity, as its content is.
		err := tx.QueryRow(ctx, `
			SELECT p.pop_id, p.role, a.draining, a.capacity_bytes, p.timezone,
				extract(epoch FROM p.fill_start)::int / 60, extract(epoch FROM p.fill_end)::int / 60,
				coalesce(ceil(p.fill_bytes_per_second::numeric * a.capacity_bytes / nullif(
					(SELECT sum(capacity_bytes) FROM appliance WHERE pop_id = p.pop_id AND NOT draining), 0))::bigint,
					p.fill_bytes_per_second),
				coalesce(r.revision, 0), coalesce(h.report_seq, 0), (SELECT seq FROM purge_counter)
			FROM appliance a JOIN pop p USING (pop_id)
			LEFT JOIN appliance_revision r USING (appliance_id) LEFT JOIN appliance_health h USING (appliance_id)
			WHERE a.appliance_id = $1`, storable(id)).
			Scan(&s.PoPID, &s.Role, &s.Draining, &s.CapacityBytes, &s.Timezone, &s.FillWindow.Start, &s.FillWindow.End,
				&s.FillBytesPerSecond, &s.Revision, &s.ReportSeq, &s.PurgeSeq)
		if err != nil {
			return notFound(err, "appliance", id)
		}
		if s.Purges, err = purgesFor(ctx, tx, id, now); err != nil {
			return err
		}
		if s.LiveEvents, err = liveEvents(ctx, tx, now); err != nil {
			return err
		}
		return addPeers(ctx, tx, &s, now)
	})
	return s, err
}

func purgesFor(ctx context.Context, q querier, applianceID string, now time.Time) ([]protocol.Purge, error) {
	return collect(ctx, q, func(row pgx.CollectableRow) (p protocol.Purge, err error) {
		p.Directive, err = scanDirective(row, &p.AckDue)
		return p, err
	}, `
		SELECT `+directiveColumns+`,
			d.purge_id IN (SELECT purge_id FROM purge_ack WHERE appliance_id = $1 AND acknowledged_at IS NULL)
		FROM purges_in_force($2) d ORDER BY d.seq`, applianceID, now)
}

func addPeers(ctx context.Context, q querier, s *protocol.State, now time.Time) error {
	peers, err := collect(ctx, q, pgx.RowToStructByPos[protocol.Peer], `
		SELECT a.appliance_id, a.pop_id, a.url, a.capacity_bytes, a.draining, p.region <> own.region AS fallback, a.unfit = ''
		FROM pop own
		JOIN pop p ON p.pop_id = own.pop_id OR own.role = 'edge' AND p.role = 'shield'
		JOIN appliance_status($2) a ON a.pop_id = p.pop_id
		WHERE own.pop_id = $1 ORDER BY fallback, a.pop_id, a.appliance_id`, s.PoPID, now)
	s.Shields = []protocol.Peer{}
	for _, peer := range peers {
		if peer.PoPID == s.PoPID {
			s.Siblings = append(s.Siblings, peer)
		} else {
			s.Shields = append(s.Shields, peer)
		}
	}
	return err
}

// Listing returns a rendition's files, and where the appliance's PoP has it.
func (d *DB) Listing(ctx context.Context, applianceID string, id catalog.RenditionID) (l protocol.Listing, err error) {
	err = d.inSnapshot(ctx, func(tx pgx.Tx) error {
		err := tx.QueryRow(ctx, `
			SELECT r.title_id, r.episode_id, r.kind, r.track, r.bitrate_kbps, r.size_bytes, r.file_count, r.rendition_version,
				ARRAY(SELECT pa.appliance_id FROM plan p JOIN plan_appliance pa USING (plan_id)
					WHERE p.pop_id = own.pop_id AND p.state = 'active' AND r.rendition_id = ANY(pa.rendition_ids) ORDER BY 1),
				ARRAY(SELECT e.appliance_id FROM pop p JOIN appliance a USING (pop_id) JOIN pop_cache_entry e USING (appliance_id)
					WHERE (p.pop_id = own.pop_id OR p.role = 'shield')
						AND (e.rendition_id, e.rendition_version) = (r.rendition_id, r.rendition_version) ORDER BY 1)
			FROM rendition r, appliance own
			WHERE r.rendition_id = $2 AND NOT r.retired AND own.appliance_id = $1`, storable(applianceID), int64(id)).
			Scan(&l.TitleID, &l.EpisodeID, &l.Kind, &l.Track, &l.BitrateKbps, &l.SizeBytes, &l.FileCount, &l.Version, &l.Planned, &l.Held)
		if err != nil {
			text, _ := id.MarshalText()
			return notFound(err, "rendition", string(text))
		}
		l.ID = id
		l.Files, err = collect(ctx, tx, pgx.RowToStructByPos[catalog.File], `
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
