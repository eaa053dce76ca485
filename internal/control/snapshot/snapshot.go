// Package snapshot keeps in memory what appliances ask the advisor for: their
// states, the purges, their plans and the catalogue's paths. So the load on Postgres
// depends on how much changes, and not on how many appliances poll or how many
// viewers miss. Start at Snapshots.Changes, which answers a poll.
package snapshot

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/purge"
)

const (
	// refreshInterval bounds the delay of a change that no notification announces.
	refreshInterval = time.Second
	// fleetTimeout ends a read of the fleet on a connection that has gone dead.
	fleetTimeout = time.Minute
	// pollPatience is how long a poll waits for an announced change to be read.
	pollPatience = 2 * time.Second
	// startPatience is how long an appliance's first poll waits.
	startPatience = 5 * time.Second
)

// ErrUnsure is wrapped by the errors that say why the advisor cannot vouch for its purges.
var ErrUnsure = errors.New("the advisor may not know of every purge")

// Snapshots answers appliances from memory. It is safe for concurrent use.
type Snapshots struct {
	store *db.DB
	// readPurgeTopic brings the database up to the end of the purge topic.
	readPurgeTopic func(context.Context) error
	now            func() time.Time

	fleet atomic.Pointer[fleet]
	// topicReadAt is when the last successful readPurgeTopic began.
	topicReadAt atomic.Pointer[time.Time]
	catalog     *catalogIndex
	plans       *planCache

	fleetRefresher, topicRefresher, catalogRefresher *refresher
}

type fleet struct {
	*db.FleetSnapshot
	purgeKey []byte
	readAt   time.Time
	// doubtedAt is when this advisor started, or last found that the database had been
	// restored. The purge topic may hold purges from before then that the database lacks.
	doubtedAt time.Time
}

// New returns Snapshots that answer once Run has loaded them.
func New(store *db.DB, readPurgeTopic func(context.Context) error, now func() time.Time) *Snapshots {
	s := &Snapshots{
		store: store, readPurgeTopic: readPurgeTopic, now: now, catalog: newCatalogIndex(), plans: newPlanCache(),
		fleetRefresher: newRefresher(), topicRefresher: newRefresher(), catalogRefresher: newRefresher(),
	}
	s.topicReadAt.Store(&time.Time{})
	return s
}

// Run keeps the snapshots current until ctx is done. The catalogue has a loop of
// its own, so that a large import delays no purge.
func (s *Snapshots) Run(ctx context.Context) {
	var loops sync.WaitGroup
	loops.Go(func() { s.fleetRefresher.run(ctx, refreshInterval, "read the fleet", s.loadFleet) })
	loops.Go(func() { s.topicRefresher.run(ctx, refreshInterval, "catch up with the purge topic", s.loadTopic) })
	loops.Go(func() { s.catalogRefresher.run(ctx, refreshInterval, "read the catalogue", s.loadCatalog) })
	loops.Wait()
}

// Changed says that something was committed. Requests from now on wait briefly for it to be read.
func (s *Snapshots) Changed(isPurge bool) {
	s.fleetRefresher.announce()
	if !isPurge {
		s.catalogRefresher.announce()
	}
}

// loadFleet reads the fleet and the purges. At start, and after a restore of the
// database, it first has the purge topic read to its end.
//
// Suppose that a title is taken down, the database is restored from before that,
// and an appliance's disk is wiped. Neither of them knows of the purge, and the
// title would be filled again. But the restore has also set back the position in
// the purge topic, which still holds the purge. So the topic is read first.
func (s *Snapshots) loadFleet(ctx context.Context, _ bool) (err error) {
	ctx, cancel := context.WithTimeout(ctx, fleetTimeout)
	defer cancel()
	var next fleet
	if previous := s.fleet.Load(); previous != nil {
		next = *previous
	}
	next.readAt = time.Now()
	next.FleetSnapshot, err = s.store.FleetSnapshot(ctx, next.FleetSnapshot, s.now())
	if err != nil {
		return err
	}
	if next.doubtedAt.IsZero() || next.Restored {
		next.doubtedAt = time.Now()
		s.topicRefresher.announce()
		// With Kafka down, appliances that have their own record of the purges are still answered.
		_ = s.topicRefresher.await(ctx, pollPatience)
		next.FleetSnapshot, err = s.store.FleetSnapshot(ctx, next.FleetSnapshot, s.now())
		if err != nil {
			return err
		}
	}
	next.purgeKey = next.Secret.PurgeSigner().Key()
	s.fleet.Store(&next)
	return nil
}

func (s *Snapshots) loadTopic(ctx context.Context, announced bool) error {
	if !announced {
		return nil
	}
	began := time.Now()
	if err := s.readPurgeTopic(ctx); err != nil {
		return err
	}
	s.topicReadAt.Store(&began)
	return nil
}

