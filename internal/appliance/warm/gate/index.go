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

// The index is a bbolt file with two buckets:
//
//	meta    "version" → indexVersion; "stamp" → the stamp; "facts" → facts, as JSON
//	copies  path, host, target and range, with a zero byte between them → entry, as JSON
var (
	metaBucket   = []byte("meta")
	copiesBucket = []byte("copies")
)

const (
	indexVersion = "1"
	// keySeparator joins the keyParts parts of a key in copiesBucket.
	keySeparator = "\x00"
	keyParts     = 4
)

// Copy is something that the gate has handed to the cache, which may still have it.
type Copy struct {
	cacheclient.Key
	Path    string // as the catalogue spells it
	TitleID string // empty outside the catalogue
	// OwnerUnknown means that the advisor could not be asked whose file it is.
	OwnerUnknown bool
}

func (c Copy) indexKey() []byte {
	return []byte(c.Path + keySeparator + c.Host + keySeparator + c.Target + keySeparator + c.Range)
}

// decodeCopy reads a key and a value of copiesBucket, and reports false if they are damaged.
func decodeCopy(key, value []byte) (Copy, entry, bool) {
	var e entry
	parts := strings.Split(string(key), keySeparator)
	if len(parts) != keyParts || json.Unmarshal(value, &e) != nil {
		return Copy{Path: parts[0]}, e, false
	}
	c := Copy{
		Path: parts[0], Key: cacheclient.Key{Host: parts[1], Target: parts[2], Range: parts[3]},
		TitleID: e.TitleID, OwnerUnknown: e.OwnerUnknown,
	}
	return c, e, true
}

type entry struct {
	// Day is when the copy was last known to be in the cache, in days since 1970.
	// A copy that is fetched every second is thus written once a day.
	Day          int64  `json:"day"`
	TitleID      string `json:"title_id,omitempty"`
	OwnerUnknown bool   `json:"owner_unknown,omitempty"`
}

func dayOf(t time.Time) int64 {
	const secondsPerDay = 24 * 60 * 60
	return t.Unix() / secondsPerDay
}

// index lists the copies that the cache may hold, because a cache cannot be asked for a
// list.
type index struct {
	db *bolt.DB
	// stamp is a random text that is chosen when the file is created. It is sent as a header
	// with every copy that is entered, so a hit shows whether this index knows the copy.
	stamp string

	current       atomic.Pointer[facts]
	changingFacts sync.Mutex
	lastFailure   atomic.Pointer[error]

	writing sync.Mutex // held while a batch is written
	mu      sync.Mutex // guards next
	next    *batch
}

// batch holds the entries that arrive while another batch is being written. They share one
// transaction, and so one fsync.
type batch struct {
	entries map[string][]byte
	written bool
	err     error
}

func openIndex(path string) (*index, error) {
	db, err := bolt.Open(path, 0o600, &bolt.Options{Timeout: time.Second, FreelistType: bolt.FreelistMapType})
	if err != nil {
		return nil, fmt.Errorf("open %s (if it is damaged, delete it and empty the cache): %w", path, err)
	}
	x := &index{db: db}
	if err := db.Update(x.load); err != nil {
		return nil, errors.Join(fmt.Errorf("read %s: %w", path, err), db.Close())
	}
	return x, nil
}

func (x *index) load(tx *bolt.Tx) error {
	if tx.Bucket(metaBucket) == nil {
		if err := createIndex(tx); err != nil {
			return err
		}
	}
	meta := tx.Bucket(metaBucket)
	if version := meta.Get([]byte("version")); string(version) != indexVersion {
		return fmt.Errorf("it has format %q, which a newer release wrote", version)
	}
	x.stamp = string(meta.Get([]byte("stamp")))
	x.current.Store(&facts{})
	return json.Unmarshal(meta.Get([]byte("facts")), x.current.Load())
}

