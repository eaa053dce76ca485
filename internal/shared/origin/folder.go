package origin

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"syscall"
)

// folder is an origin on a local or mounted disk. No path and no symbolic
// link leads out of it.
type folder struct{ root *os.Root }

func newFolder(dir string) (Origin, error) {
	root, err := os.OpenRoot(filepath.Clean(dir))
	if err != nil {
		return nil, fmt.Errorf("origin folder: %w", err)
	}
	return folder{root}, nil
}

func (f folder) String() string { return f.root.Name() }
func (f folder) Close() error   { return f.root.Close() }

func (f folder) Open(ctx context.Context, path string, req Request) (*Object, error) {
	clean, err := cleanPath(f, path)
	if err != nil {
		return nil, err
	}
	// Without O_NONBLOCK, opening a named pipe would wait for ever.
	file, err := f.root.OpenFile(clean[1:], os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, f.classify(path, err)
	}
	info, err := describeFile(file.Stat())
	unchanged := req.Version == "" || req.Version == info.Version
	var offset int64
	if err == nil && unchanged && req.Offset > 0 && req.Offset < info.Size {
		offset, err = file.Seek(req.Offset, io.SeekStart)
	}
	if err != nil {
		_ = file.Close()
		return nil, f.classify(path, err)
	}
	return newObject(ctx, f.locate(path), file, info, offset), nil
}

func (f folder) Stat(_ context.Context, path string) (Info, error) {
	clean, err := cleanPath(f, path)
	if err != nil {
		return Info{}, err
	}
	info, err := describeFile(f.root.Stat(clean[1:]))
	if err != nil {
		return Info{}, f.classify(path, err)
	}
	return info, nil
}

var errNotRegular = errors.New("not a regular file")

func describeFile(stat fs.FileInfo, err error) (Info, error) {
	if err != nil {
		return Info{}, err
	}
	if !stat.Mode().IsRegular() {
		return Info{}, errNotRegular
	}
	version := fmt.Sprintf(`"%x-%x"`, stat.ModTime().UnixNano(), stat.Size())
	return Info{Size: stat.Size(), LastModified: stat.ModTime(), Version: version}, nil
}

// List leaves out what Open would refuse, and follows no link to a folder.
func (f folder) List(ctx context.Context, dir string) iter.Seq2[Entry, error] {
	return func(yield func(Entry, error) bool) {
		clean, err := cleanFolder(f, dir)
		if err != nil {
			yield(Entry{}, err)
			return
		}
		err = fs.WalkDir(f.root.FS(), filepath.Join(".", clean), func(name string, d fs.DirEntry, err error) error {
			if err != nil {
				return f.classify(name, err)
			}
			if d.IsDir() {
				return ctx.Err()
			}
			info, err := f.Stat(ctx, name)
			if err == nil && !yield(Entry{Path: "/" + name, Size: info.Size}, nil) {
				return fs.SkipAll
			}
			return nil
		})
		if err != nil {
			yield(Entry{}, err)
		}
	}
}

func (f folder) locate(path string) string { return filepath.Join(f.String(), path) }

func (f folder) classify(path string, err error) error {
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		err = e.Err
	}
	kind := Permanent
	_, fromSystem := errors.AsType[syscall.Errno](err)
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ENOTDIR), errors.Is(err, errNotRegular):
		kind = NotFound
	case fromSystem && !errors.Is(err, fs.ErrPermission) && !errors.Is(err, syscall.ELOOP) && !errors.Is(err, syscall.ENAMETOOLONG):
		kind = Temporary // A network mount may come back.
	}
	return &Error{Kind: kind, Location: f.locate(path), Err: err}
}
