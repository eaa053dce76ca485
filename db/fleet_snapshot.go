package db

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/purge"
	"cacheadvisor/internal/sqlstore"
)

// FleetSnapshot is all that appliances poll for, as of one moment. It is
// immutable. It exists for 'advisor serve', and its fields may change.
type FleetSnapshot struct {
	Appliances map[string]*ApplianceSnapshot
	Purges     *protocol.PurgeLog
	// Restored is set if the database has lost a purge, or a statement about one,
	// that the previous snapshot had.
	Restored bool
	Secret   event.Secret

	purgeStamp  string
	credentials map[string]Credential // by the hash of the token
}

// ApplianceSnapshot is one appliance's part of a FleetSnapshot.
type ApplianceSnapshot struct {
	// State lacks the purges and the keys.
	State protocol.State
	// AcksDue lists the purges in force that it has yet to acknowledge.
	AcksDue []string
	// InventorySeq changes whenever its inventory or its queue may have.
	InventorySeq int64
	// Signs says that it has signed a report.
	Signs bool
}

// Credential returns the credential that a token stands for.
func (s *FleetSnapshot) Credential(token string) (Credential, bool) {
	credential, found := s.credentials[string(tokenHash(token))]
	return credential, found
}

// State returns an appliance's state with the purges that are in force for it now.
func (s *FleetSnapshot) State(applianceID string, now time.Time) (protocol.State, error) {
	a := s.Appliances[applianceID]
	if a == nil {
		return protocol.State{}, notFound(pgx.ErrNoRows, "appliance", applianceID)
	}
	state := a.State
	state.PurgeSeq = s.Purges.Seq()
	state.Purges = s.Purges.InForce(state.Region, a.AcksDue, now)
	return state, nil
}

// ApplianceState returns an appliance's settings, purges and peers from one
// snapshot, so that the list of purges is complete up to its number.
func (d *DB) ApplianceState(ctx context.Context, id string, now time.Time) (protocol.State, error) {
	snapshot, err := d.FleetSnapshot(ctx, nil, now)
	if err != nil {
		return protocol.State{}, err
	}
	return snapshot.State(id, now)
}

// FleetSnapshot reads the fleet. Of the purges it reads only those that differ
// from the previous snapshot's, which may be nil.
func (d *DB) FleetSnapshot(ctx context.Context, previous *FleetSnapshot, now time.Time) (*FleetSnapshot, error) {
	s := &FleetSnapshot{Appliances: map[string]*ApplianceSnapshot{}, credentials: map[string]Credential{}}
	if previous == nil {
		previous = &FleetSnapshot{Purges: protocol.NewPurgeLog(0, nil, now)}
	}
	err := d.inSnapshot(ctx, func(tx pgx.Tx) error {
		if err := s.readPurges(ctx, tx, previous, now); err != nil {
			return err
		}
		if err := s.readAppliances(ctx, tx, now); err != nil {
			return err
		}
		if err := s.readAcksDue(ctx, tx, now); err != nil {
			return err
		}
		return s.readCredentials(ctx, tx)
	})
	if err != nil {
		return nil, fmt.Errorf("read the fleet: %w", err)
	}
	return s, nil
}

func (s *FleetSnapshot) readPurges(ctx context.Context, q querier, previous *FleetSnapshot, now time.Time) error {
	type purgeCounter struct {
		Seq    int64
		Stamp  string
		Secret []byte
	}
	counter, err := collectOne(ctx, q, pgx.RowToStructByName[purgeCounter],
		`SELECT seq, seq || ' ' || stamp AS stamp, secret FROM purge_counter, signing_secret`)
	if err != nil {
		return err
	}
	s.purgeStamp = counter.Stamp
	s.Secret = counter.Secret
	if s.purgeStamp == previous.purgeStamp {
		s.Purges = previous.Purges.At(now)
		return nil
	}
	var unchanged []purge.Directive
	var changedIDs []string
	type recorded struct {
		PurgeID string
		Seq     int64
	}
	stillOnRecord := 0
	rows, _ := q.Query(ctx, `SELECT purge_id, seq FROM cache_purge_directive`)
	err = sqlstore.ForEachNamed(rows, func(p *recorded) error {
		known, found := previous.Purges.Find(p.PurgeID)
		if found && p.Seq >= known.Seq {
			stillOnRecord++
		}
		if found && p.Seq == known.Seq {
			unchanged = append(unchanged, known)
		} else {
			changedIDs = append(changedIDs, p.PurgeID)
		}
		return nil
	})
	if err != nil {
		return err
	}
	changed, err := readPurges(ctx, q, changedIDs, anyFileCount)
	s.Purges = protocol.NewPurgeLog(counter.Seq, append(unchanged, changed...), now)
	s.Restored = stillOnRecord < previous.Purges.Len()
	return err
}

