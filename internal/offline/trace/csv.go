package trace

import (
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"time"

	"cacheadvisor/internal/ingest/table"
	"cacheadvisor/internal/ingest/value"
	"cacheadvisor/internal/shared/cachepolicy"
)

// These are the names that each column goes by, with ours first and then those of other
// tools. The name id comes last, because in a file that also has one of the others it
// only numbers the rows.
var (
	objectColumns = []string{"object_id", "obj_id", "object", "key", "path", "url", "id"}
	sizeColumns   = []string{"size_bytes", "size", "obj_size", "object_size", "bytes"}
	timeColumns   = []string{"time", "timestamp", "clock_time"}
)

const (
	titleColumn = "title_id"
	firstColumn = "first_byte"
	lastColumn  = "last_byte"

	// Numbers below this are seconds from the start of the trace, and not Unix times.
	leastUnixSeconds = 1e9
)

func csvSchema() table.Schema {
	numbers := slices.Concat(sizeColumns, timeColumns, []string{firstColumn, lastColumn})
	schema := table.Schema{Optional: append([]string{titleColumn}, numbers...), Numbers: numbers, Dates: timeColumns}
	for _, name := range objectColumns {
		schema.Required = append(schema.Required, []string{name})
	}
	return schema
}

// csvFile is a table, with the names that it uses for its columns. A name is empty if
// the column is missing.
type csvFile struct {
	*table.Reader
	object, size, time string
	ranged, titled     bool
}

func (r *reader) readCSV(path string, content io.Reader) error {
	t, err := table.Open(path, content, csvSchema(), r.Options)
	if err != nil {
		return err
	}
	defer t.Close()
	f := csvFile{Reader: t}
	for t.Next() {
		// The columns of JSON Lines are not known until the first row has been read.
		if f.object == "" {
			if err := f.findColumns(); err != nil {
				return fmt.Errorf("%s: %w", path, err)
			}
			r.info.Untimed = f.time == ""
		}
		if err := r.addRow(&f); err != nil {
			return err
		}
	}
	return t.Err()
}

func (f *csvFile) findColumns() error {
	unused := slices.Clone(f.Others())
	first := func(names []string) string {
		present := slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !f.Has(name) })
		if len(present) == 0 {
			return ""
		}
		unused = append(unused, present[1:]...)
		return present[0]
	}
	f.object = first(objectColumns)
	f.size = first(sizeColumns)
	f.time = first(timeColumns)
	f.ranged = f.Has(firstColumn) || f.Has(lastColumn)
	f.titled = f.Has(titleColumn)
	if f.Has(firstColumn) != f.Has(lastColumn) || !f.ranged && f.size == "" {
		return errors.New("a trace needs the column size_bytes, or both first_byte and last_byte")
	}
	if len(unused) > 0 {
		f.Note("these columns are not used: %s", strings.Join(unused, ", "))
	}
	return nil
}

func (r *reader) addRow(f *csvFile) error {
	f.Need(f.object)
	name := f.Text(f.object) // a path or a URL may be longer than an identifier
	r.info.Synthetic = r.info.Synthetic || strings.HasPrefix(name, SyntheticPrefix)
	key := cachepolicy.Key{Video: VideoOf(name)}
	if f.titled {
		if title := f.ID(titleColumn); title != "" {
			key = cachepolicy.Key{Video: VideoOf(title), Chunk: key.Video}
		}
	}
	at := time.Duration(r.count) * time.Second
	if f.time != "" {
		at = f.instant()
	}
	if !f.ranged {
		size := f.bytes(f.size)
		if f.Err() != nil {
			return f.Err()
		}
		return r.addObject(key, size, at, cachepolicy.Never)
	}
	first := f.bytes(firstColumn)
	last := f.bytes(lastColumn)
	if last < first {
		f.Fail(lastColumn, fmt.Errorf("%d is before first_byte, %d", last, first))
	}
	if f.Err() != nil {
		return f.Err()
	}
	return r.addRange(key, first, last-first+1, at)
}

func (f *csvFile) bytes(column string) int64 {
	if f.Empty(column) {
		f.Fail(column, errors.New("a number is needed"))
	}
	return f.Count(column, value.Size, maxObjectBytes)
}

// instant reads the row's time.
func (f *csvFile) instant() time.Duration {
	f.Need(f.time)
	if isNumber(f.Verbatim(f.time)) {
		if seconds := f.Float(f.time, 0, 1e19); seconds < leastUnixSeconds {
			return time.Duration(seconds * float64(time.Second))
		}
	}
	return time.Duration(f.Instant(f.time).UnixNano())
}

// isNumber reports whether text is a number, with either decimal mark.
func isNumber(text string) bool {
	reads := func(mark value.Mark) bool {
		_, err := value.Float(text, mark)
		return err == nil
	}
	return !strings.Contains(text, ":") && (reads(value.Point) || reads(value.Comma))
}