// current returns the fleet unless the snapshot is too old. Each answer renews an
// appliance's right to serve, so an advisor that has lost Postgres must not answer.
func (s *Snapshots) current(ctx context.Context) (*fleet, error) {
	_ = s.fleetRefresher.await(ctx, pollPatience) // If this fails, the age of the last snapshot decides.
	f := s.fleet.Load()
	if f == nil || time.Since(f.readAt) > protocol.MaxStateAge {
		return nil, fmt.Errorf("%w: it cannot read Postgres", ErrUnsure)
	}
	return f, nil
}

// forStart returns the fleet for an appliance that has just started. It is read from
// Postgres after the call began, so it lacks no purge that was committed before.
func (s *Snapshots) forStart(ctx context.Context, start protocol.Start) (*fleet, error) {
	if start == protocol.Blank {
		_ = s.fleetRefresher.await(ctx, startPatience) // A reading of the topic counts only after the first load.
		s.topicRefresher.announce()
		_ = s.topicRefresher.await(ctx, pollPatience) // An earlier reading may do; see below.
	}
	topicReadAt := *s.topicReadAt.Load()
	s.fleetRefresher.announce()
	if s.fleetRefresher.await(ctx, startPatience) != nil {
		return nil, fmt.Errorf("%w: it cannot read Postgres", ErrUnsure)
	}
	f := s.fleet.Load()
	if start == protocol.Blank && topicReadAt.Before(f.doubtedAt) {
		return nil, fmt.Errorf("%w: it has yet to read the purge topic, and this appliance has no record of its own", ErrUnsure)
	}
	return f, nil
}

// Ready reports whether appliances can be answered.
func (s *Snapshots) Ready() bool {
	f := s.fleet.Load()
	return f != nil && time.Since(f.readAt) <= protocol.MaxStateAge && s.catalog.loaded()
}

// Credential returns the credential that a token stands for, if it is in memory.
func (s *Snapshots) Credential(ctx context.Context, token string) (db.Credential, bool) {
	_ = s.fleetRefresher.await(ctx, lookupPatience) // With Postgres down, the last credentials stand.
	f := s.fleet.Load()
	if f == nil {
		return db.Credential{}, false
	}
	return f.Credential(token)
}

// IsAuthentic reports whether a message of the status topic comes from the appliance
// that it names. It uses the last snapshot, so it works while Postgres is down.
func (s *Snapshots) IsAuthentic(applianceID string, payload []byte) bool {
	f := s.fleet.Load()
	if f == nil || f.Appliances[applianceID] == nil {
		return false
	}
	signature := f.Secret.ReportKey(applianceID).Check(payload)
	return signature == event.Valid || (signature == event.Unsigned && !f.Appliances[applianceID].Signs)
}

// State returns an appliance's whole state, as fillers of the first release ask for it.
func (s *Snapshots) State(ctx context.Context, applianceID string) (protocol.State, error) {
	f, err := s.current(ctx)
	if err != nil {
		return protocol.State{}, err
	}
	return f.State(applianceID, s.now())
}

// Poll is an appliance's request for protocol.Changes.
type Poll struct {
	ApplianceID string
	StateTag    string
	PurgeSeq    int64
	Start       protocol.Start
	// MaySign says that the caller may be given the key of the appliance's reports.
	MaySign bool
}

// Changes returns how an appliance's state differs from what it has.
func (s *Snapshots) Changes(ctx context.Context, poll Poll) (protocol.Changes, error) {
	var f *fleet
	var err error
	if poll.Start == protocol.Running {
		f, err = s.current(ctx)
	} else {
		f, err = s.forStart(ctx, poll.Start)
	}
	if err != nil {
		return protocol.Changes{}, err
	}
	a, err := f.appliance(poll.ApplianceID)
	if err != nil {
		return protocol.Changes{}, err
	}
	changes := protocol.Changes{ReportSeq: a.State.ReportSeq, AcksDue: a.AcksDue, Purges: f.Purges.Since(poll.PurgeSeq, a.State.Region)}
	state := a.State
	state.ReportSeq = 0
	state.PurgeKey = f.purgeKey
	if poll.MaySign {
		state.ReportKey = f.Secret.ReportKey(poll.ApplianceID)
	}
	// The tag is a digest of the encoding, so that it covers every field, and all advisors agree on it.
	encoded, err := json.Marshal(state)
	changes.StateTag = tagOf(encoded)
	if changes.StateTag != poll.StateTag {
		changes.State = &state
	}
	return changes, err
}

func tagOf(encoded []byte) string { return strconv.FormatUint(xxhash.Sum64(encoded), 36) }

func (f *fleet) appliance(id string) (*db.ApplianceSnapshot, error) {
	a := f.Appliances[id]
	if a == nil {
		return nil, fmt.Errorf("appliance %q: %w", id, db.ErrNotFound)
	}
	return a, nil
}

// Purge returns a purge with all its files.
func (s *Snapshots) Purge(ctx context.Context, id string) (purge.Directive, error) {
	f, err := s.current(ctx)
	if err != nil {
		return purge.Directive{}, err
	}
	d, found := f.Purges.Find(id)
	if !found {
		return d, fmt.Errorf("purge %q: %w", id, db.ErrNotFound)
	}
	return d, nil
}