func createIndex(tx *bolt.Tx) error {
	if _, err := tx.CreateBucket(copiesBucket); err != nil {
		return err
	}
	meta, err := tx.CreateBucket(metaBucket)
	if err != nil {
		return err
	}
	return errors.Join(
		meta.Put([]byte("version"), []byte(indexVersion)),
		meta.Put([]byte("stamp"), []byte(strings.ToLower(rand.Text()[:10]))),
		meta.Put([]byte("facts"), []byte("{}")),
	)
}

func (x *index) facts() facts { return *x.current.Load() }

// changeFacts applies a change at once, and returns an error if it could not be saved.
func (x *index) changeFacts(change func(*facts)) error {
	x.changingFacts.Lock()
	defer x.changingFacts.Unlock()
	changed := x.facts()
	change(&changed)
	x.current.Store(&changed)
	value, err := json.Marshal(changed)
	if err != nil || x.holds(metaBucket, []byte("facts"), value) {
		return err
	}
	return x.db.Update(func(tx *bolt.Tx) error { return tx.Bucket(metaBucket).Put([]byte("facts"), value) })
}

// holds reports whether a value is already stored, so that a write can be saved.
func (x *index) holds(bucket, key, value []byte) (same bool) {
	_ = x.db.View(func(tx *bolt.Tx) error { // If it fails, so will the write that follows.
		same = bytes.Equal(tx.Bucket(bucket).Get(key), value)
		return nil
	})
	return same
}

// add returns nil once the copy's entry is on disk.
func (x *index) add(c Copy, now time.Time) error {
	key := c.indexKey()
	if len(key) > bolt.MaxKeySize {
		return errors.New("the request is too long to record")
	}
	value, err := json.Marshal(entry{Day: dayOf(now), TitleID: c.TitleID, OwnerUnknown: c.OwnerUnknown})
	if err != nil || x.holds(copiesBucket, key, value) {
		return err
	}
	x.mu.Lock()
	if x.next == nil {
		x.next = &batch{entries: map[string][]byte{}}
	}
	mine := x.next
	mine.entries[string(key)] = value
	x.mu.Unlock()

	// Whichever of a batch's callers gets the lock first writes it for all.
	x.writing.Lock()
	defer x.writing.Unlock()
	if !mine.written {
		x.write(mine)
	}
	return mine.err
}

func (x *index) write(b *batch) {
	x.mu.Lock()
	x.next = nil
	x.mu.Unlock()
	b.written = true
	b.err = x.db.Update(func(tx *bolt.Tx) error {
		for key, value := range b.entries {
			if err := tx.Bucket(copiesBucket).Put([]byte(key), value); err != nil {
				return err
			}
		}
		return nil
	})
	x.lastFailure.Store(&b.err)
}

// scan calls visit for each copy whose key starts with one of the prefixes.
func (x *index) scan(prefixes []string, visit func(Copy, entry)) error {
	return x.db.View(func(tx *bolt.Tx) error {
		cursor := tx.Bucket(copiesBucket).Cursor()
		for _, prefix := range prefixes {
			start := []byte(prefix)
			for key, value := cursor.Seek(start); key != nil && bytes.HasPrefix(key, start); key, value = cursor.Next() {
				c, e, valid := decodeCopy(key, value)
				if !valid {
					return fmt.Errorf("%s is damaged at %q: delete it and empty the cache", x.db.Path(), c.Path)
				}
				visit(c, e)
			}
		}
		return nil
	})
}

// removeOlder deletes the entries of the given copies, except those that have been fetched
// again since the given day.
func (x *index) removeOlder(copies []Copy, day int64) error {
	return x.db.Update(func(tx *bolt.Tx) error {
		bucket := tx.Bucket(copiesBucket)
		for _, c := range copies {
			var e entry
			if json.Unmarshal(bucket.Get(c.indexKey()), &e) != nil || e.Day >= day {
				continue
			}
			if err := bucket.Delete(c.indexKey()); err != nil {
				return err
			}
		}
		return nil
	})
}
