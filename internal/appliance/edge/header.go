package edge

import (
	"context"
	"io"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/klauspost/compress/gzip"

	"cacheadvisor/internal/appliance/httpcache"
	"cacheadvisor/internal/appliance/store"
	"cacheadvisor/internal/shared/httpmsg"
	"cacheadvisor/internal/shared/origin"
)

// A manifest between these sizes is gzipped for a viewer who accepts that.
const (
	minGzipBytes = 1 << 10
	maxGzipBytes = 16 << 20
)

// add appends a value to a field of the response's header. The name must be canonical.
func (d *delivery) add(name, value string) {
	h := d.Header()
	if values := h[name]; values != nil {
		h[name] = append(values, value)
	} else {
		d.Set(name, value)
	}
}

// addAll adds stored fields to the response's header.
func (d *delivery) addAll(fields httpcache.Fields) {
	for name, value := range fields.All() {
		d.add(name, value)
	}
}

// first returns the first value of a field of the response's header. The name must be canonical.
func (d *delivery) first(name string) string {
	if values := d.Header()[name]; len(values) > 0 {
		return values[0]
	}
	return ""
}

// varyOn adds a request field to the response's Vary.
func (d *delivery) varyOn(name string) {
	if !d.variesOn(name) {
		d.add("Vary", name)
	}
}

func (d *delivery) variesOn(name string) bool {
	return httpmsg.HasMember(strings.Join(d.Header()["Vary"], ","), name)
}

// setHeader fills in the response's header: the origin's fields, and those that the
// appliance adds.
func (d *delivery) setHeader(now time.Time) {
	obj := &d.object
	req := &d.request
	d.addAll(obj.Fields)
	d.addAll(obj.cookies)
	d.Set("Cache-Status", obj.cacheStatus)
	if req.role != byViewer && req.query != "" {
		d.Set(sawQueryHeader, "1")
	}
	if !obj.Fetched.IsZero() {
		// A response that comes straight from the origin has no Age, but a hit has one even if it is 0.
		if age := int64(now.Sub(obj.Fetched).Seconds()); age > 0 || obj.flight == nil {
			d.Set("Age", strconv.FormatInt(max(age, 0), 10))
		}
	}
	if location := d.first("Location"); req.signature != "" && strings.HasPrefix(location, "/") {
		d.Set("Location", origin.Escape(req.signature)+location)
	}
	if obj.Status != http.StatusOK && obj.Status != http.StatusPartialContent {
		return
	}
	d.Set("Accept-Ranges", "bytes")
	d.setContentType()
	d.setValidators()
}

// setContentType goes by the file's extension if the origin does not know the type.
func (d *delivery) setContentType() {
	switch d.first("Content-Type") {
	case "", "application/octet-stream", "binary/octet-stream":
	default:
		return
	}
	if known := mediaTypes[extension(d.object.Path)]; known != "" {
		d.Set("Content-Type", known)
		return
	}
	d.Set("Content-Type", "application/octet-stream")
	d.Set("X-Content-Type-Options", "nosniff")
}

// setValidators replaces upstream's ETag with the catalogue's checksum where that is safe,
// and removes the validators of a manifest that may be live.
func (d *delivery) setValidators() {
	obj := &d.object
	req := &d.request
	if obj.Volatile && req.role == byViewer {
		// The manifest may change twice within a second, which its validators might not show.
		h := d.Header()
		delete(h, "Etag")
		delete(h, "Last-Modified")
		delete(h, "Expires")
		d.Set("Cache-Control", "no-store")
		return
	}
	// A whole response is cut short if its checksum turns out to be wrong. A range may have
	// been sent in full by then, so it keeps upstream's ETag until the file is verified.
	whole := !req.ranged || req.span == httpmsg.Range{Last: httpmsg.OpenEnd}
	verified := obj.Status == http.StatusOK && (whole || obj.isOnDisk())
	if obj.result == plannedHit || !verified {
		return
	}
	if etag := store.ETag(obj.Tag); etag != "" {
		d.Set("Etag", etag)
	}
}

// chooseEncoding returns the function that sends the body, if the viewer needs
// it in another encoding than the stored one. It changes the header to match.
func (d *delivery) chooseEncoding() (send func(context.Context) error) {
	obj := &d.object
	req := &d.request
	h := d.Header()
	if req.role != byViewer || obj.Status == http.StatusPartialContent {
		return nil
	}
	gzipped := origin.IsGzipped(h)
	compressible := obj.Status == http.StatusOK && obj.Size >= minGzipBytes && obj.Size <= maxGzipBytes &&
		h["Content-Encoding"] == nil && httpcache.IsManifestType(d.first("Content-Type"))
	if !gzipped && !compressible || httpmsg.HasMember(obj.Fields.Get("Cache-Control"), "no-transform") {
		return nil
	}
	d.varyOn("Accept-Encoding")
	switch accepts := httpcache.AcceptsGzip(req.header); {
	case gzipped && !accepts:
		delete(h, "Accept-Ranges")
		delete(h, "Content-Encoding")
		origin.WeakenETag(h)
		return d.sendGunzipped
	case compressible && accepts && req.header["Range"] == nil:
		delete(h, "Accept-Ranges")
		d.Set("Content-Encoding", "gzip")
		origin.WeakenETag(h)
		return d.sendGzipped
	default:
		return nil
	}
}

func (d *delivery) sendGunzipped(ctx context.Context) (err error) {
	d.sent, err = d.Stream(origin.Gunzip(http.Header{}, d.object.reader(ctx)))
	return err
}

var gzipWriters = sync.Pool{New: func() any {
	w, _ := gzip.NewWriterLevel(nil, gzip.BestSpeed) // The level is valid.
	return w
}}

func (d *delivery) sendGzipped(ctx context.Context) (err error) {
	compressor, _ := gzipWriters.Get().(*gzip.Writer)
	defer gzipWriters.Put(compressor)
	compressor.Reset(d.Response)
	d.sent, err = io.Copy(compressor, d.object.reader(ctx))
	if err != nil {
		return err
	}
	return compressor.Close()
}
