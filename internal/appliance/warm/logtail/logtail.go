// Package logtail follows a log through rotations and restarts, and hands over each line once.
//
// Suppose that the filler stops at byte 500 of access.log. nginx writes 100 more,
// logrotate renames the file to access.log.1, and nginx starts a new access.log. A
// reader that remembered only "access.log, 500" would now lose the last 100 bytes
// of one file and the first 500 of the other. So a position belongs to a file's
// identity, which is its inode and its first bytes, and not to its name. Each poll
// looks at the log and at its rotated versions, and reads on in whichever has grown.
//
// A rotation that copies (copytruncate) or compresses makes a new inode with the
// same first bytes. That file takes over the position once its source is gone.
package logtail

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"sync"
	"time"
)

const (
	stateVersion = 1
	// maxLineBytes bounds memory. Longer lines are passed over.
	maxLineBytes = 64 << 10
	// forgetAfter is how long a file is still read after it has left the folder,
	// because its writer may not have reopened the log yet.
	forgetAfter = time.Minute
	// quietTime is how long an unknown rotated file must be left alone before it is
	// read. Until then it may be the start of a copy that cannot be recognised yet.
	quietTime = time.Second
)

// state is what the state file holds, as JSON.
type state struct {
	Version int    `json:"version"`
	Path    string `json:"path"`
	// Since is when following began. Files last written before then are not read.
	Since time.Time   `json:"since"`
	Files []*position `json:"files"`
}

// position is how far one file has been read.
type position struct {
	Inode  uint64 `json:"inode"`
	Head   head   `json:"head"`
	Offset int64  `json:"offset"` // always at the start of a line

	source *source // nil while the file is lost
	seenAt time.Time
}

// Follower follows one log. One goroutine may call Poll while another calls Save.
type Follower struct {
	statePath string
	saved     []byte

	mu    sync.Mutex
	state state
}

// Check returns an error that names the cause if a log cannot be followed.
func Check(path string) error {
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	if !info.Mode().IsRegular() {
		return fmt.Errorf("%s is not a regular file", path)
	}
	if isCompressed(path) {
		return fmt.Errorf("%s is compressed: name the log that the cache is writing", path)
	}
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	return file.Close()
}

// Open resumes from a state file. Without one, or if it is damaged or for another
// log, following begins at the log's present end.
func Open(path, statePath string) (*Follower, error) {
	f := &Follower{statePath: statePath}
	text, err := os.ReadFile(statePath)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	readable := json.Unmarshal(text, &f.state) == nil && !slices.Contains(f.state.Files, nil)
	if readable && f.state.Version > stateVersion {
		return nil, fmt.Errorf("%s has format %d, which a newer release wrote", statePath, f.state.Version)
	}
	if readable && f.state.Path == path {
		for _, p := range f.state.Files {
			p.seenAt = time.Now()
		}
		return f, nil
	}
	f.state = state{Version: stateVersion, Path: path, Since: time.Now()}
	if err := f.skipHistory(); err != nil {
		f.Close()
		return nil, err
	}
	return f, f.Save(func() {})
}

// skipHistory sets the position of each existing file to its end.
func (f *Follower) skipHistory() error {
	entries, err := list(f.state.Path)
	if err != nil {
		return err
	}
	for _, e := range entries {
		if isCompressed(e.path) {
			continue
		}
		s, err := openSource(e)
		if err != nil && e.isCurrent {
			return err
		}
		if err != nil {
			continue // It is older than Since, and so is never read.
		}
		f.state.Files = append(f.state.Files, &position{
			Inode: s.inode, Head: s.head(headBytes), Offset: s.startOfLastLine(), source: s, seenAt: time.Now(),
		})
	}
	return nil
}

// Close releases the files. It does not save.
func (f *Follower) Close() {
	for _, p := range f.state.Files {
		p.release()
	}
}

func (p *position) release() {
	if p.source != nil {
		_ = p.source.file.Close() // It was only read.
		p.source = nil
	}
}

// Save calls take while no line is being handled, and then records the position. So the
// lines that take collects are exactly those that a restart will not read again.
func (f *Follower) Save(take func()) error {
	f.mu.Lock()
	take()
	text, err := json.Marshal(f.state)
	f.mu.Unlock()
	if err != nil || bytes.Equal(text, f.saved) {
		return err
	}
	if err := replaceFile(f.statePath, text); err != nil {
		return err
	}
	f.saved = text
	return nil
}

func replaceFile(path string, text []byte) error {
	file, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	_, err = file.Write(text)
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		return err
	}
	return os.Rename(file.Name(), path)
}

// Poll hands over the whole lines that have been written since the last call, oldest file first.
func (f *Follower) Poll(ctx context.Context, handle func(line string)) error {
	entries, errs := list(f.state.Path)
	f.mu.Lock()
	errs = errors.Join(errs, f.match(entries, time.Now()))
	f.mu.Unlock()
	for _, p := range f.state.Files {
		if p.source != nil {
			errs = errors.Join(errs, f.readOn(ctx, p, handle))
		}
	}
	return errs
}

// readOn hands over a file's new lines. A last line without its end waits for the next poll.
func (f *Follower) readOn(ctx context.Context, p *position, handle func(string)) error {
	if !p.source.hasMore(p.Offset) {
		return nil
	}
	if p.Head.Length < headBytes {
		f.mu.Lock()
		p.Head = p.source.head(headBytes)
		f.mu.Unlock()
	}
	rest, err := p.source.from(p.Offset)
	if err != nil {
		return fmt.Errorf("read %s: %w", p.source.file.Name(), err)
	}
	lines := bufio.NewReaderSize(rest, maxLineBytes)
	for ctx.Err() == nil {
		line, length, err := readLine(lines)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return fmt.Errorf("read %s: %w", p.source.file.Name(), err)
		}
		f.mu.Lock()
		handle(line)
		p.Offset += length
		f.mu.Unlock()
	}
	return nil
}

// readLine returns a line without its end, and the bytes that it took. A line that is too long comes back empty.
func readLine(lines *bufio.Reader) (line string, length int64, err error) {
	for tooLong := false; ; tooLong = true {
		piece, err := lines.ReadSlice('\n')
		length += int64(len(piece))
		if errors.Is(err, bufio.ErrBufferFull) {
			continue
		}
		if err != nil || tooLong {
			return "", length, err
		}
		return string(bytes.TrimRight(piece, "\r\n")), length, nil
	}
}
