package checkpoint

import (
	"context"
	"fmt"
	"slices"

	"github.com/cespare/xxhash/v2"
)

const (
	// openingRecords is the length of a file's opening. Two files may start with the same few
	// records by chance. They are one file if they agree on this many, or on all that the shorter one has.
	openingRecords = 16
	// markGrowth sets a mark, after the opening, whenever the stream has grown by an eighth.
	markGrowth = 8
)

// Filter passes on those records of one file that are not counted yet.
//
// The logs of two servers can open with the same hundred lines, because one load
// balancer checks both every few seconds. Taking the second log for a copy of the
// first would lose all its viewers. So the caller marks such records as routine,
// and only the others count towards the opening by which a file is recognised.
// Until the opening is complete, records are held back.
type Filter[T any] struct {
	store Store
	name  string
	count func(T) error

	head   int64
	hash   *xxhash.Digest
	offset int64
	marks  []Mark
	// opened is how many records that are not routine have been added, up to openingRecords.
	opened int

	// candidates are the checkpoints that this file may yet prove to be a copy of.
	candidates []candidate
	recognised bool       // a candidate has matched the whole opening
	held       []T        // records to count if every candidate drops out before that
	passed     Checkpoint // the longest one that this file has matched to its end

	runs runs
	// whole samples all of the file, and unseen the part that no candidate covered.
	whole, unseen sketch
}

type candidate struct {
	Checkpoint
	due []Mark // the marks that are still ahead
}

// NewFilter returns a Filter that calls count with each new record.
func NewFilter[T any](store Store, name string, count func(T) error) *Filter[T] {
	return &Filter[T]{store: store, name: name, count: count, hash: xxhash.New()}
}

// Add takes the next record. text identifies it, and is not kept.
func (f *Filter[T]) Add(ctx context.Context, text []byte, value T) error {
	return f.add(ctx, text, value, false)
}

// AddRoutine is Add for a record that other files may well have too.
func (f *Filter[T]) AddRoutine(ctx context.Context, text []byte, value T) error {
	return f.add(ctx, text, value, true)
}

var separator = []byte{'\n'}

func (f *Filter[T]) add(ctx context.Context, text []byte, value T, isRoutine bool) error {
	if f.offset == 0 {
		if err := f.findCandidates(ctx, text); err != nil {
			return err
		}
	}
	inOpening := !isRoutine && f.opened < openingRecords
	if inOpening {
		f.opened++
	}
	// followed is a file that this one has matched up to this record.
	followed := ""
	if len(f.candidates) > 0 {
		followed = f.candidates[0].Name
	}
	// A record in which a checkpoint ends has been counted, even if it was only
	// partly written at the time.
	passedBefore := f.passed.ID
	f.write(separator)
	f.write(text)
	endsCheckpoint := f.passed.ID != passedBefore

	if inOpening || f.isMarkDue() {
		f.setMark()
	}
	if run, ok := f.runs.next(xxhash.Sum64(text), isRoutine); ok {
		f.whole.add(run)
		if followed == "" {
			f.unseen.add(run)
		}
	}

	switch {
	case endsCheckpoint:
		f.held = nil
		return nil
	case len(f.candidates) > 0 && f.recognised:
		return nil // The record was counted with the candidate.
	case len(f.candidates) > 0:
		f.held = append(f.held, value)
		return nil
	case followed != "" && f.recognised:
		// The file began as a copy of a counted one, and has departed from it.
		return &OverlapError{Counted: followed}
	}
	for _, earlier := range f.held {
		if err := f.count(earlier); err != nil {
			return err
		}
	}
	f.held = nil
	return f.count(value)
}

func (f *Filter[T]) isMarkDue() bool {
	if len(f.marks) < openingRecords {
		return true
	}
	last := f.marks[len(f.marks)-1].Offset
	return f.offset > last+last/markGrowth
}

func (f *Filter[T]) setMark() {
	f.marks = append(f.marks, Mark{Offset: f.offset, Sum: f.hash.Sum64()})
}

// findCandidates looks up the files that start with the same record as this one.
func (f *Filter[T]) findCandidates(ctx context.Context, first []byte) error {
	f.head = int64(xxhash.Sum64(first))
	found, err := f.store.Find(ctx, f.head)
	for _, c := range found {
		if c.Fingerprint.Version != version {
			return fmt.Errorf("%s was counted by a newer release: upgrade this program", c.Name)
		}
		if len(c.Fingerprint.Marks) > 0 {
			f.candidates = append(f.candidates, candidate{Checkpoint: c, due: c.Fingerprint.Marks})
		}
	}
	return err
}

// write adds text to the stream. It drops each candidate that ends in the text,
// and each that has a mark there whose hash differs from the stream's.
func (f *Filter[T]) write(text []byte) {
	end := f.offset + int64(len(text))
	for i := len(f.candidates) - 1; i >= 0; i-- {
		c := &f.candidates[i]
		matches := true
		for matches && len(c.due) > 0 && c.due[0].Offset <= end {
			upToMark := *f.hash
			_, _ = upToMark.Write(text[:c.due[0].Offset-f.offset]) // A hash never fails.
			matches = upToMark.Sum64() == c.due[0].Sum
			f.recognised = f.recognised || matches && f.opened == openingRecords
			c.due = c.due[1:]
		}
		if matches && len(c.due) == 0 {
			f.passed = c.Checkpoint
		}
		if !matches || len(c.due) == 0 {
			f.candidates = slices.Delete(f.candidates, i, i+1)
		}
	}
	_, _ = f.hash.Write(text)
	f.offset = end
}

// Close saves the file's checkpoint. After an error here or from Add, the caller
// must undo what it has counted.
func (f *Filter[T]) Close(ctx context.Context) error {
	known := f.passed.Fingerprint.Marks
	isShorterCopy := len(f.candidates) > 0
	isSameFile := len(known) > 0 && known[len(known)-1].Offset == f.offset
	if f.offset == 0 || isShorterCopy || isSameFile {
		return nil
	}
	other, err := f.store.Sharing(ctx, f.unseen, f.passed.ID)
	if err != nil {
		return err
	}
	if other != "" {
		return &OverlapError{Counted: other}
	}
	if f.marks[len(f.marks)-1].Offset < f.offset {
		f.setMark()
	}
	return f.store.Save(ctx, Checkpoint{
		ID: f.passed.ID, Head: f.head, Name: f.name, Fingerprint: Fingerprint{Version: version, Marks: f.marks}, Sketch: f.whole,
	})
}
