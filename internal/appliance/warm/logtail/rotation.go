package logtail

import (
	"errors"
	"io/fs"
	"slices"
	"time"
)

// match brings the positions in line with the files that are there now.
func (f *Follower) match(entries []entry, now time.Time) (errs error) {
	for _, p := range f.state.Files {
		p.refresh(entries, now)
	}
	for _, e := range entries {
		i := slices.IndexFunc(f.state.Files, func(p *position) bool { return p.source != nil && p.Inode == e.inode })
		if i >= 0 {
			f.state.Files[i].seenAt = now
			continue
		}
		if isCompressed(e.path) && !e.modified.After(f.state.Since) {
			continue
		}
		s, err := openSource(e)
		if err != nil && !errors.Is(err, fs.ErrNotExist) && e.modified.After(f.state.Since) {
			errs = errors.Join(errs, err)
		}
		if err == nil && !f.adopt(e, s, now) {
			_ = s.file.Close() // It was only read.
		}
	}
	f.state.Files = slices.DeleteFunc(f.state.Files, func(p *position) bool {
		return p.source == nil && now.Sub(p.seenAt) > forgetAfter
	})
	return errs
}

// refresh closes a position's file if it has been truncated, or has long left the folder.
func (p *position) refresh(entries []entry, now time.Time) {
	if p.source == nil {
		return
	}
	longGone := now.Sub(p.seenAt) > forgetAfter && !p.isAmong(entries)
	if longGone || !p.fits(p.source) {
		p.release()
		return
	}
	// A short file may have grown. With more of its first bytes, its copies are recognised
	// more surely.
	if p.Head.Length < headBytes {
		p.Head = p.source.head(headBytes)
	}
}

func (p *position) isAmong(entries []entry) bool {
	return slices.ContainsFunc(entries, func(e entry) bool { return e.inode == p.Inode })
}

// fits reports whether a file starts as this position's did, and is long enough.
func (p *position) fits(s *source) bool {
	return s.head(p.Head.Length) == p.Head && (s.compressed || s.size() >= p.Offset)
}

// adopt finds or makes the position of a file that is not open yet. It returns
// false for one that is not to be read, at least for now.
func (f *Follower) adopt(e entry, s *source, now time.Time) bool {
	files := f.state.Files
	// After a restart, a file is the same if it has the same inode and start. A copy has only
	// the same start.
	isSame := func(p *position) bool { return p.source == nil && p.Inode == s.inode && p.fits(s) }
	isOriginal := func(p *position) bool { return p.Head.Length > 0 && s.head(p.Head.Length) == p.Head }
	same := slices.IndexFunc(files, isSame)
	original := slices.IndexFunc(files, isOriginal)

	var p *position
	switch {
	case same >= 0:
		p = files[same]
	case e.isCurrent:
		p = &position{}
		f.state.Files = append(f.state.Files, p)
	case original >= 0 && files[original].source != nil:
		return false // The original is still being read.
	case original >= 0:
		p = files[original]
		// The log may have grown between the copy and the truncation.
		if !s.compressed {
			p.Offset = min(p.Offset, s.size())
		}
	case e.modified.After(f.state.Since) && now.Sub(e.modified) > quietTime:
		p = &position{}
		f.state.Files = append(f.state.Files, p)
	default:
		return false
	}
	p.Inode = s.inode
	p.source = s
	p.seenAt = now
	return true
}
