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
	"unique"

	"cacheadvisor/internal/appliance/httpcache"
	"cacheadvisor/internal/shared/catalog"
)

var errBadRecord = errors.New("bad record")

// expectedFiles estimates from the start of a journal how many files it lists, so that the
// index need not grow while it is read.
func expectedFiles(indexPath string) int {
	file, err := os.Open(indexPath)
	if err != nil {
		return 0
	}
	defer file.Close()
	info, err := file.Stat()
	sample := make([]byte, ioBufferBytes)
	sampled, _ := file.Read(sample)
	if err != nil || sampled == 0 {
		return 0
	}
	filesInSample := bytes.Count(sample[:sampled], []byte(" file "))
	return int(info.Size() * int64(filesInSample) / int64(sampled))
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

// replayer builds an index from its journal. A header's record follows its file's, and is
// usually the same as the one before, so remembering both saves most of the work on it.
type replayer struct {
	*index
	lastFile   *entry
	lastQuoted []byte
	lastFields unique.Handle[httpcache.Fields]
}

// replay applies one record of the journal.
func (r *replayer) replay(record []byte) error {
	kind, rest := cutWord(record)
	switch string(kind) {
	case "file":
		return r.replayFile(rest)
	case "header":
		return r.replayHeader(rest)
	case "remove":
		r.remove(r.byPath[string(rest)])
	case "rendition":
		var summary catalog.Rendition
		if err := json.Unmarshal(rest, &summary); err != nil {
			return err
		}
		r.declare(summary)
	case "drop":
		var id catalog.RenditionID
		if err := id.UnmarshalText(rest); err != nil {
			return err
		}
		if dropped := r.renditions[id]; dropped != nil {
			r.drop(dropped)
		}
	default:
		return errBadRecord
	}
	return nil
}

func (r *replayer) replayFile(rest []byte) (err error) {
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
	e.rendition = r.renditions[catalog.RenditionID(id)]
	if err != nil || e.rendition == nil {
		return errBadRecord
	}
	e.summary = e.rendition.summary
	e.offset = e.rendition.Bytes
	r.add(e)
	r.lastFile = e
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
