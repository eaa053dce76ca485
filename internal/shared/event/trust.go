package event

import (
	"cmp"
	"errors"
	"time"

	"cacheadvisor/internal/shared/purge"
)

// Any writer of the purge topic may add a block. Only the advisor may lift or
// narrow one, which it does with a numbered and signed statement. PurgeToEnforce
// applies that rule on an appliance, and PurgeToRecord on an advisor. Both take
// the same arguments as DecodePurge.

// ErrNotTheAdvisors means that a message poses as a statement of the advisor.
var ErrNotTheAdvisors = errors.New("a purge with a seq must have the advisor's signature")

// PurgeToEnforce reads a message for an appliance. With an empty key, which is
// what an advisor of the first release gives, every statement is believed.
func (k PurgeKey) PurgeToEnforce(payload []byte, partition int, offset int64, written time.Time) (purge.Directive, error) {
	d, err := DecodePurge(payload, partition, offset, written)
	if err == nil && d.Seq > 0 && len(k) > 0 && k.Check(payload) != Valid {
		return purge.Directive{}, ErrNotTheAdvisors
	}
	return d, err
}

// PurgeToRecord reads a message for an advisor. A statement that has the
// advisor's form but not its signature may be from before an upgrade, and lost in
// a restore. So the purge counts, as any client's would, but its number does not.
func (k PurgeKey) PurgeToRecord(payload []byte, partition int, offset int64, written time.Time) (purge.Directive, error) {
	d, err := DecodePurge(payload, partition, offset, written)
	d.IssuedBy = cmp.Or(d.IssuedBy, "kafka")
	if err != nil || d.Seq == 0 || k.Check(payload) == Valid {
		return d, err
	}
	if d.Revoked || d.IssuedAt.IsZero() {
		return purge.Directive{}, ErrNotTheAdvisors
	}
	// A Seq of 0 would make the advisor publish the purge again. Two installations
	// that shared a topic would then answer each other for ever.
	d.Seq = 1
	return d, nil
}
