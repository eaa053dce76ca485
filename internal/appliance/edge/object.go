package edge

import (
	"context"
	"errors"
	"io"
	"math"
	"os"
	"path"
	"strconv"
	"strings"

	"cacheadvisor/internal/appliance/edge/flight"
	"cacheadvisor/internal/appliance/edge/shelf"
	"cacheadvisor/internal/appliance/store"
	"cacheadvisor/internal/shared/event"
)

// object is the answer to a request. Its body is a whole file, a file that a
// flight is still writing, a relay from upstream, or text.
type object struct {
	shelf.Item
	result      result
	cacheStatus string
	cause       event.MissCause // empty if the bytes were in the PoP

	file   *os.File
	flight *flight.Flight[head]
	relay  *source // where to get what the flight does not have
	text   []byte

	location string // of a redirect, which has no body
}

func (o *object) close() {
	if o.flight != nil {
		o.flight.Leave()
	} else if o.file != nil {
		_ = o.file.Close() // It was only read.
	}
}

// complete waits for the whole of a file that is arriving.
func (o *object) complete(ctx context.Context) (body *io.SectionReader, err error) {
	if o.file == nil {
		return nil, errors.New("there is no room for " + o.Path)
	}
	if o.flight != nil {
		if o.Size, err = o.flight.Await(ctx, math.MaxInt64); err != nil {
			return nil, err
		}
	}
	return io.NewSectionReader(o.file, 0, o.Size), nil
}

func plannedItem(info store.Info) shelf.Item {
	item := shelf.Item{
		Path: info.Path, Size: info.SizeBytes, TitleID: info.TitleID, RenditionID: info.RenditionID,
		Tag: info.Tag, ETag: checksumETag(info.Tag), Modified: info.ModTime,
		Reencode: anyReencode,
	}
	if item.ETag == "" {
		item.ETag = `"` + strconv.FormatInt(info.ModTime.UnixNano(), 36) + `"`
	}
	return item
}

// checksumETag gives a file the same ETag on every appliance. It is empty for
// a file that the catalogue has no checksum of.
func checksumETag(tag string) string {
	kind, sum, _ := strings.Cut(tag, ":")
	if kind == "size" || sum == "" {
		return ""
	}
	return `"` + sum + `"`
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
