// Package checkpoint lets each record of a growing file count once. It knows a file
// by its content, so a file may be renamed, compressed or read from a pipe, and
// two equal records in it are still two.
//
// A file's records are hashed as one stream. Its entry in the Book holds that
// hash at a few offsets, and a file that passes through them is the same file.
package checkpoint

import (
	"context"
	"fmt"
	"slices"

	"github.com/cespare/xxhash/v2"
)

const (
	version = 1
	// Two files may start with the same few records by chance. They are one
	// file if they agree on this many, or on all that the shorter one has.
	openingRecords = 16
	// After the opening, a mark is set whenever the stream has grown by an eighth.
	markGrowth = 8
)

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

func (f Fingerprint) end() int64 {
	if len(f.Marks) == 0 {
		return 0
	}
	return f.Marks[len(f.Marks)-1].Offset
}

// Entry is a file that has been counted.
type Entry struct {
	ID          int64 // 0 for one that is not in the Book yet
	Head        int64 // a hash of the first record
	Name        string
	Fingerprint Fingerprint
	Sketch      []int64 // hashes of some of its runs of records
}

// Book keeps the entries.
type Book interface {
	Find(ctx context.Context, head int64) ([]Entry, error)
	// Sharing returns the name of an entry, other than the one given, whose
	// Sketch has any of the hashes, or "" if there is none.
	Sharing(ctx context.Context, hashes []int64, otherThan int64) (string, error)
	Save(ctx context.Context, e Entry) error
}

// OverlapError is a file that has records in common with a counted one, and is
// not just a longer or shorter copy. The new records cannot be told from the rest.
type OverlapError struct{ Counted string }

func (e *OverlapError) Error() string {
	return fmt.Sprintf("it repeats lines of %s, which has been counted, but is not that file grown or cut short, so they would count twice", e.Counted)
}

// Filter passes on those records of one file that are not counted yet.
type Filter[T any] struct {
	book  Book
	name  string
	count func(T) error

	opening []record[T] // held until they show which file this is
	settled bool
	head    int64
	known   Entry
	due     []Mark // the marks of known that are still ahead

	hash   *xxhash.Digest
	offset int64
	marks  []Mark

	runs          runs
	whole, unseen sketch
}

type record[T any] struct {
	text  []byte
	value T
}

// NewFilter returns a Filter that calls count with each new record.
func NewFilter[T any](book Book, name string, count func(T) error) *Filter[T] {
	return &Filter[T]{book: book, name: name, count: count, hash: xxhash.New()}
}

// Add takes the next record. text identifies it, and is not kept.
func (f *Filter[T]) Add(ctx context.Context, text []byte, value T) error {
	if f.settled {
		return f.pass(text, value)
	}
	if f.opening = append(f.opening, record[T]{slices.Clone(text), value}); len(f.opening) < openingRecords {
		return nil
	}
	return f.settle(ctx)
}

// Close enters the file in the Book. After an error here or from Add, the caller
// must undo what it has counted.
func (f *Filter[T]) Close(ctx context.Context) error {
	if !f.settled && len(f.opening) > 0 {
		if err := f.settle(ctx); err != nil {
			return err
		}
	}
	if f.offset <= f.known.Fingerprint.end() {
		return nil
	}
	if f.marks[len(f.marks)-1].Offset < f.offset {
		f.marks = append(f.marks, Mark{f.offset, f.hash.Sum64()})
	}
	other, err := f.book.Sharing(ctx, f.unseen, f.known.ID)
	if err != nil {
		return err
	}
	if other != "" {
		return &OverlapError{Counted: other}
	}
	return f.book.Save(ctx, Entry{ID: f.known.ID, Head: f.head, Name: f.name, Fingerprint: Fingerprint{version, f.marks}, Sketch: f.whole})
}

// settle finds the latest counted file that opens as this one does.
func (f *Filter[T]) settle(ctx context.Context) error {
	var stream []byte
	for _, r := range f.opening {
		stream = append(append(stream, '\n'), r.text...)
	}
	f.settled, f.head = true, int64(xxhash.Sum64(f.opening[0].text))
	entries, err := f.book.Find(ctx, f.head)
	if err != nil {
		return err
	}
	for _, e := range entries {
		if e.Fingerprint.Version != version {
			return fmt.Errorf("%s was counted by a newer release: upgrade this program", e.Name)
		}
		if sameOpening(e.Fingerprint.Marks, stream) && e.ID > f.known.ID {
			f.known, f.due = e, e.Fingerprint.Marks
		}
	}
	for _, r := range f.opening {
		if err := f.pass(r.text, r.value); err != nil {
			return err
		}
	}
	return nil
}

// sameOpening reports whether of two openings one is the start of the other.
func sameOpening(marks []Mark, stream []byte) bool {
	for _, m := range marks[:min(len(marks), openingRecords)] {
		if m.Offset > int64(len(stream)) || m.Sum != xxhash.Sum64(stream[:m.Offset]) {
			return false
		}
		if m.Offset == int64(len(stream)) {
			break
		}
	}
	return true
}

var separator = []byte{'\n'}

// pass takes a record as counted if it starts before the end of the known file.
// That covers a last line which was only partly written at the time.
func (f *Filter[T]) pass(text []byte, value T) error {
	counted := f.offset < f.known.Fingerprint.end()
	if !f.write(separator) || !f.write(text) {
		return &OverlapError{Counted: f.known.Name}
	}
	if n := len(f.marks); n < openingRecords || f.offset > f.marks[n-1].Offset+f.marks[n-1].Offset/markGrowth {
		f.marks = append(f.marks, Mark{f.offset, f.hash.Sum64()})
	}
	if run, ok := f.runs.next(xxhash.Sum64(text)); ok {
		if f.whole.add(run); !counted {
			f.unseen.add(run)
		}
	}
	if counted {
		return nil
	}
	return f.count(value)
}

// write adds to the stream, and reports whether it met the marks that it reached.
func (f *Filter[T]) write(text []byte) bool {
	for len(f.due) > 0 && f.due[0].Offset <= f.offset+int64(len(text)) {
		n := f.due[0].Offset - f.offset
		_, _ = f.hash.Write(text[:n]) // A hash never fails.
		if f.hash.Sum64() != f.due[0].Sum {
			return false
		}
		text, f.offset, f.due = text[n:], f.offset+n, f.due[1:]
	}
	_, _ = f.hash.Write(text)
	f.offset += int64(len(text))
	return true
}

// Memory is a Book for one run of a program. The zero value is empty.
type Memory struct{ entries []Entry }

// Find implements Book.
func (m *Memory) Find(_ context.Context, head int64) (found []Entry, _ error) {
	for _, e := range m.entries {
		if e.Head == head {
			found = append(found, e)
		}
	}
	return found, nil
}

// Sharing implements Book.
func (m *Memory) Sharing(_ context.Context, hashes []int64, otherThan int64) (string, error) {
	for _, e := range m.entries {
		if e.ID != otherThan && slices.ContainsFunc(hashes, func(h int64) bool {
			_, found := slices.BinarySearch(e.Sketch, h)
			return found
		}) {
			return e.Name, nil
		}
	}
	return "", nil
}

// Save implements Book.
func (m *Memory) Save(_ context.Context, e Entry) error {
	if e.ID == 0 {
		m.entries = append(m.entries, Entry{})
		e.ID = int64(len(m.entries))
	}
	m.entries[e.ID-1] = e
	return nil
}
