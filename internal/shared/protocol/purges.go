package protocol

import (
	"cmp"
	"maps"
	"slices"
	"sort"
	"strconv"
	"time"

	"github.com/cespare/xxhash/v2"

	"cacheadvisor/internal/shared/purge"
)

// An appliance keeps a PurgeMirror of the advisor's PurgeLog, and asks only for
// the statements that are numbered after the last one that it has.
//
// Numbers alone are not enough. Suppose that the mirror has purges 1 to 5, the
// database is restored to the moment after purge 3, and two new purges are then
// accepted as 4 and 5. "Nothing after 5" is true, but the mirror lacks both new
// purges. So each answer also carries a digest of all the purges that stand. A
// mirror whose own digest differs starts again from nothing.

// maxFilesInChanges bounds one answer. The files of further purges are fetched one purge at a time.
const maxFilesInChanges = 50_000

// PurgeChanges brings a PurgeMirror up to date.
type PurgeChanges struct {
	// Seq is the number of the advisor's latest statement.
	Seq int64 `json:"seq"`
	// Digest covers the purges that had not ended at the time At.
	Digest uint64    `json:"digest,string"`
	At     time.Time `json:"at"`
	// Statements accept, amend or revoke purges.
	Statements []purge.Directive `json:"statements,omitempty"`
}

// PurgeLog is the latest statement of every purge on record. It is immutable.
type PurgeLog struct {
	seq        int64
	statements []purge.Directive // in the order of their numbers
	byID       map[string]int

	// digests holds, for each region, the digest at the time at of the purges that
	// name that region. The next of them expires at validUntil.
	at, validUntil time.Time
	digests        map[string]uint64
}

// NewPurgeLog takes over the statements. seq is the highest number given out.
func NewPurgeLog(seq int64, statements []purge.Directive, now time.Time) *PurgeLog {
	slices.SortFunc(statements, bySeq)
	log := &PurgeLog{seq: seq, statements: statements, byID: make(map[string]int, len(statements))}
	for i, d := range statements {
		log.byID[d.ID] = i
	}
	return log.At(now)
}

func bySeq(a, b purge.Directive) int {
	return cmp.Or(cmp.Compare(a.Seq, b.Seq), cmp.Compare(a.ID, b.ID))
}

// At returns the log with its digests up to date. That costs nothing unless a purge has expired.
func (l *PurgeLog) At(now time.Time) *PurgeLog {
	if l.digests != nil && (l.validUntil.IsZero() || now.Before(l.validUntil)) {
		return l
	}
	later := &PurgeLog{seq: l.seq, statements: l.statements, byID: l.byID, at: now.UTC(), digests: map[string]uint64{}}
	for _, d := range l.statements {
		if d.Ended(now) {
			continue
		}
		later.digests[d.Region] += digestOf(d)
		if !d.ExpiresAt.IsZero() && (later.validUntil.IsZero() || d.ExpiresAt.Before(later.validUntil)) {
			later.validUntil = d.ExpiresAt
		}
	}
	return later
}

func digestOf(d purge.Directive) uint64 {
	return xxhash.Sum64String(d.ID + " " + strconv.FormatInt(d.Seq, 10) + " " + strconv.Itoa(d.FileCount))
}

// Seq returns the number of the latest statement.
func (l *PurgeLog) Seq() int64 { return l.seq }

// Len returns the number of purges on record, ended or not.
func (l *PurgeLog) Len() int { return len(l.statements) }

// Find returns the latest statement of a purge, with all its files.
func (l *PurgeLog) Find(id string) (purge.Directive, bool) {
	i, found := l.byID[id]
	if !found {
		return purge.Directive{}, false
	}
	return l.statements[i], true
}

// InForce lists the purges that block something in a region now, without their files.
func (l *PurgeLog) InForce(region string, acksDue []string, now time.Time) []Purge {
	due := setOf(acksDue)
	listed := []Purge{}
	for _, d := range l.statements {
		if d.InForce(now) && d.HoldsIn(region) {
			d.Files = nil
			listed = append(listed, Purge{Directive: d, AckDue: due[d.ID]})
		}
	}
	return listed
}

// Since returns what a mirror in the region lacks, if it has the statements up to seq.
func (l *PurgeLog) Since(seq int64, region string) PurgeChanges {
	changes := PurgeChanges{Seq: l.seq, At: l.at, Digest: l.digests[""] + l.digests[cmp.Or(region, purge.NoRegion)]}
	first := sort.Search(len(l.statements), func(i int) bool { return l.statements[i].Seq > seq })
	room := maxFilesInChanges
	for _, d := range l.statements[first:] {
		// An empty mirror need not hear of what has ended.
		if !d.HoldsIn(region) || seq == 0 && d.Ended(l.at) {
			continue
		}
		if len(d.Files) > room {
			d.Files = nil
		}
		room -= len(d.Files)
		changes.Statements = append(changes.Statements, d)
	}
	return changes
}

// PurgeMirror is an appliance's copy of the purges that stand. The zero value is empty.
type PurgeMirror struct {
	seq      int64
	digest   uint64
	standing []purge.Directive // in the order of their numbers; replaced and never changed
}

// Seq returns the number after which to ask for statements.
func (m *PurgeMirror) Seq() int64 { return m.seq }

// Apply reports whether the mirror now equals the advisor's log. If it does not,
// the mirror is left empty, and the caller must ask again.
func (m *PurgeMirror) Apply(changes PurgeChanges) bool {
	if len(changes.Statements) == 0 && changes.Digest == m.digest {
		m.seq = changes.Seq
		return true
	}
	latest := map[string]purge.Directive{}
	for _, d := range slices.Concat(m.standing, changes.Statements) {
		latest[d.ID] = d
	}
	next := PurgeMirror{seq: changes.Seq}
	for _, d := range slices.SortedFunc(maps.Values(latest), bySeq) {
		if !d.Ended(changes.At) {
			next.standing = append(next.standing, d)
			next.digest += digestOf(d)
		}
	}
	if next.digest != changes.Digest {
		*m = PurgeMirror{}
		return false
	}
	*m = next
	return true
}

// Purges lists the purges that are in force or will be.
func (m *PurgeMirror) Purges(acksDue []string) []Purge {
	due := setOf(acksDue)
	listed := make([]Purge, len(m.standing))
	for i, d := range m.standing {
		listed[i] = Purge{Directive: d, AckDue: due[d.ID]}
	}
	return listed
}

func setOf(ids []string) map[string]bool {
	set := make(map[string]bool, len(ids))
	for _, id := range ids {
		set[id] = true
	}
	return set
}
