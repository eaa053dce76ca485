package accesslog

import (
	"cmp"
	"slices"
	"strings"

	"cacheadvisor/internal/ingest/logline"
	"cacheadvisor/internal/shared/catalog"
)

// Trace holds every request that was counted, for a replay. Each takes 32 bytes.
type Trace struct {
	Files    []TracedFile
	Requests map[string][]TracedRequest // by PoP, each in order of time

	indexes map[string]int32 // of Files, by path
}

// TracedFile is a file that was asked for.
type TracedFile struct {
	Path      string
	Rendition catalog.RenditionKey
	// SizeBytes is the size in the catalogue or, failing that, the largest that the logs show.
	SizeBytes int64
	// Offset is where the file starts in its rendition, or -1 if that is not known.
	Offset int64
}

// TracedRequest is a request that delivered content to a viewer.
type TracedRequest struct {
	UnixMilli int64
	// Offset is the first byte sent. It is plays.UnknownOffset for a partial
	// answer whose range was not logged.
	Offset     int64
	Bytes      int64
	File       int32 // an index of Trace.Files
	StartsPlay bool
	// StartsRendition marks a viewer's first request for a rendition of any kind.
	StartsRendition bool
	Cache           logline.CacheStatus
}

func (t *Trace) add(req mapped) {
	if t.indexes == nil {
		t.indexes = map[string]int32{}
		t.Requests = map[string][]TracedRequest{}
	}
	index, found := t.indexes[req.path]
	if !found {
		index = int32(len(t.Files))
		p := strings.Clone(req.path)
		t.indexes[p] = index
		t.Files = append(t.Files, TracedFile{Path: p, Rendition: req.file.rendition.key, SizeBytes: req.file.size, Offset: req.file.offset})
	}
	if req.file.size == 0 {
		t.Files[index].SizeBytes = max(t.Files[index].SizeBytes, req.leastSize)
	}
	t.Requests[req.pop.id] = append(t.Requests[req.pop.id], TracedRequest{
		UnixMilli: req.at.UnixMilli(), Offset: req.offset, Bytes: req.bytes, File: index,
		StartsPlay: req.startsPlay, StartsRendition: req.startsRendition, Cache: req.cache,
	})
}

// finish puts each PoP's requests in order of time, since they may come from several logs.
func (t *Trace) finish() {
	t.indexes = nil
	for _, requests := range t.Requests {
		slices.SortStableFunc(requests, func(a, b TracedRequest) int { return cmp.Compare(a.UnixMilli, b.UnixMilli) })
	}
}
