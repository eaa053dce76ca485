package edge

import (
	"context"
	"errors"
	"math"
	"net/http"
	"time"

	"cacheadvisor/internal/appliance/edge/shelf"
	"cacheadvisor/internal/shared/httpcache"
)

const (
	// maxSmallFileBytes is the size up to which a catalogued file is fetched whole,
	// and so verified, even if only a part is wanted and it will not be kept.
	maxSmallFileBytes = 4 << 20
	// seekWait is how long a range waits for a fetch of the whole file to reach it.
	// It waits for as long as it takes if the fetch is within nearBytes, and not at all beyond farBytes.
	seekWait            = 500 * time.Millisecond
	nearBytes, farBytes = 1 << 20, 32 << 20
)

// missRange answers a miss for part of a file.
//
// The part comes out of a fetch of the whole file if one is under way or is
// worth starting, and will get there soon. Otherwise the range itself is asked
// of upstream. The choice is made before any header is sent, so a response's
// ETag and its bytes always come from the same upstream response, even if the
// file is being replaced or two origin servers give it different ETags.
func (e *Edge) missRange(ctx context.Context, j *job, client http.Header) (object, error) {
	if j.wantsEveryByte() || e.flights.Has(j.key()) || e.prefersWhole(j) {
		o, err := e.share(ctx, j)
		if err != nil || o.reachesSoon(ctx, j.span) {
			return o, err
		}
		o.close()
	}
	ranged := *j
	ranged.part = client.Get("Range")
	o, err := e.share(ctx, &ranged)
	if err != nil {
		return o, err
	}
	if o.Status == http.StatusPartialContent && !httpcache.RangeApplies(client, o.Fields.Header()) {
		// The client holds a part of another version, so it needs all of this one.
		o.close()
		return e.share(ctx, j)
	}
	o.reachesSoon(ctx, j.span) // Upstream may have ignored the range. There is no other way to the bytes then.
	return o, nil
}

func (j *job) wantsEveryByte() bool {
	if j.file == nil {
		return j.span == httpcache.Range{Last: httpcache.OpenEnd}
	}
	span, _ := j.span.Within(j.file.SizeBytes)
	return span.Length() == j.file.SizeBytes
}

// prefersWhole reports whether to fetch all of a file for a part of it. Outside
// the catalogue the size is unknown, so fetch.completeInBackground decides later.
func (e *Edge) prefersWhole(j *job) bool {
	if j.file == nil {
		return false
	}
	return j.file.SizeBytes <= maxSmallFileBytes || !e.route(j)[0].inPoP() && e.wouldKeep(&j.item)
}

// wouldKeep reports whether a file of known size would be kept if it were fetched whole.
func (e *Edge) wouldKeep(item *shelf.Item) bool {
	room := e.copies.room()
	defer room.release()
	return room.reserve(item.Size, true) && e.worthKeeping(item, false)
}

// completeInBackground fetches the whole of a file after a part has shown that it is worth keeping.
func (f *fetch) completeInBackground(part *head) {
	_, size, _ := httpcache.ParseContentRange(part.Fields.Get("Content-Range"))
	whole := *f.job
	whole.part = ""
	whole.item.Variant = part.Variant
	item := part.Item
	item.Status, item.Size = http.StatusOK, size
	storable := part.audience == httpcache.Anyone && item.WorthStoring(f.config.Now())
	if storable && size >= 0 && f.job.file == nil && !part.inPoP && f.wouldKeep(&item) {
		f.startUnattended(&whole)
	}
}

// reachesSoon waits a moment for the fetch of a whole file to get to a range,
// and reports whether the range is best served from that fetch.
func (o *object) reachesSoon(ctx context.Context, span httpcache.Range) bool {
	if o.Status != http.StatusOK {
		return true
	}
	if o.Size >= 0 {
		var satisfiable bool
		span, satisfiable = span.Within(o.Size)
		if !satisfiable {
			return true
		}
	}
	if o.stream != nil {
		return span.First >= 0 && span.First <= nearBytes
	}
	if span.First-o.flight.Available() > farBytes {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, seekWait)
	defer cancel()
	available, err := o.flight.Await(ctx, o.awaitedOffset(span))
	switch {
	case !errors.Is(err, context.DeadlineExceeded):
		return true
	case o.Size < 0:
		// Only the origin knows how to describe an open range of a segment that is still growing.
		return span == httpcache.Range{Last: httpcache.OpenEnd} || !o.joined
	default:
		return span.First-available <= nearBytes
	}
}

// awaitedOffset returns the byte that is worth a short wait before a range's header is sent.
func (o *object) awaitedOffset(span httpcache.Range) int64 {
	switch {
	case o.Size < 0:
		return span.Last
	case o.IsCatalogFile() && o.Size <= maxSmallFileBytes:
		return math.MaxInt64 // Once verified, the part goes out under the catalogue's ETag.
	default:
		return span.First
	}
}
