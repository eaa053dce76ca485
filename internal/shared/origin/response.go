package origin

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"cacheadvisor/internal/shared/httpmsg"
)

// getFunc sends one GET with extra headers, and returns a successful response.
type getFunc func(extra http.Header) (http.Header, io.ReadCloser, error)

// openRemote is Open for HTTP and S3. It checks the answer to a range request itself,
// because not every server honours If-Range. If the answer does not continue the caller's
// bytes, it asks for the whole file.
func openRemote(ctx context.Context, location string, req Request, get getFunc) (*Object, error) {
	if req.Offset > 0 {
		extra := http.Header{"Range": {fmt.Sprintf("bytes=%d-", req.Offset)}}
		if req.Version != "" {
			extra.Set("If-Range", req.Version)
		}
		object, err := getObject(ctx, location, req.Size, get, extra)
		switch {
		case err == nil && object.continues(req):
			return object, nil
		case err == nil:
			_ = object.Close()
		case !hasStatus(err, http.StatusRequestedRangeNotSatisfiable, http.StatusPreconditionFailed):
			return nil, err
		}
	}
	object, err := getObject(ctx, location, req.Size, get, nil)
	if err == nil && object.Offset != 0 {
		_ = object.Close()
		return nil, &Error{Kind: Permanent, Location: location, Err: errors.New("got a part of the file after asking for all of it")}
	}
	return object, err
}

// continues reports whether the object is the rest of the file, or all of it.
func (o *Object) continues(req Request) bool {
	return o.Offset == 0 || o.Offset == req.Offset && (req.Version == "" || req.Version == o.Version)
}

func hasStatus(err error, statuses ...int) bool {
	e, ok := errors.AsType[*Error](err)
	return ok && slices.Contains(statuses, e.Status)
}

// getObject sends one GET, and unpacks a gzipped body unless the catalogue lists the file
// with its gzipped size.
func getObject(ctx context.Context, location string, listedSize int64, get getFunc, extra http.Header) (*Object, error) {
	header, body, err := get(extra)
	if err != nil {
		return nil, err
	}
	info, offset, err := describe(header)
	if err != nil {
		_ = body.Close()
		return nil, &Error{Kind: Permanent, Location: location, Err: err}
	}
	if IsGzipped(header) && info.Size != listedSize {
		if header["Content-Range"] != nil {
			// A part of a gzipped file cannot be unpacked.
			_ = body.Close()
			return nil, StatusError(location, http.StatusRequestedRangeNotSatisfiable, nil)
		}
		body = readCloser{Reader: Gunzip(header, body), Closer: body}
		info.Size = -1
	}
	return newObject(ctx, location, body, info, offset), nil
}

// describe reads a response's headers: the file, and where in it the body starts.
func describe(h http.Header) (info Info, offset int64, err error) {
	if coding := h.Get("Content-Encoding"); coding != "" && !strings.EqualFold(coding, "identity") && !IsGzipped(h) {
		return Info{}, 0, fmt.Errorf("the file comes with Content-Encoding %q, which was not asked for: store it plain or gzipped", coding)
	}
	info = Info{Size: -1, Header: h}
	info.LastModified, _ = http.ParseTime(h.Get("Last-Modified"))
	// A weak ETag does not promise equal bytes, and If-Range refuses it.
	info.Version = h.Get("ETag")
	if info.Version == "" || strings.HasPrefix(info.Version, "W/") {
		info.Version = h.Get("Last-Modified")
	}
	if contentRange := h.Get("Content-Range"); contentRange != "" {
		span, size, valid := httpmsg.ParseContentRange(contentRange)
		if !valid {
			return Info{}, 0, fmt.Errorf("malformed Content-Range %q", contentRange)
		}
		info.Size = size
		return info, span.First, nil
	}
	if length, err := strconv.ParseUint(h.Get("Content-Length"), 10, 63); err == nil {
		info.Size = int64(length)
	}
	return info, 0, nil
}

func newObject(ctx context.Context, location string, body io.ReadCloser, info Info, offset int64) *Object {
	checked := &checkedBody{ReadCloser: body, ctx: ctx, location: location, position: offset, size: info.Size}
	return &Object{ReadCloser: checked, Info: info, Offset: offset}
}

// checkedBody classifies read errors, and refuses an early end.
type checkedBody struct {
	io.ReadCloser
	ctx            context.Context
	location       string
	position, size int64
}

func (b *checkedBody) Read(p []byte) (int, error) {
	if err := b.ctx.Err(); err != nil {
		return 0, err
	}
	n, err := b.ReadCloser.Read(p)
	b.position += int64(n)
	if errors.Is(err, io.EOF) && b.position < b.size {
		err = io.ErrUnexpectedEOF
	}
	if err != nil && !errors.Is(err, io.EOF) {
		err = transportError(b.ctx, b.location, fmt.Errorf("after %d bytes: %w", b.position, err))
	}
	return n, err
}
