package gate

import (
	"bytes"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	bolt "go.etcd.io/bbolt"

	"cacheadvisor/internal/appliance/warm/cacheclient"
)

// The register is a bbolt file with two buckets:
//
//	meta    "version" → registerVersion; "stamp" → the stamp; "facts" → facts, as JSON
//	copies  path, host, target and range, with a zero byte between them → entry, as JSON
var (
	metaBucket   = []byte("meta")
	copiesBucket = []byte("copies")
)

const registerVersion = "1"

// Copy is something that the gate has handed to the cache, which may still have it.
type Copy struct {
	cacheclient.Key
	Path    string // as the catalogue spells it
	TitleID string // empty outside the catalogue
	// OwnerUnknown means that the advisor could not be asked whose file it is.
	OwnerUnknown bool
}

func (c Copy) registerKey() []byte {
	return []byte(c.Path + "\x00" + c.Host + "\x00" + c.Target + "\x00" + c.Range)
}

type entry struct {
	// Day is when the copy was last known to be in the cache, in days since 1970.
	// A copy that is fetched every second is thus written once a day.
	Day          int64  `json:"day"`
	TitleID      string `json:"title_id,omitempty"`
	OwnerUnknown bool   `json:"owner_unknown,omitempty"`
}

func dayOf(t time.Time) int64 { return t.Unix() / (24 * 60 * 60) }

// facts are what inspections have found, as far as it must outlast a restart.
type facts struct {
	// Incomplete says why the cache may hold copies that the register lacks, if it may.
	Incomplete string            `json:"incomplete,omitempty"`
	QueryInKey bool              `json:"query_in_key,omitempty"`
	Names      cacheclient.Names `json:"names"`
}

// register lists the copies that the cache may hold, which it cannot list itself.
type register struct {
	db *bolt.DB
	// stamp is made up with the file, and marks every copy that is entered in it.
	stamp string

	current      atomic.Pointer[facts]
	changingFact sync.Mutex
	lastFailure  atomic.Pointer[error]

	writing sync.Mutex
	mu      sync.Mutex
	next    *batch
}

// batch is the entries that arrive during one write. They share the next one, and its fsync.
type batch struct {
	entries map[string][]byte
	written bool
	err     error
}

func openRegister(path string) (*register, error) {
	db, err := bolt.Open(path, 0o600, &bolt.Options{Timeout: time.Second, FreelistType: bolt.FreelistMapType})
	if err != nil {
		return nil, fmt.Errorf("open %s (if it is damaged, delete it and empty the cache): %w", path, err)
	}
	r := &register{db: db}
	if err := db.Update(r.load); err != nil {
		return nil, errors.Join(fmt.Errorf("read %s: %w", path, err), db.Close())
	}
	return r, nil
}

func (r *register) load(tx *bolt.Tx) error {
	if tx.Bucket(metaBucket) == nil {
		if err := createRegister(tx); err != nil {
			return err
		}
	}
	meta := tx.Bucket(metaBucket)
	if version := meta.Get([]byte("version")); string(version) != registerVersion {
		return fmt.Errorf("it has format %q, which a newer release wrote", version)
	}
	r.stamp = string(meta.Get([]byte("stamp")))
	r.current.Store(&facts{})
	return json.Unmarshal(meta.Get([]byte("facts")), r.current.Load())
}

func createRegister(tx *bolt.Tx) error {
	if _, err := tx.CreateBucket(copiesBucket); err != nil {
		return err
	}
	meta, err := tx.CreateBucket(metaBucket)
	if err != nil {
		return err
	}
	return errors.Join(
		meta.Put([]byte("version"), []byte(registerVersion)),
		meta.Put([]byte("stamp"), []byte(strings.ToLower(rand.Text()[:10]))),
		meta.Put([]byte("facts"), []byte("{}")),
	)
}

func (r *register) facts() facts { return *r.current.Load() }

// changeFacts applies a change at once, and returns an error if it could not be saved.
func (r *register) changeFacts(change func(*facts)) error {
	r.changingFact.Lock()
	defer r.changingFact.Unlock()
	changed := r.facts()
	change(&changed)
	r.current.Store(&changed)
	value, err := json.Marshal(changed)
	if err != nil || r.holds(metaBucket, []byte("facts"), value) {
		return err
	}
	return r.db.Update(func(tx *bolt.Tx) error { return tx.Bucket(metaBucket).Put([]byte("facts"), value) })
}

func (r *register) holds(bucket, key, value []byte) (same bool) {
	_ = r.db.View(func(tx *bolt.Tx) error { // If it fails, so will the write that follows.
		same = bytes.Equal(tx.Bucket(bucket).Get(key), value)
		return nil
	})
	return same
}

// add returns nil once the copy's entry is on disk.
func (r *register) add(c Copy, now time.Time) error {
	key := c.registerKey()
	if len(key) > bolt.MaxKeySize {
		return errors.New("the request is too long to record")
	}
	value, err := json.Marshal(entry{Day: dayOf(now), TitleID: c.TitleID, OwnerUnknown: c.OwnerUnknown})
	if err != nil || r.holds(copiesBucket, key, value) {
		return err
	}
	r.mu.Lock()
	if r.next == nil {
		r.next = &batch{entries: map[string][]byte{}}
	}
	mine := r.next
	mine.entries[string(key)] = value
	r.mu.Unlock()

	r.writing.Lock()
	defer r.writing.Unlock()
	if !mine.written {
		r.write(mine)
	}
	return mine.err
}

func (r *register) write(b *batch) {
	r.mu.Lock()
	r.next = nil
	r.mu.Unlock()
	b.written = true
	b.err = r.db.Update(func(tx *bolt.Tx) error {
		for key, value := range b.entries {
			if err := tx.Bucket(copiesBucket).Put([]byte(key), value); err != nil {
				return err
			}
		}
		return nil
	})
	r.lastFailure.Store(&b.err)
}

// scan calls visit for each copy whose key starts with one of the prefixes.
func (r *register) scan(prefixes []string, visit func(Copy, entry)) error {
	return r.db.View(func(tx *bolt.Tx) error {
		cursor := tx.Bucket(copiesBucket).Cursor()
		for _, prefix := range prefixes {
			for key, value := cursor.Seek([]byte(prefix)); key != nil && bytes.HasPrefix(key, []byte(prefix)); key, value = cursor.Next() {
				var e entry
				parts := strings.Split(string(key), "\x00")
				if err := json.Unmarshal(value, &e); err != nil || len(parts) != 4 {
					return fmt.Errorf("%s is damaged at %q: delete it and empty the cache", r.db.Path(), parts[0])
				}
				key := cacheclient.Key{Host: parts[1], Target: parts[2], Range: parts[3]}
				visit(Copy{Key: key, Path: parts[0], TitleID: e.TitleID, OwnerUnknown: e.OwnerUnknown}, e)
			}
		}
		return nil
	})
}

// removeOlder deletes the entries of copies, but for those fetched again since the given day.
func (r *register) removeOlder(copies []Copy, day int64) error {
	return r.db.Update(func(tx *bolt.Tx) error {
		bucket := tx.Bucket(copiesBucket)
		for _, c := range copies {
			var e entry
			if json.Unmarshal(bucket.Get(c.registerKey()), &e) != nil || e.Day >= day {
				continue
			}
			if err := bucket.Delete(c.registerKey()); err != nil {
				return err
			}
		}
		return nil
	})
}
