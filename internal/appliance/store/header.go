package store

import (
	"bytes"
	"cmp"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"time"
	"unique"

	"cacheadvisor/internal/appliance/httpcache"
)

// Describe keeps the header of the response that the file comes from, to be served with it.
func (w *Writer) Describe(header http.Header) {
	e := w.entry
	header = httpcache.FileFields(header)
	if e.digest.length > 0 {
		header.Del("Etag") // The checksum takes its place.
	}
	e.modified = 0
	if modified, err := http.ParseTime(header.Get("Last-Modified")); err == nil {
		e.modified = modified.Unix()
	}
	header.Del("Last-Modified")
	if fields := httpcache.FieldsOf(header); len(fields) <= httpcache.MaxFieldBytes {
		e.fields = unique.Make(fields)
	}
}

func (e *entry) header() httpcache.Fields {
	if e.fields == (unique.Handle[httpcache.Fields]{}) {
		return ""
	}
	return e.fields.Value()
}

// servedFields returns the origin's header, with validators of the store's own where that had none.
func (e *entry) servedFields(tag string) httpcache.Fields {
	fields := e.header()
	if fields.Get("Etag") == "" {
		filled := `"` + strconv.FormatInt(time.Unix(e.stored, 0).UnixNano(), 36) + `"`
		fields += httpcache.Fields("Etag: " + cmp.Or(ETag(tag), filled) + "\n")
	}
	modified := time.Unix(cmp.Or(e.modified, e.stored), 0)
	return fields + httpcache.Fields("Last-Modified: "+modified.UTC().Format(http.TimeFormat)+"\n")
}

// ETag gives a file the same ETag on every appliance, from its catalog.File.Tag.
// It is empty for a file that the catalogue has no checksum of.
func ETag(tag string) string {
	kind, sum, _ := strings.Cut(tag, ":")
	if kind == "size" || sum == "" {
		return ""
	}
	return `"` + sum + `"`
}

// fileRecords returns the records of a file. The header has one of its own,
// which a release that does not know it skips.
func fileRecords(e *entry) [][]byte {
	if e.modified == 0 && e.header() == "" {
		return [][]byte{fileRecord(e)}
	}
	return [][]byte{fileRecord(e), fmt.Appendf(nil, "header %d %q %s", e.modified, e.header(), e.path)}
}

func (r *replayer) replayHeader(rest []byte) error {
	word, rest := cutWord(rest)
	modified, err := strconv.ParseInt(string(word), 10, 64)
	if err != nil {
		return err
	}
	// A quoted text ends at its closing quote, so one that starts with the last is the same.
	if r.lastQuoted == nil || !bytes.HasPrefix(rest, r.lastQuoted) {
		quoted, err := strconv.QuotedPrefix(string(rest))
		if err != nil {
			return errBadRecord
		}
		fields, _ := strconv.Unquote(quoted) // QuotedPrefix has checked it.
		r.lastQuoted = []byte(quoted)
		r.lastFields = unique.Make(httpcache.Fields(fields))
	}
	path, found := bytes.CutPrefix(rest[len(r.lastQuoted):], []byte(" "))
	if !found {
		return errBadRecord
	}
	e := r.lastFile
	if e == nil || e.removed || e.path != string(path) {
		e = r.byPath[string(path)]
	}
	if e != nil {
		e.modified = modified
		e.fields = r.lastFields
	}
	return nil
}
