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
	starts        bool
}

func (r *replay) sliceBytes() int64 { return cmp.Or(r.ChunkSize, defaultSliceBytes) }

// layOutFiles makes the renditions' files their chunks, and returns where each of the log's files lies.
func (r *replay) layOutFiles(segments []catalog.Segment, log *accesslog.Trace) []loggedFile {
	ends := map[int32][]int64{}
	place := func(rendition int32, size int64) loggedFile {
		file := loggedFile{first: chunk{rendition, int32(len(ends[rendition]))}}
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
		}
		if !listed && file.first.rendition >= 0 {
			file = place(file.first.rendition, traced.SizeBytes)
		}
		files[i] = file
	}
	for rendition, chunkEnds := range ends {
		r.layout.setEnds(rendition, chunkEnds)
	}
	return files
}

// renditionOf returns the rendition that the planner would count a key's demand toward, or -1.
func (r *replay) renditionOf(key catalog.RenditionKey) int32 {
	if rendition, known := r.index[key.ID()]; known {
		return rendition
	}
	watched := catalog.Watched{TitleID: key.TitleID, EpisodeID: key.EpisodeID, BitrateKbps: key.BitrateKbps}
	if loads := r.planner.Split(nil, catalog.Demand{Watched: watched, Views: 1}); len(loads) > 0 {
		return loads[0].Rendition
	}
	return -1
}

// addLog takes a PoP's requests, and notes how the real cache did on the scored days.
func (s *site) addLog(requests []accesslog.TracedRequest, files []loggedFile) {
	firstScored, _ := s.bounds(s.firstScored)
	s.logged = make([]loggedRequest, len(requests))
	for i, traced := range requests {
		logged := loggedRequest{
			at: traced.UnixMilli / 1000, file: &files[traced.File],
			offset: max(traced.Offset, 0), bytes: traced.Bytes, starts: traced.StartsRendition,
		}
		s.logged[i] = logged
		s.rangesOfSlices = s.rangesOfSlices || logged.file.slices > 1 && traced.Offset != 0
		if traced.Cache != logline.CacheUnknown && logged.at >= firstScored {
			s.loggedHits.demand += float64(traced.Bytes)
		}
		if traced.Cache == logline.CacheHit && logged.at >= firstScored {
			s.loggedHits.hits += float64(traced.Bytes)
		}
	}
}

// expandLogged appends a request for each slice that a log line's bytes lie in.
func (s *site) expandLogged(requests []request, l loggedRequest) []request {
	if l.file.first.rendition < 0 {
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
		r := s.numbers.request(chunk{l.file.first.rendition, l.file.first.index + int32(slice)}, l.at)
		r.starts = l.starts && slice == first
		r.bytes = float64(to - from)
		requests = append(requests, r)
		from = to
	}
	return requests
}
