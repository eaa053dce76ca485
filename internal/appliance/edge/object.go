package edge

import (
	"context"
	"io"
	"net/http"
	"path"
	"strings"

	"cacheadvisor/internal/appliance/edge/copystore"
	"cacheadvisor/internal/appliance/edge/flight"
	"cacheadvisor/internal/appliance/httpcache"
	"cacheadvisor/internal/appliance/store"
	"cacheadvisor/internal/shared/event"
)

// object is the answer to a request. Its body is a whole file, a file that a
// flight is still writing, or a stream that this request alone reads.
type object struct {
	copystore.Item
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

// close releases the object's body. It may be called twice.
func (obj *object) close() {
	if obj.flight != nil {
		obj.flight.Leave()
	} else if obj.file != nil {
		_ = obj.file.Close() // It was only read.
	}
	obj.flight = nil
	obj.file = nil
}

// isOnDisk reports whether the whole body is in the file, and has passed any check.
func (obj *object) isOnDisk() bool {
	return obj.file != nil && (obj.flight == nil || obj.flight.Succeeded())
}

// reader returns the body, which may still be arriving.
func (obj *object) reader(ctx context.Context) io.Reader {
	switch {
	case obj.stream != nil:
		return obj.stream
	case obj.flight != nil:
		return obj.flight.Reader(ctx)
	default:
		return io.NewSectionReader(obj.file, 0, obj.Size)
	}
}

// plannedObject describes a file in the store. It never expires, because the plan decides
// when it is replaced.
func plannedObject(file *store.SharedFile) object {
	info := &file.Info
	return object{
		Item: copystore.Item{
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
