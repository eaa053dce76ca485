package warm

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	bolt "go.etcd.io/bbolt"

	"cacheadvisor/internal/appliance/store"
	"cacheadvisor/internal/shared/catalog"
)

// The inventory is a bbolt file with these buckets. Numbers take numberBytes, and are big-endian.
var (
	metaBucket       = []byte("meta")       // "version" → inventoryVersion
	renditionsBucket = []byte("renditions") // id → record, as JSON
	filesBucket      = []byte("files")      // id, path → size, tag
	purgesBucket     = []byte("purges")     // purge id → its proof; see proofOf
)

const (
	inventoryVersion = "1"
	numberBytes      = 8
)

// record sums up the files that are held of one rendition.
type record struct {
	Rendition catalog.Rendition `json:"rendition"`
	Files     int               `json:"files"`
	Bytes     int64             `json:"bytes"`
	Since     time.Time         `json:"since"`
}

func (r record) holding() store.Holding {
	return store.Holding{Rendition: r.Rendition, Files: r.Files, Bytes: r.Bytes, Since: r.Since}
}

// inventory remembers which files were seen in the cache, because a cache cannot be asked
// for a list. Only a summary of each rendition is kept in memory.
type inventory struct {
	db      *bolt.DB
	writing sync.Mutex // makes a transaction and its effect on records one step

	mu      sync.Mutex
	records map[catalog.RenditionID]record
	bytes   int64
	pending []warmedFile // added, and not yet written
}

type warmedFile struct {
	rendition catalog.Rendition
	file      catalog.File
	at        time.Time
}

type heldFile struct {
	path, tag string
	size      int64
}

func openInventory(path string) (*inventory, error) {
	db, err := bolt.Open(path, 0o600, &bolt.Options{Timeout: time.Second})
	if err != nil {
		return nil, fmt.Errorf("open %s (if it is damaged, delete it: the cache is then looked through again): %w", path, err)
	}
	inv := &inventory{db: db, records: map[catalog.RenditionID]record{}}
	if err := db.Update(inv.load); err != nil {
		return nil, errors.Join(fmt.Errorf("read %s: %w", path, err), db.Close())
	}
	return inv, nil
}

func (inv *inventory) load(tx *bolt.Tx) error {
	for _, name := range [][]byte{metaBucket, renditionsBucket, filesBucket, purgesBucket} {
		if _, err := tx.CreateBucketIfNotExists(name); err != nil {
			return err
		}
	}
	meta := tx.Bucket(metaBucket)
	key := []byte("version")
	if version := meta.Get(key); version != nil && string(version) != inventoryVersion {
		return fmt.Errorf("it has format %q, which a newer release wrote", version)
	}
	if err := meta.Put(key, []byte(inventoryVersion)); err != nil {
		return err
	}
	return tx.Bucket(renditionsBucket).ForEach(func(_, value []byte) error {
		var r record
		if err := json.Unmarshal(value, &r); err != nil {
			return err
		}
		inv.records[r.Rendition.ID] = r
		inv.bytes += r.Bytes
		return nil
	})
}

// Holding implements fill.Holder.
func (inv *inventory) Holding(id catalog.RenditionID) store.Holding { return inv.record(id).holding() }

func (inv *inventory) record(id catalog.RenditionID) record {
	inv.mu.Lock()
	defer inv.mu.Unlock()
	return inv.records[id]
}

// Holdings implements fill.Holder.
func (inv *inventory) Holdings() []store.Holding {
	inv.mu.Lock()
	defer inv.mu.Unlock()
	holdings := make([]store.Holding, 0, len(inv.records))
	for r := range maps.Values(inv.records) {
		holdings = append(holdings, r.holding())
	}
	return holdings
}

// Bytes implements fill.Holder.
func (inv *inventory) Bytes() int64 {
	inv.mu.Lock()
	defer inv.mu.Unlock()
	return inv.bytes
}

// Prepare implements fill.Holder. Files that the new version shares with the old stay held.
func (inv *inventory) Prepare(rendition catalog.Rendition, files []catalog.File) (missing []catalog.File, err error) {
	wanted := make(map[string]string, len(files))
	for _, f := range files {
		wanted[f.Path] = f.Tag()
	}
	err = inv.update(func(e *edit) error {
		for _, f := range readFiles(e.tx, rendition.ID) {
			if wanted[f.path] == f.tag {
				delete(wanted, f.path)
			} else if _, err := e.remove(rendition.ID, f.path); err != nil {
				return err
			}
		}
		if r := e.record(rendition.ID); r.Files > 0 && r.Rendition != rendition {
			r.Rendition = rendition
			e.changed[rendition.ID] = r
		}
		return nil
	})
	return slices.DeleteFunc(slices.Clone(files), func(f catalog.File) bool { return wanted[f.Path] == "" }), err
}

// add notes a warmed file. It counts as held after the next Commit.
func (inv *inventory) add(rendition catalog.Rendition, file catalog.File, at time.Time) {
	inv.mu.Lock()
	defer inv.mu.Unlock()
	inv.pending = append(inv.pending, warmedFile{rendition: rendition, file: file, at: at})
}

// Commit implements fill.Holder.
func (inv *inventory) Commit() error { return inv.update(func(*edit) error { return nil }) }

// Drop implements fill.Holder. The files stay in the cache, which evicts them
// when it needs the room; until then they may still earn a hit.
func (inv *inventory) Drop(id catalog.RenditionID) error {
	return inv.update(func(e *edit) error {
		for _, f := range readFiles(e.tx, id) {
			if _, err := e.remove(id, f.path); err != nil {
				return err
			}
		}
		return nil
	})
}

// forget removes files of a rendition, and returns how many of them were held.
func (inv *inventory) forget(id catalog.RenditionID, paths []string) (n int, err error) {
	err = inv.update(func(e *edit) error {
		for _, path := range paths {
			held, err := e.remove(id, path)
			if err != nil {
				return err
			}
			if held {
				n++
			}
		}
		return nil
	})
	return n, err
}

func (inv *inventory) files(id catalog.RenditionID) (files []heldFile, err error) {
	err = inv.db.View(func(tx *bolt.Tx) error {
		files = readFiles(tx, id)
		return nil
	})
	return files, err
}

// someFiles returns a file of each of up to n renditions, chosen at random.
func (inv *inventory) someFiles(n int) (files []heldFile) {
	// The holdings come in the random order of a map.
	holdings := inv.Holdings()
	_ = inv.db.View(func(tx *bolt.Tx) error { // It fails only once the inventory is closed.
		for _, holding := range holdings[:min(n, len(holdings))] {
			key, value := tx.Bucket(filesBucket).Cursor().Seek(fileKey(holding.ID, ""))
			if key != nil {
				files = append(files, decodeFile(key, value))
			}
		}
		return nil
	})
	return files
}

func decodeFile(key, value []byte) heldFile {
	return heldFile{
		path: string(key[numberBytes:]),
		size: int64(binary.BigEndian.Uint64(value)),
		tag:  string(value[numberBytes:]),
	}
}

func fileKey(id catalog.RenditionID, path string) []byte {
	return append(binary.BigEndian.AppendUint64(nil, uint64(id)), path...)
}

func readFiles(tx *bolt.Tx, id catalog.RenditionID) (files []heldFile) {
	prefix := fileKey(id, "")
	cursor := tx.Bucket(filesBucket).Cursor()
	for key, value := cursor.Seek(prefix); bytes.HasPrefix(key, prefix); key, value = cursor.Next() {
		files = append(files, decodeFile(key, value))
	}
	return files
}
