// Package trace reads the files of cache requests that the simulator replays: tables
// (csv.go), access logs (log.go) and libCacheSim's binary format (oracle.go).
// Source.Read streams them, in memory that does not grow with their length.
package trace

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/cespare/xxhash/v2"

	"cacheadvisor/internal/ingest/table"
	"cacheadvisor/internal/shared/cachepolicy"
)

// The formats that are not access logs.
const (
	oracleGeneral = "oracle-general"
	csvFormat     = "csv"
)

const (
	// DefaultChunkBytes divides objects that are requested by byte range.
	DefaultChunkBytes = 2_000_000
	// SyntheticPrefix starts the name of every generated object, so that results
	// from generated traffic are labelled wherever the file goes.
	SyntheticPrefix = "synthetic-"

	stdin     = "-"
	batchSize = 8192
	// The limits keep sums from overflowing, and one request from taking hours.
	maxObjectBytes   = 1e13
	maxRequestChunks = 1 << 20
)

// Request is a request as a policy sees it, and the bytes that it asked for.
type Request struct {
	cachepolicy.Request
	Bytes int64
}

// VideoOf returns the Key.Video of a title, or of an object that has no title.
func VideoOf(name string) uint64 { return xxhash.Sum64String(name) }

// Source is a trace: files of one format, read one after another.
type Source struct {
	Paths []string
	// Format is "oracle-general", "csv" or a logline.Options.Format. If it is
	// empty, the first file's name decides.
	Format string
	// ChunkBytes divides every object into chunks. If it is zero, whole objects
	// stay whole and byte ranges use DefaultChunkBytes.
	ChunkBytes int64
	// LogFields maps a field of an access log to the log's own name for it.
	LogFields map[string]string
	table.Options
}

// Info is what reading found out about a trace.
type Info struct {
	Synthetic bool
	// Untimed is set if requests had no times, and were put a second apart.
	Untimed bool
}

func (s Source) format() string {
	name := strings.ToLower(filepath.Base(s.Paths[0]))
	has := func(part string) bool { return strings.Contains(name, part) }
	given := strings.ToLower(s.Format)
	switch {
	case given == "oraclegeneral", given == "" && (has("oraclegeneral") || has(".bin")):
		return oracleGeneral
	case given == "tsv", given == "" && (has(".csv") || has(".tsv") || has(".parquet")):
		return csvFormat
	case given == oracleGeneral || given == csvFormat:
		return given
	default:
		return s.Format
	}
}

// StatesNext reports whether the trace itself gives the field Next of each Request.
func (s Source) StatesNext() bool {
	return s.format() == oracleGeneral && s.ChunkBytes == 0 && len(s.Paths) == 1
}

// Rereadable reports whether Read may be called more than once.
func (s Source) Rereadable() bool {
	for _, path := range s.Paths {
		if path == stdin {
			return false
		}
		// A path that is missing or is a folder is left for Read to report.
		info, err := os.Stat(path)
		if err == nil && !info.Mode().IsRegular() && !info.IsDir() {
			return false
		}
	}
	return true
}

// Read passes the requests to take in batches, in order. A batch stays intact
// until the call after the one that delivered it returns, so it can be worked on
// while the next is read.
func (s Source) Read(ctx context.Context, take func([]Request) error) (Info, error) {
	s.Zone = cmp.Or(s.Zone, time.UTC) // Policies go by intervals, which are alike in every zone.
	r := &reader{Source: s, batch: make([]Request, 0, batchSize), spare: make([]Request, 0, batchSize)}
	r.take = func(batch []Request) error { return cmp.Or(ctx.Err(), take(batch)) }
	for _, path := range s.Paths {
		if err := r.readFile(path); err != nil {
			return r.info, err
		}
	}
	if r.count == 0 {
		return r.info, fmt.Errorf("%s: there are no requests", strings.Join(s.Paths, ", "))
	}
	return r.info, r.flush()
}

type reader struct {
	Source
	take         func([]Request) error
	batch, spare []Request
	info         Info
	count, bytes int64
}

func (r *reader) readFile(path string) error {
	content := os.Stdin
	if path != stdin {
		file, err := os.Open(path)
		if err != nil {
			return err
		}
		defer file.Close()
		content = file
	}
	switch format := r.format(); format {
	case oracleGeneral:
		if err := r.readOracle(content); err != nil {
			return fmt.Errorf("%s: %w", path, err)
		}
		return nil
	case csvFormat:
		return r.readCSV(path, content)
	default:
		return r.readLog(path, content, format)
	}
}

// addObject adds a request for the whole of an object.
func (r *reader) addObject(key cachepolicy.Key, size int64, at time.Duration, next int64) error {
	if r.ChunkBytes > 0 {
		return r.addRange(key, 0, size, at)
	}
	return r.add(key, 0, size, size, at, next)
}

// addRange adds a request for part of the object whose first chunk is key.
func (r *reader) addRange(key cachepolicy.Key, first, length int64, at time.Duration) error {
	size := cmp.Or(r.ChunkBytes, DefaultChunkBytes)
	chunk, more := cachepolicy.ChunkRange(first, first+max(length-1, 0), size)
	if more >= maxRequestChunks {
		return fmt.Errorf("request %d covers more than the limit of %d chunks: raise --chunk-size", r.count+1, maxRequestChunks)
	}
	key.Chunk += chunk
	return r.add(key, more, size, length, at, cachepolicy.Never)
}

// add appends a request to the batch. It sets the fields in place, because copying a
// whole request in slows a replay by a tenth.
func (r *reader) add(key cachepolicy.Key, more int, size, bytes int64, at time.Duration, next int64) error {
	r.count++
	r.bytes += size * int64(more+1)
	if r.bytes < 0 {
		return errors.New("the requests add up to more than the limit of 9 EB")
	}
	r.batch = r.batch[:len(r.batch)+1]
	q := &r.batch[len(r.batch)-1]
	q.Key = key
	q.More = more
	q.Size = size
	q.Bytes = bytes
	q.At = at
	q.Next = next
	if len(r.batch) == batchSize {
		return r.flush()
	}
	return nil
}

// flush hands the batch over, and goes on in the spare one.
func (r *reader) flush() error {
	full := r.batch
	r.batch = r.spare[:0]
	r.spare = full
	return r.take(full)
}
