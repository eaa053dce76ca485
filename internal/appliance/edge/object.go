package edge

import (
	"context"
	"io"
	"net/http"
	"path"
	"strings"

	"cacheadvisor/internal/appliance/edge/flight"
	"cacheadvisor/internal/appliance/edge/shelf"
	"cacheadvisor/internal/appliance/store"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/httpcache"
)

// object is the answer to a request. Its body is a whole file, a file that a
// flight is still writing, or a stream that this request alone reads.
type object struct {
	shelf.Item
	result      result
	cacheStatus string
	cause       event.MissCause  // empty if the bytes were in the PoP
	cookies     httpcache.Fields // for this viewer alone

	file   flight.File
	stream io.Reader
	flight *flight.Flight[head]
	joined bool // another request started the flight

	location string // of a redirect to a shield, which has no body
}

// close may be called twice.
func (o *object) close() {
	if o.flight != nil {
		o.flight.Leave()
	} else if o.file != nil {
		_ = o.file.Close() // It was only read.
	}
	o.flight, o.file = nil, nil
}

// isOnDisk reports whether the whole body is in the file, and has passed any check.
func (o *object) isOnDisk() bool { return o.file != nil && (o.flight == nil || o.flight.Succeeded()) }

// reader returns the body, which may still be arriving.
func (o *object) reader(ctx context.Context) io.Reader {
	switch {
	case o.stream != nil:
		return o.stream
	case o.flight != nil:
		return o.flight.Reader(ctx)
	default:
		return io.NewSectionReader(o.file, 0, o.Size)
	}
}

// plannedObject describes a file in the store. The plan vouches for it, so it never expires.
func plannedObject(file *store.SharedFile) object {
	info := &file.Info
	return object{
		Item: shelf.Item{
			Path: info.Path, Size: info.SizeBytes, TitleID: info.TitleID, RenditionID: info.RenditionID,
			Rendition: info.Rendition, Offset: info.Offset,
			Tag: info.Tag, Reencode: anyReencode, Response: httpcache.Response{Status: http.StatusOK, Fields: info.Fields},
		},
		file: file, result: plannedHit,
	}
}

// mediaTypes is fixed here because the system's table differs between hosts,
// and often takes .ts for a Qt translation.
var mediaTypes = map[string]string{
	".m3u8": "application/vnd.apple.mpegurl",
	".m3u":  "audio/mpegurl",
	".mpd":  "application/dash+xml",
	".ts":   "video/mp2t",
	".m2ts": "video/mp2t",
	".m4s":  "video/iso.segment",
	".mp4":  "video/mp4",
	".m4v":  "video/mp4",
	".cmfv": "video/mp4",
	".mov":  "video/quicktime",
	".webm": "video/webm",
	".mkv":  "video/matroska",
	".m4a":  "audio/mp4",
	".cmfa": "audio/mp4",
	".aac":  "audio/aac",
	".ac3":  "audio/ac3",
	".ec3":  "audio/eac3",
	".mp3":  "audio/mpeg",
	".weba": "audio/webm",
	".cmft": "application/mp4",
	".vtt":  "text/vtt; charset=utf-8",
	".srt":  "application/x-subrip",
	".ttml": "application/ttml+xml",
	".jpg":  "image/jpeg",
	".jpeg": "image/jpeg",
	".png":  "image/png",
	".webp": "image/webp",
	".json": "application/json",
	".txt":  "text/plain; charset=utf-8",
}

func extension(file string) string { return strings.ToLower(path.Ext(file)) }

func isManifest(file string) bool {
	ext := extension(file)
	return ext == ".m3u8" || ext == ".m3u" || ext == ".mpd"
}
