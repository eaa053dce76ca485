package store

import (
	"bytes"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"

	"cacheadvisor/internal/shared/catalog"
)

// typicalRecordBytes sizes the index before it is read.
const typicalRecordBytes = 160

var errBadRecord = errors.New("bad record")

func expectedFiles(indexPath string) int {
	info, err := os.Stat(indexPath)
	if err != nil {
		return 0
	}
	return int(info.Size() / typicalRecordBytes)
}

func jsonRecord(kind string, value any) []byte {
	text, _ := json.Marshal(value) // Renditions and purges hold nothing that can fail.
	return append([]byte(kind+" "), text...)
}

func renditionRecord(r catalog.Rendition) []byte { return jsonRecord("rendition", r) }

func fileRecord(e *entry) []byte {
	sum := "-"
	if e.digest.length > 0 {
		sum = hex.EncodeToString(e.digest.bytes())
	}
	return fmt.Appendf(nil, "file %d %d %d %d %d %s %s", e.rendition.ID, e.size, e.crc, e.stored, e.changed, sum, e.path)
}

func removeRecord(e *entry) []byte { return []byte("remove " + e.path) }

func dropRecord(id catalog.RenditionID) []byte { return fmt.Appendf(nil, "drop %d", id) }

func cutWord(text []byte) (word, rest []byte) {
	word, rest, _ = bytes.Cut(text, []byte{' '})
	return word, rest
}

// replay applies one record of the journal.
func (x *index) replay(record []byte) error {
	kind, rest := cutWord(record)
	switch string(kind) {
	case "file":
		return x.replayFile(rest)
	case "header":
		return x.replayHeader(rest)
	case "remove":
		x.remove(x.byPath[string(rest)])
	case "rendition":
		var summary catalog.Rendition
		if err := json.Unmarshal(rest, &summary); err != nil {
			return err
		}
		x.declare(summary)
	case "drop":
		var id catalog.RenditionID
		if err := id.UnmarshalText(rest); err != nil {
			return err
		}
		if r := x.renditions[id]; r != nil {
			x.drop(r)
		}
	default:
		return errBadRecord
	}
	return nil
}

func (x *index) replayFile(rest []byte) (err error) {
	var id, crc int64
	var word []byte
	e := &entry{}
	for _, number := range [...]*int64{&id, &e.size, &crc, &e.stored, &e.changed} {
		word, rest = cutWord(rest)
		*number, err = strconv.ParseInt(string(word), 10, 64)
		if err != nil {
			return err
		}
	}
	word, rest = cutWord(rest)
	if string(word) != "-" {
		e.digest, err = parseDigest(word)
	}
	e.path = string(rest)
	e.crc = uint32(crc)
	e.rendition = x.renditions[catalog.RenditionID(id)]
	if err != nil || e.rendition == nil {
		return errBadRecord
	}
	e.summary = e.rendition.summary
	e.offset = e.rendition.Bytes
	x.add(e)
	return nil
}

// records yields the shortest journal that gives this index.
func (x *index) records(yield func([]byte) bool) {
	for _, id := range slices.Sorted(maps.Keys(x.renditions)) {
		r := x.renditions[id]
		if !yield(renditionRecord(r.Rendition)) {
			return
		}
		for _, e := range r.entries {
			if e.removed {
				continue
			}
			for _, record := range fileRecords(e) {
				if !yield(record) {
					return
				}
			}
		}
	}
}
