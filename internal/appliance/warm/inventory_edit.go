package warm

import (
	"encoding/binary"
	"encoding/json"
	"fmt"

	bolt "go.etcd.io/bbolt"

	"cacheadvisor/internal/shared/catalog"
)

// edit is a transaction that keeps each rendition's record in step with its files.
type edit struct {
	inventory *inventory
	tx        *bolt.Tx
	changed   map[catalog.RenditionID]record
}

// update writes the pending files and then a change, in one durable transaction. If that
// fails, the pending files do not count as held. Nothing is lost, because the next fill
// finds them as hits.
func (inv *inventory) update(change func(*edit) error) error {
	inv.writing.Lock()
	defer inv.writing.Unlock()
	inv.mu.Lock()
	pending := inv.pending
	inv.pending = nil
	inv.mu.Unlock()

	e := &edit{inventory: inv, changed: map[catalog.RenditionID]record{}}
	if err := e.run(pending, change); err != nil {
		return fmt.Errorf("write %s: %w", inv.db.Path(), err)
	}
	inv.mu.Lock()
	defer inv.mu.Unlock()
	for id, r := range e.changed {
		inv.bytes += r.Bytes - inv.records[id].Bytes
		inv.records[id] = r
		if r.Files == 0 {
			delete(inv.records, id)
		}
	}
	return nil
}

func (e *edit) run(pending []warmedFile, change func(*edit) error) (err error) {
	e.tx, err = e.inventory.db.Begin(true)
	if err != nil {
		return err
	}
	defer func() { _ = e.tx.Rollback() }() // It fails harmlessly after Commit.
	for _, f := range pending {
		if err := e.put(f); err != nil {
			return err
		}
	}
	if err := change(e); err != nil || len(e.changed) == 0 {
		return err
	}
	for id, r := range e.changed {
		if err := e.save(id, r); err != nil {
			return err
		}
	}
	return e.tx.Commit()
}

func (e *edit) record(id catalog.RenditionID) record {
	if r, ok := e.changed[id]; ok {
		return r
	}
	return e.inventory.record(id)
}

func (e *edit) put(f warmedFile) error {
	id := f.rendition.ID
	if _, err := e.remove(id, f.file.Path); err != nil {
		return err
	}
	r := e.record(id)
	e.changed[id] = record{Rendition: f.rendition, Files: r.Files + 1, Bytes: r.Bytes + f.file.SizeBytes, Since: f.at}
	value := append(binary.BigEndian.AppendUint64(nil, uint64(f.file.SizeBytes)), f.file.Tag()...)
	return e.tx.Bucket(filesBucket).Put(fileKey(id, f.file.Path), value)
}

func (e *edit) remove(id catalog.RenditionID, path string) (held bool, err error) {
	files := e.tx.Bucket(filesBucket)
	key := fileKey(id, path)
	value := files.Get(key)
	if value == nil {
		return false, nil
	}
	r := e.record(id)
	r.Files--
	r.Bytes -= decodeFile(key, value).size
	e.changed[id] = r
	return true, files.Delete(key)
}

func (e *edit) save(id catalog.RenditionID, r record) error {
	if r.Files == 0 {
		return e.tx.Bucket(renditionsBucket).Delete(fileKey(id, ""))
	}
	value, err := json.Marshal(r)
	if err != nil {
		return err
	}
	return e.tx.Bucket(renditionsBucket).Put(fileKey(id, ""), value)
}
