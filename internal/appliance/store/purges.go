package store

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"sync"

	"cacheadvisor/internal/shared/purge"
)

// purgeLog has its own journal and lock, so that a purge never waits for a fill's sync.
type purgeLog struct {
	mu      sync.Mutex
	journal *journal
	byID    map[string]purge.Directive
	// inherited holds the ids that were on record when the store was opened. It is never changed.
	inherited map[string]bool
}

func (l *purgeLog) open(path string) (err error) {
	l.byID = map[string]purge.Directive{}
	l.journal, err = openJournal(path, l.replay)
	l.inherited = make(map[string]bool, len(l.byID))
	for id := range l.byID {
		l.inherited[id] = true
	}
	return err
}

func (l *purgeLog) replay(record []byte) error {
	switch kind, rest := cutWord(record); string(kind) {
	case "purge":
		var d purge.Directive
		if err := json.Unmarshal(rest, &d); err != nil {
			return err
		}
		l.byID[d.ID] = d
	case "end":
		delete(l.byID, string(rest))
	default:
		return errBadRecord
	}
	return nil
}

func (l *purgeLog) records(yield func([]byte) bool) {
	for _, id := range slices.Sorted(maps.Keys(l.byID)) {
		if !yield(jsonRecord("purge", l.byID[id])) {
			return
		}
	}
}

// mend rewrites the journal if it was disturbed or has grown stale. The caller holds mu.
func (l *purgeLog) mend() error {
	if l.journal.disturbed() || l.journal.bloated(len(l.byID)) {
		return l.journal.rewrite(l.records)
	}
	return nil
}

// Purges returns the purges on record, in no order.
func (s *Store) Purges() []purge.Directive {
	s.purges.mu.Lock()
	defer s.purges.mu.Unlock()
	return slices.Collect(maps.Values(s.purges.byID))
}

// SavePurges records purges in place of any with the same ids, and forgets the
// ended ones. When it returns nil, that is durable.
func (s *Store) SavePurges(current []purge.Directive, ended []string) error {
	var records [][]byte
	for _, d := range current {
		records = append(records, jsonRecord("purge", d))
	}
	for _, id := range ended {
		records = append(records, []byte("end "+id))
	}
	l := &s.purges
	l.mu.Lock()
	defer l.mu.Unlock()
	err := l.mend()
	if err == nil {
		err = l.journal.append(records...)
	}
	if err == nil {
		err = l.journal.sync()
	}
	if err != nil {
		return fmt.Errorf("record purges: %w", err)
	}
	for _, d := range current {
		l.byID[d.ID] = d
	}
	for _, id := range ended {
		delete(l.byID, id)
	}
	return nil
}
