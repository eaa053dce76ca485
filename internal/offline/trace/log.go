package trace

import (
	"fmt"
	"io"
	"path"
	"slices"
	"strings"
	"time"

	"cacheadvisor/internal/ingest/accesslog"
	"cacheadvisor/internal/ingest/logline"
	"cacheadvisor/internal/shared/cachepolicy"
)

// segmentTypes are the files that belong with the others in their folder.
var segmentTypes = []string{".ts", ".m4s", ".m4v", ".m4a", ".aac", ".cmfv", ".cmfa", ".vtt"}

// readLog reads an access log, in which each path is an object.
func (r *reader) readLog(name string, content io.Reader, format string) error {
	var ranges, rangesFromStart int
	options := accesslog.Options{Reading: r.Options, Lines: logline.Options{Format: format, Fields: r.LogFields}}
	stats, err := accesslog.Read(name, content, options, func(number int, line *logline.Request) error {
		key := keyOfPath(line.Path)
		at := time.Duration(line.At.UnixNano())
		if max(line.Bytes, line.Offset, line.FileSize) > maxObjectBytes {
			return fmt.Errorf("line %d: an object may be 10 TB at most", number)
		}
		if !line.Partial {
			return r.addObject(key, line.Bytes, at, cachepolicy.Never)
		}
		ranges++
		offset := max(line.Offset, 0)
		if offset == 0 {
			rangesFromStart++
		}
		if r.ChunkBytes == 0 {
			// The key is that of the whole file, which must differ from its first chunk's.
			key.Chunk++
		}
		return r.addRange(key, offset, line.Bytes, at)
	})
	if err != nil && strings.Contains(err.Error(), "--log-format") {
		return fmt.Errorf("%w (here that flag is --format, which also takes %s and %s)", err, oracleGeneral, csvFormat)
	}
	if err != nil || r.Note == nil {
		return err
	}
	if bad := stats.Unreadable; len(bad.Samples) > 0 {
		r.Note(fmt.Sprintf("%s: %d lines could not be read, such as %s", name, bad.Count, bad.Samples[0]))
	}
	if ranges > 0 && ranges == rangesFromStart {
		r.Note(fmt.Sprintf("%s: %d range requests are taken to start at byte 0, which overstates hits: log the Range header", name, ranges))
	}
	return nil
}

// keyOfPath makes a segment a chunk of the video in its folder. Any other file is a
// video of its own.
func keyOfPath(file string) cachepolicy.Key {
	if slices.Contains(segmentTypes, strings.ToLower(path.Ext(file))) {
		return cachepolicy.Key{Video: VideoOf(path.Dir(file)), Chunk: VideoOf(file)}
	}
	return cachepolicy.Key{Video: VideoOf(file)}
}
