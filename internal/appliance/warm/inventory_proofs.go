package warm

import (
	"fmt"
	"strconv"

	bolt "go.etcd.io/bbolt"

	"cacheadvisor/internal/shared/purge"
)

// proofOf returns what is stored once a statement of a purge has been proved.
//
// The first release stored the number alone, after weaker checks. Its entries do not match,
// so those purges are carried out once more.
func proofOf(d purge.Directive) string { return "proved " + strconv.FormatInt(d.Seq, 10) }

// isProved reports whether this statement of a purge has been proved before. That spares
// the cache a repeat of every purge at each start.
func (inv *inventory) isProved(d purge.Directive) (proved bool, err error) {
	err = inv.db.View(func(tx *bolt.Tx) error {
		proved = string(tx.Bucket(purgesBucket).Get([]byte(d.ID))) == proofOf(d)
		return nil
	})
	return proved, err
}

func (inv *inventory) recordProof(d purge.Directive) error {
	return inv.db.Update(func(tx *bolt.Tx) error {
		return tx.Bucket(purgesBucket).Put([]byte(d.ID), []byte(proofOf(d)))
	})
}

// keepProofs deletes the proofs of all purges but the standing ones, which are given by ID.
//
// A proof holds only for as long as the gate stays closed. A regional purge stops applying
// if the PoP is moved to another region, and viewers then bring the content back. If the
// PoP is moved back, the same statement has to be carried out again.
func (inv *inventory) keepProofs(standing map[string]bool) error {
	var lapsed []string
	err := inv.db.View(func(tx *bolt.Tx) error {
		return tx.Bucket(purgesBucket).ForEach(func(id, _ []byte) error {
			if !standing[string(id)] {
				lapsed = append(lapsed, string(id))
			}
			return nil
		})
	})
	if err != nil || len(lapsed) == 0 {
		return err
	}
	err = inv.db.Update(func(tx *bolt.Tx) error {
		for _, id := range lapsed {
			if err := tx.Bucket(purgesBucket).Delete([]byte(id)); err != nil {
				return err
			}
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("write %s: %w", inv.db.Path(), err)
	}
	return nil
}
