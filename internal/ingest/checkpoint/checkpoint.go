// Package checkpoint lets each record of a growing file count once. It knows a file
// by its content, so the file may be renamed, compressed or read from a pipe. Two
// equal records in one file are still two.
//
// Say that access.log is imported on Monday with 900 lines. Its lines are hashed
// as one stream, and its checkpoint keeps that hash at a few offsets, called marks.
// On Tuesday the same file is called access.log.1.gz and has 1,000 lines. Its stream
// passes through all of Monday's marks, so only the last 100 lines are counted.
//
// Start at Filter, which does this for one file.
package checkpoint

import (
	"context"
	"fmt"
	"slices"

	"github.com/cespare/xxhash/v2"
)

// version is that of a Fingerprint.
const version = 1

// Mark is the hash of the stream's first Offset bytes.
type Mark struct {
	Offset int64  `json:"offset"`
	Sum    uint64 `json:"sum"`
}

// Fingerprint is stored, so its form and the hash behind it must not change.
type Fingerprint struct {
	Version int    `json:"version"`
	Marks   []Mark `json:"marks"` // the last is at the end of what was counted
}

// Checkpoint says how far a file has been counted.
type Checkpoint struct {
	ID          int64 // 0 for one that is not stored yet
	Head        int64 // a hash of the first record
	Name        string
	Fingerprint Fingerprint
	Sketch      []int64 // hashes of some of the file's runs of records
}

// Store keeps the checkpoints.
type Store interface {
	// Find returns the checkpoints with the given Head.
	Find(ctx context.Context, head int64) ([]Checkpoint, error)
	// Sharing returns the name of a checkpoint, other than the one with the given ID,
	// whose Sketch has any of the hashes. It returns "" if there is none.
	Sharing(ctx context.Context, hashes []int64, otherThan int64) (string, error)
	// Save replaces the checkpoint with the same ID, or adds one if the ID is 0.
	Save(ctx context.Context, c Checkpoint) error
}

// OverlapError reports that a file has records in common with a counted one, and is not
// just a longer or shorter copy of it. Its new records cannot be told from the rest.
type OverlapError struct{ Counted string }

func (e *OverlapError) Error() string {
	return fmt.Sprintf("it repeats lines of %s, which has been counted, but is not that file grown or cut short, so they would count twice", e.Counted)
}

// SaveLabel records that a file has been imported, for one that can be recognised
// without being read, such as an object in S3 by its key and its ETag. Such a
// checkpoint has no marks.
func SaveLabel(ctx context.Context, store Store, label string) error {
	return store.Save(ctx, Checkpoint{Head: headOfLabel(label), Name: label, Fingerprint: Fingerprint{Version: version}})
}

// HasLabel reports whether SaveLabel has recorded label.
func HasLabel(ctx context.Context, store Store, label string) (bool, error) {
	found, err := store.Find(ctx, headOfLabel(label))
	return len(found) > 0, err
}

func headOfLabel(label string) int64 { return int64(xxhash.Sum64String("label\x00" + label)) }

// Memory is a Store for one run of a program. The zero value is empty.
type Memory struct {
	checkpoints []Checkpoint // by ID, from 1
	byHead      map[int64][]int64
	bySketch    map[int64][]int64
}

// Find implements Store.
func (m *Memory) Find(_ context.Context, head int64) ([]Checkpoint, error) {
	var found []Checkpoint
	for _, id := range m.byHead[head] {
		found = append(found, m.checkpoints[id-1])
	}
	return found, nil
}

// Sharing implements Store.
func (m *Memory) Sharing(_ context.Context, hashes []int64, otherThan int64) (string, error) {
	for _, hash := range hashes {
		ids := m.bySketch[hash]
		if i := slices.IndexFunc(ids, func(id int64) bool { return id != otherThan }); i >= 0 {
			return m.checkpoints[ids[i]-1].Name, nil
		}
	}
	return "", nil
}

// Save implements Store.
func (m *Memory) Save(_ context.Context, c Checkpoint) error {
	if m.checkpoints == nil {
		m.byHead = map[int64][]int64{}
		m.bySketch = map[int64][]int64{}
	}
	if c.ID == 0 {
		m.checkpoints = append(m.checkpoints, Checkpoint{})
		c.ID = int64(len(m.checkpoints))
		m.byHead[c.Head] = append(m.byHead[c.Head], c.ID)
	}
	m.checkpoints[c.ID-1] = c
	for _, hash := range c.Sketch {
		m.bySketch[hash] = append(m.bySketch[hash], c.ID)
	}
	return nil
}