func (s *FleetSnapshot) readAppliances(ctx context.Context, q querier, now time.Time) error {
	events, err := liveEvents(ctx, q, now)
	if err != nil {
		return err
	}
	type appliance struct {
		protocol.State
		fillWindowRow
		InventorySeq int64
		URL          string
		Fit, Signs   bool
	}
	// The PoP's rate is shared by capacity, as its content is.
	appliances, err := collect(ctx, q, pgx.RowToStructByNameLax[appliance], `
		SELECT a.appliance_id, p.pop_id, p.role, p.region, a.draining, a.capacity_bytes, p.timezone, `+fillWindowColumns+`,
			coalesce(ceil(p.fill_bytes_per_second::numeric * a.capacity_bytes / nullif(
				sum(a.capacity_bytes) FILTER (WHERE NOT a.draining) OVER (PARTITION BY p.pop_id), 0))::bigint,
				p.fill_bytes_per_second) AS fill_bytes_per_second,
			coalesce(r.revision, 0) AS revision, coalesce(h.report_seq, 0) AS report_seq, coalesce(h.inventory_seq, 0) AS inventory_seq,
			a.url, a.unfit = '' AS fit, a.appliance_id IN (SELECT appliance_id FROM signing_appliance) AS signs,
			coalesce(extract(epoch FROM active.activated_at)::text, '') AS plan_stamp
		FROM appliance_status($1) a JOIN pop p USING (pop_id)
		LEFT JOIN appliance_revision r USING (appliance_id) LEFT JOIN appliance_health h USING (appliance_id)
		LEFT JOIN plan active ON active.pop_id = p.pop_id AND active.state = 'active'
		ORDER BY p.pop_id, a.appliance_id`, now)
	if err != nil {
		return err
	}
	siblings := map[string][]protocol.Peer{}
	shieldRegions := map[string]string{} // by PoP
	for _, a := range appliances {
		a.Version = event.Version
		a.LiveEvents = events
		a.FillWindow = a.fillWindow()
		s.Appliances[a.ApplianceID] = &ApplianceSnapshot{State: a.State, InventorySeq: a.InventorySeq, Signs: a.Signs}
		siblings[a.PoPID] = append(siblings[a.PoPID], protocol.Peer{
			ApplianceID: a.ApplianceID, PoPID: a.PoPID, URL: a.URL, CapacityBytes: a.CapacityBytes, Draining: a.Draining, Fit: a.Fit,
		})
		if a.Role == catalog.Shield {
			shieldRegions[a.PoPID] = a.Region
		}
	}

	shieldsByRegion := map[string][]protocol.Peer{}
	for _, a := range s.Appliances {
		a.State.Siblings = siblings[a.State.PoPID]
		a.State.Shields = []protocol.Peer{}
		if a.State.Role == catalog.Shield {
			continue
		}
		if shieldsByRegion[a.State.Region] == nil {
			shieldsByRegion[a.State.Region] = shieldsFor(a.State.Region, shieldRegions, siblings)
		}
		a.State.Shields = shieldsByRegion[a.State.Region]
	}
	return nil
}

// shieldsFor lists the shields of a region, and then those of the others as fallbacks.
func shieldsFor(region string, shieldRegions map[string]string, appliancesByPoP map[string][]protocol.Peer) []protocol.Peer {
	own := []protocol.Peer{}
	var fallbacks []protocol.Peer
	for _, pop := range slices.Sorted(maps.Keys(shieldRegions)) {
		for _, peer := range appliancesByPoP[pop] {
			peer.Fallback = shieldRegions[pop] != region
			if peer.Fallback {
				fallbacks = append(fallbacks, peer)
			} else {
				own = append(own, peer)
			}
		}
	}
	return append(own, fallbacks...)
}

func (s *FleetSnapshot) readAcksDue(ctx context.Context, q querier, now time.Time) error {
	type dueAck struct{ ApplianceID, PurgeID string }
	rows, _ := q.Query(ctx, `
		SELECT appliance_id, purge_id FROM purge_ack JOIN appliance USING (appliance_id) JOIN purges_in_force($1) USING (purge_id)
		WHERE acknowledged_at IS NULL`, now)
	return sqlstore.ForEachNamed(rows, func(due *dueAck) error {
		a := s.Appliances[due.ApplianceID]
		a.AcksDue = append(a.AcksDue, due.PurgeID)
		return nil
	})
}

func (s *FleetSnapshot) readCredentials(ctx context.Context, q querier) error {
	type credential struct {
		TokenSHA256 []byte
		Name        string
		Role        Role
		ApplianceID string
	}
	rows, _ := q.Query(ctx, `SELECT token_sha256, name, role, appliance_id FROM credential`)
	return sqlstore.ForEachNamed(rows, func(c *credential) error {
		s.credentials[string(c.TokenSHA256)] = Credential{Name: c.Name, Role: c.Role, ApplianceID: c.ApplianceID}
		return nil
	})
}

// SigningSecret returns the secret from which the installation's keys are derived.
func (d *DB) SigningSecret(ctx context.Context) (event.Secret, error) {
	return signingSecret(ctx, d.pool)
}

func signingSecret(ctx context.Context, q querier) (event.Secret, error) {
	var secret []byte
	err := q.QueryRow(ctx, `SELECT secret FROM signing_secret`).Scan(&secret)
	return secret, err
}
