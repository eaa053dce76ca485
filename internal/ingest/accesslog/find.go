package accesslog

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"cacheadvisor/internal/ingest/unpack"
	"cacheadvisor/internal/shared/origin"
)

// notALog matches the names of what lies beside access logs in a folder.
var notALog = regexp.MustCompile(`(?i)^(\.|_success$|readme|licen[cs]e)|(^|[-_.])error[-_.]?log|\.(pid|lock)$`)

// Log is one access log, in a file, in a pipe or in S3.
type Log struct {
	Path string // as the user would write it
	PoP  string // the one that its argument names, if any
	// Version is set for an object in S3. It changes when the object does.
	Version string

	open   func(context.Context) (io.ReadCloser, error)
	isPipe bool      // it can be read only once
	start  time.Time // of the first request, if that was cheap to find
}

// Name is for messages.
func (l *Log) Name() string {
	if l.Path == "-" {
		return "standard input"
	}
	return l.Path
}

// SplitPoP takes apart an argument such as ams=logs/ams. An argument that names
// a file as it stands, such as day=2026-03-04, has no PoP.
func SplitPoP(arg string) (pop, location string) {
	pop, location, found := strings.Cut(arg, "=")
	_, statErr := os.Stat(arg)
	if statErr == nil || !found || pop == "" || strings.Contains(pop, "/") {
		return "", arg
	}
	return pop, location
}

// Find lists the logs that the arguments name. Each is a file, a folder, an s3://
// prefix or "-" for stdin, and may have "POP=" in front. Files come in the order
// of their first requests, so that a play which spans a rotation counts once.
func Find(ctx context.Context, args []string, stdin io.Reader, o Options) ([]*Log, error) {
	var all []*Log
	for _, arg := range args {
		pop, location := SplitPoP(arg)
		var logs []*Log
		var err error
		switch {
		case location == "-":
			open := func(context.Context) (io.ReadCloser, error) { return io.NopCloser(stdin), nil }
			logs = []*Log{{Path: "-", isPipe: true, open: open}}
		case strings.HasPrefix(location, "s3://"):
			logs, err = findInBucket(ctx, location, o.Origin)
		default:
			logs, err = findOnDisk(location)
		}
		if err != nil {
			return nil, err
		}
		if len(logs) == 0 {
			o.Reading.Notef("%s holds no access log", location)
		}
		for _, log := range logs {
			log.PoP = pop
		}
		all = append(all, logs...)
	}
	if len(all) > 1 {
		for _, log := range all {
			log.findStart(ctx, o)
		}
		slices.SortStableFunc(all, func(a, b *Log) int { return a.start.Compare(b.start) })
	}
	return all, nil
}

// findStart reads the time of a file's first request. It does not fetch objects in S3:
// those stay in the order of their keys, which CDNs begin with the time.
func (l *Log) findStart(ctx context.Context, o Options) {
	if l.isPipe || l.Version != "" {
		return
	}
	errFound := errors.New("found")
	// Any other error is met again, and reported, when the log is counted.
	_ = l.scan(ctx, o, &Stats{}, func(first *line) error {
		l.start = first.At
		return errFound
	})
}

func (l *Log) scan(ctx context.Context, o Options, stats *Stats, visit func(*line) error) error {
	r, err := l.open(ctx)
	if err != nil {
		return err
	}
	defer r.Close()
	return scan(r, o, stats, visit)
}

func findOnDisk(root string) ([]*Log, error) {
	info, err := os.Stat(root)
	if err != nil {
		return nil, err
	}
	if !info.IsDir() {
		return []*Log{fileLog(root, info)}, nil
	}
	var logs []*Log
	err = fs.WalkDir(os.DirFS(root), ".", func(relative string, entry fs.DirEntry, err error) error {
		skip := relative != "." && notALog.MatchString(path.Base(relative))
		switch {
		case err != nil:
			return fmt.Errorf("%s: %w", root, err)
		case skip && entry.IsDir():
			return fs.SkipDir
		case skip || entry.IsDir():
			return nil
		}
		name := filepath.Join(root, relative)
		info, err := os.Stat(name)
		if err == nil {
			logs = append(logs, fileLog(name, info))
		}
		return err
	})
	return logs, err
}

// fileLog reads a file only as far as it went when it was found. Inferring titles
// takes a pass of its own, and both passes must see the same lines.
func fileLog(name string, found fs.FileInfo) *Log {
	isPipe := !found.Mode().IsRegular()
	return &Log{Path: name, isPipe: isPipe, open: func(context.Context) (io.ReadCloser, error) {
		file, err := os.Open(name)
		if err != nil || isPipe {
			return file, err
		}
		opened, err := file.Stat()
		if err == nil && !os.SameFile(found, opened) {
			err = errors.New("the file was rotated during the import: run it again")
		}
		if err != nil {
			return nil, errors.Join(err, file.Close())
		}
		return section{SectionReader: io.NewSectionReader(file, 0, found.Size()), Closer: file}, nil
	}}
}

type section struct {
	*io.SectionReader
	io.Closer
}

// spool copies a pipe to a temporary file, so that it can be read twice.
func (l *Log) spool(ctx context.Context) error {
	pipe, err := l.open(ctx)
	if err != nil {
		return err
	}
	defer pipe.Close()
	file, size, err := unpack.Spool(pipe)
	if err != nil {
		return err
	}
	l.isPipe = false
	l.open = func(context.Context) (io.ReadCloser, error) {
		return section{SectionReader: io.NewSectionReader(file, 0, size), Closer: io.NopCloser(nil)}, nil
	}
	return nil
}

// findInBucket lists the objects whose keys start with a prefix.
func findInBucket(ctx context.Context, location string, cfg origin.Config) ([]*Log, error) {
	bucketName, prefix, _ := strings.Cut(strings.TrimPrefix(location, "s3://"), "/")
	bucket, err := origin.NewBucket(bucketName, cfg)
	if err != nil {
		return nil, err
	}
	var logs []*Log
	for object, err := range bucket.Objects(ctx, prefix) {
		if err != nil {
			return nil, err
		}
		if object.Size == 0 || notALog.MatchString(path.Base(object.Key)) {
			continue
		}
		logs = append(logs, &Log{
			Path:    "s3://" + bucketName + "/" + object.Key,
			Version: fmt.Sprint(object.ETag, " ", object.Size),
			open:    func(ctx context.Context) (io.ReadCloser, error) { return bucket.ReadObject(ctx, object.Key) },
		})
	}
	return logs, nil
}
