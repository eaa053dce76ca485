package warm

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"sync"
	"time"

	bolt "go.etcd.io/bbolt"

	"cacheadvisor/internal/appliance/store"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/purge"
)

// The ledger is a bbolt file with these buckets. Numbers are 8 bytes, big-endian.
var (
	metaBucket       = []byte("meta")       // "version" → ledgerVersion
	renditionsBucket = []byte("renditions") // id → record, as JSON
	filesBucket      = []byte("files")      // id, path → size, tag
	purgesBucket     = []byte("purges")     // purge id → "proved " and the seq in decimal; the seq alone is not a proof
)

const ledgerVersion = "1"

type record struct {
	Rendition catalog.Rendition `json:"rendition"`
	Files     int               `json:"files"`
	Bytes     int64             `json:"bytes"`
	Since     time.Time         `json:"since"`
}

func (r record) holding() store.Holding {
	return store.Holding{Rendition: r.Rendition, Files: r.Files, Bytes: r.Bytes, Since: r.Since}
}

// ledger remembers which files were seen in the cache, which cannot be listed.
// Only a summary of each rendition is kept in memory.
type ledger struct {
	db      *bolt.DB
	writing sync.Mutex // makes a transaction and its effect on records one step

	mu      sync.Mutex
	records map[catalog.RenditionID]record
	bytes   int64
	pending []warmedFile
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

func openLedger(path string) (*ledger, error) {
	db, err := bolt.Open(path, 0o600, &bolt.Options{Timeout: time.Second})
	if err != nil {
		return nil, fmt.Errorf("open %s (if it is damaged, delete it: the cache is then looked through again): %w", path, err)
	}
	l := &ledger{db: db, records: map[catalog.RenditionID]record{}}
	if err := db.Update(l.load); err != nil {
		return nil, errors.Join(fmt.Errorf("read %s: %w", path, err), db.Close())
	}
	return l, nil
}

func (l *ledger) load(tx *bolt.Tx) error {
	for _, name := range [][]byte{metaBucket, renditionsBucket, filesBucket, purgesBucket} {
		if _, err := tx.CreateBucketIfNotExists(name); err != nil {
			return err
		}
	}
	meta := tx.Bucket(metaBucket)
	key := []byte("version")
	if version := meta.Get(key); version != nil && string(version) != ledgerVersion {
		return fmt.Errorf("it has format %q, which a newer release wrote", version)
	}
	return errors.Join(meta.Put(key, []byte(ledgerVersion)), tx.Bucket(renditionsBucket).ForEach(func(_, value []byte) error {
		var r record
		err := json.Unmarshal(value, &r)
		l.records[r.Rendition.ID] = r
		l.bytes += r.Bytes
		return err
	}))
}

// Holding implements fill.Holder.
func (l *ledger) Holding(id catalog.RenditionID) store.Holding { return l.record(id).holding() }

func (l *ledger) record(id catalog.RenditionID) record {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.records[id]
}

// Holdings implements fill.Holder.
func (l *ledger) Holdings() []store.Holding {
	l.mu.Lock()
	defer l.mu.Unlock()
	holdings := make([]store.Holding, 0, len(l.records))
	for r := range maps.Values(l.records) {
		holdings = append(holdings, r.holding())
	}
	return holdings
}

// Bytes implements fill.Holder.
func (l *ledger) Bytes() int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.bytes
}

// Prepare implements fill.Holder. Files that the new version shares with the old stay held.
func (l *ledger) Prepare(rendition catalog.Rendition, files []catalog.File) (missing []catalog.File, err error) {
	wanted := make(map[string]string, len(files))
	for _, f := range files {
		wanted[f.Path] = f.Tag()
	}
	err = l.update(func(e *edit) error {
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

func (l *ledger) add(rendition catalog.Rendition, file catalog.File, at time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.pending = append(l.pending, warmedFile{rendition, file, at})
}

// Commit implements fill.Holder.
func (l *ledger) Commit() error { return l.update(func(*edit) error { return nil }) }

// Drop implements fill.Holder. The files stay in the cache, which evicts them
// when it needs the room; until then they may still earn a hit.
func (l *ledger) Drop(id catalog.RenditionID) error {
	return l.update(func(e *edit) error {
		for _, f := range readFiles(e.tx, id) {
			if _, err := e.remove(id, f.path); err != nil {
				return err
			}
		}
		return nil
	})
}

// forget returns how many of the paths were held.
func (l *ledger) forget(id catalog.RenditionID, paths []string) (n int, err error) {
	err = l.update(func(e *edit) error {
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

func (l *ledger) files(id catalog.RenditionID) (files []heldFile, err error) {
	err = l.db.View(func(tx *bolt.Tx) error {
		files = readFiles(tx, id)
		return nil
	})
	return files, err
}

// purgeDone reports whether this statement of a purge was verified before. It
// spares the cache a repeat of every purge at each start.
func (l *ledger) purgeDone(d purge.Directive) (done bool, err error) {
	err = l.db.View(func(tx *bolt.Tx) error {
		done = string(tx.Bucket(purgesBucket).Get([]byte(d.ID))) == proofOf(d)
		return nil
	})
	return done, err
}

func (l *ledger) recordPurge(d purge.Directive) error {
	return l.db.Update(func(tx *bolt.Tx) error {
		return tx.Bucket(purgesBucket).Put([]byte(d.ID), []byte(proofOf(d)))
	})
}

// proofOf differs from what the first release wrote, whose checks were weaker.
// The purges that it recorded are therefore carried out once more.
func proofOf(d purge.Directive) string { return "proved " + strconv.FormatInt(d.Seq, 10) }

// someFiles returns a file of each of up to n renditions, chosen at random.
func (l *ledger) someFiles(n int) (files []heldFile) {
	holdings := l.Holdings()                // in the random order of a map
	_ = l.db.View(func(tx *bolt.Tx) error { // It fails only once the ledger is closed.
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
	return heldFile{path: string(key[8:]), size: int64(binary.BigEndian.Uint64(value)), tag: string(value[8:])}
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
