package edge

import (
	"context"
	"errors"
	"math"
	"net/http"
	"time"

	"cacheadvisor/internal/appliance/edge/copystore"
	"cacheadvisor/internal/appliance/httpcache"
	"cacheadvisor/internal/shared/httpmsg"
)

const (
	// maxSmallFileBytes is the size up to which a catalogued file is fetched whole,
	// and so verified, even if only a part is wanted and it will not be kept.
	maxSmallFileBytes = 4 << 20
	// seekWait is how long a range waits for a fetch of the whole file to reach it.
	seekWait = 500 * time.Millisecond
	// A range that the fetch is within nearBytes of waits for as long as it takes.
	nearBytes = 1 << 20
	// A range that is more than farBytes ahead of the fetch does not wait at all.
	farBytes = 32 << 20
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
		obj, err := e.share(ctx, j)
		if err != nil || obj.reachesSoon(ctx, j.span) {
			return obj, err
		}
		obj.close()
	}
	ranged := *j
	ranged.part = client.Get("Range")
	obj, err := e.share(ctx, &ranged)
	if err != nil {
		return obj, err
	}
	if obj.Status == http.StatusPartialContent && !httpmsg.RangeApplies(client, obj.Fields.Header()) {
		// The client holds a part of another version, so it needs all of this one.
		obj.close()
		return e.share(ctx, j)
	}
	// Upstream may have ignored the range and sent the whole file. The short wait still helps
	// then, but its result does not matter, because there is no other way to get the bytes.
	obj.reachesSoon(ctx, j.span)
	return obj, nil
}

// wantsEveryByte reports whether the job's range covers the whole file.
func (j *job) wantsEveryByte() bool {
	if j.file == nil {
		return j.span == httpmsg.Range{Last: httpmsg.OpenEnd}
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
	if j.file.SizeBytes <= maxSmallFileBytes {
		return true
	}
	siblingHasIt := e.route(j)[0].inPoP()
	return !siblingHasIt && e.wouldKeep(&j.item)
}

// wouldKeep reports whether a file of known size would be kept if it were fetched whole.
func (e *Edge) wouldKeep(item *copystore.Item) bool {
	space := e.copies.newReservation()
	defer space.release()
	return space.reserve(item.Size, true) && e.worthKeeping(item, false)
}

// completeInBackground fetches the whole of a file after a part has shown that it is worth keeping.
func (f *fetch) completeInBackground(part *head) {
	_, size, _ := httpmsg.ParseContentRange(part.Fields.Get("Content-Range"))
	whole := *f.job
	whole.part = ""
	whole.item.Variant = part.Variant
	item := part.Item
	item.Status = http.StatusOK
	item.Size = size
	storable := part.audience == httpcache.Anyone && item.WorthStoring(f.config.Now())
	if storable && size >= 0 && f.job.file == nil && !part.inPoP && f.wouldKeep(&item) {
		f.startInBackground(&whole)
	}
}

// reachesSoon waits a moment for the fetch of a whole file to get to a range,
// and reports whether the range is best served from that fetch.
func (obj *object) reachesSoon(ctx context.Context, span httpmsg.Range) bool {
	if obj.Status != http.StatusOK {
		return true
	}
	if obj.Size >= 0 {
		var satisfiable bool
		span, satisfiable = span.Within(obj.Size)
		if !satisfiable {
			return true
		}
	}
	if obj.stream != nil {
		return span.First >= 0 && span.First <= nearBytes
	}
	if span.First-obj.flight.Available() > farBytes {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, seekWait)
	defer cancel()
	available, err := obj.flight.Await(ctx, obj.awaitedOffset(span))
	switch {
	case !errors.Is(err, context.DeadlineExceeded):
		return true
	case obj.Size < 0:
		// Only the origin knows how to describe an open range of a segment that is still growing.
		return span == httpmsg.Range{Last: httpmsg.OpenEnd} || !obj.joined
	default:
		return span.First-available <= nearBytes
	}
}

// awaitedOffset returns the byte that is worth a short wait before a range's header is sent.
func (obj *object) awaitedOffset(span httpmsg.Range) int64 {
	switch {
	case obj.Size < 0:
		return span.Last
	case obj.IsCatalogFile() && obj.Size <= maxSmallFileBytes:
		return math.MaxInt64 // Once verified, the part goes out under the catalogue's ETag.
	default:
		return span.First
	}
}
