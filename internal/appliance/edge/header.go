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

	"cacheadvisor/internal/appliance/store"
	"cacheadvisor/internal/shared/httpcache"
	"cacheadvisor/internal/shared/origin"
)

// A manifest between these sizes is gzipped for a viewer who accepts that.
const minGzipBytes, maxGzipBytes = 1 << 10, 16 << 20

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
	return httpcache.Lists(strings.Join(d.Header()["Vary"], ","), name)
}

// describe writes the origin's header, and what the appliance adds to it.
func (d *delivery) describe(now time.Time) {
	o, q := &d.object, &d.request
	d.addAll(o.Fields)
	d.addAll(o.cookies)
	d.Set("Cache-Status", o.cacheStatus)
	if q.asked != byViewer && q.query != "" {
		d.Set(sawQueryHeader, "1")
	}
	if age := int64(now.Sub(o.Fetched).Seconds()); !o.Fetched.IsZero() && (age > 0 || o.flight == nil) {
		d.Set("Age", strconv.FormatInt(max(age, 0), 10))
	}
	if location := d.first("Location"); q.signature != "" && strings.HasPrefix(location, "/") {
		d.Set("Location", origin.Escape(q.signature)+location)
	}
	if o.Status != http.StatusOK && o.Status != http.StatusPartialContent {
		return
	}
	d.Set("Accept-Ranges", "bytes")
	d.describeType()
	d.describeVersion()
}

// describeType goes by the file's extension if the origin does not know the type.
func (d *delivery) describeType() {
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

func (d *delivery) describeVersion() {
	o, q := &d.object, &d.request
	if o.Volatile && q.asked == byViewer {
		// It may change twice within a second, which no validator would show.
		h := d.Header()
		delete(h, "Etag")
		delete(h, "Last-Modified")
		delete(h, "Expires")
		d.Set("Cache-Control", "no-store")
		return
	}
	// A whole response is cut short if its checksum is wrong. A part cannot be,
	// so until the file is verified it goes out under upstream's ETag.
	whole := !q.ranged || q.span == httpcache.Range{Last: httpcache.OpenEnd}
	vouched := o.Status == http.StatusOK && (whole || o.isOnDisk())
	if o.result == plannedHit || !vouched {
		return
	}
	if etag := store.ETag(o.Tag); etag != "" {
		d.Set("Etag", etag)
	}
}

// chooseEncoding returns the function that sends the body, if the viewer needs
// it in another encoding than the stored one. It changes the header to match.
func (d *delivery) chooseEncoding() (send func(context.Context) error) {
	o := &d.object
	q := &d.request
	h := d.Header()
	if q.asked != byViewer || o.Status == http.StatusPartialContent {
		return nil
	}
	gzipped := origin.IsGzipped(h)
	packable := o.Status == http.StatusOK && o.Size >= minGzipBytes && o.Size <= maxGzipBytes &&
		h["Content-Encoding"] == nil && httpcache.IsManifestType(d.first("Content-Type"))
	if !gzipped && !packable || httpcache.Lists(o.Fields.Get("Cache-Control"), "no-transform") {
		return nil
	}
	d.varyOn("Accept-Encoding")
	switch accepts := httpcache.AcceptsGzip(q.header); {
	case gzipped && !accepts:
		delete(h, "Accept-Ranges")
		delete(h, "Content-Encoding")
		origin.WeakenETag(h)
		return d.sendGunzipped
	case packable && accepts && q.header["Range"] == nil:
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
	packer, _ := gzipWriters.Get().(*gzip.Writer)
	defer gzipWriters.Put(packer)
	packer.Reset(d.Response)
	d.sent, err = io.Copy(packer, d.object.reader(ctx))
	if err != nil {
		return err
	}
	return packer.Close()
}
