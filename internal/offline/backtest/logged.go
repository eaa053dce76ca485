package backtest

import (
	"cmp"
	"slices"

	"cacheadvisor/internal/ingest/accesslog"
	"cacheadvisor/internal/ingest/logline"
	"cacheadvisor/internal/shared/catalog"
)

// defaultSliceBytes is the size of the slices in which a large file is replayed.
// It is above that of an ordinary segment, so those stay whole.
const defaultSliceBytes = 16 << 20

// loggedFile is where a file lies among the chunks of its rendition.
type loggedFile struct {
	first  chunk
	slices int32
}

// loggedRequest is a line of an access log.
type loggedRequest struct {
	at            int64
	file          *loggedFile
	offset, bytes int64
	startsPlay    bool // it is a viewer's first request for the rendition
}

func (r *replay) sliceBytes() int64 { return cmp.Or(r.ChunkSize, defaultSliceBytes) }

// layOutFiles cuts each rendition at the ends of its files, and of the slices of its
// large files. It returns the place of each of the log's files. A file that the
// catalogue does not list goes at the end of its rendition.
func (r *replay) layOutFiles(segments []catalog.Segment, log *accesslog.Trace) []loggedFile {
	ends := map[int32][]int64{}
	place := func(rendition int32, size int64) loggedFile {
		file := loggedFile{first: chunk{rendition: rendition, index: int32(len(ends[rendition]))}}
		var end int64
		if file.first.index > 0 {
			end = ends[rendition][file.first.index-1]
		}
		for left := max(size, 1); left > 0; left -= r.sliceBytes() {
			end += min(left, r.sliceBytes())
			ends[rendition] = append(ends[rendition], end)
			file.slices++
		}
		return file
	}

	byPath := make(map[string]loggedFile, len(segments))
	segments = slices.SortedStableFunc(slices.Values(segments), func(a, b catalog.Segment) int {
		return cmp.Or(cmp.Compare(a.Sequence, b.Sequence), cmp.Compare(a.Path, b.Path))
	})
	for _, segment := range segments {
		if rendition, known := r.index[segment.ID()]; known {
			byPath[segment.Path] = place(rendition, segment.SizeBytes)
		}
	}
	files := make([]loggedFile, len(log.Files))
	for i, traced := range log.Files {
		file, listed := byPath[traced.Path]
		if !listed {
			file.first.rendition = r.renditionOf(traced.Rendition)
			if file.first.rendition != noRendition {
				file = place(file.first.rendition, traced.SizeBytes)
			}
		}
		files[i] = file
	}
	for rendition, chunkEnds := range ends {
		r.layout.setEnds(rendition, chunkEnds)
	}
	return files
}

// renditionOf returns the rendition that the planner would count a key's demand toward,
// or noRendition.
func (r *replay) renditionOf(key catalog.RenditionKey) int32 {
	if rendition, known := r.index[key.ID()]; known {
		return rendition
	}
	watched := catalog.Watched{TitleID: key.TitleID, EpisodeID: key.EpisodeID, BitrateKbps: key.BitrateKbps}
	if loads := r.planner.Split(nil, catalog.Demand{Watched: watched, Views: 1}); len(loads) > 0 {
		return loads[0].Rendition
	}
	return noRendition
}

// addLog stores a PoP's log lines, and counts the real cache's hits on the scored days.
func (s *site) addLog(requests []accesslog.TracedRequest, files []loggedFile) {
	firstScored, _ := s.dayBounds(s.firstScored)
	s.logged = make([]loggedRequest, len(requests))
	for i, traced := range requests {
		logged := loggedRequest{
			at: traced.UnixMilli / 1000, file: &files[traced.File],
			offset: max(traced.Offset, 0), bytes: traced.Bytes, startsPlay: traced.StartsRendition,
		}
		s.logged[i] = logged
		if logged.file.slices > 1 && traced.Offset != 0 {
			s.rangesOfSlices = true
		}
		if traced.Cache != logline.CacheUnknown && logged.at >= firstScored {
			s.loggedHits.demand += float64(traced.Bytes)
		}
		if traced.Cache == logline.CacheHit && logged.at >= firstScored {
			s.loggedHits.hits += float64(traced.Bytes)
		}
	}
}

// appendLoggedRequests appends a request for each slice that a log line's bytes lie in.
func (s *site) appendLoggedRequests(requests []request, l loggedRequest) []request {
	if l.file.first.rendition == noRendition {
		return append(requests, request{at: l.at, chunk: l.file.first, bytes: float64(l.bytes), weight: 1})
	}
	lastSlice := int64(l.file.slices - 1)
	first := min(l.offset/s.sliceBytes(), lastSlice)
	last := min((l.offset+max(l.bytes, 1)-1)/s.sliceBytes(), lastSlice)
	from := l.offset
	for slice := first; slice <= last; slice++ {
		to := l.offset + l.bytes
		if slice < last {
			to = (slice + 1) * s.sliceBytes()
		}
		c := l.file.first
		c.index += int32(slice)
		r := s.numbers.request(c, l.at)
		r.startsPlay = l.startsPlay && slice == first
		r.bytes = float64(to - from)
		requests = append(requests, r)
		from = to
	}
	return requests
}
