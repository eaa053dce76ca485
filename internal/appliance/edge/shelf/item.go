package shelf

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"time"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/httpcache"
)

const (
	// A release that knows only firstMagic would serve any copy as the 200 response
	// of its bare path. It deletes those with the newer one instead.
	magic, firstMagic = "cacopy02", "cacopy01"
	footerBytes       = 4 + len(magic)
	maxItemBytes      = 64 << 10
)

// Item describes a response.
type Item struct {
	Path string `json:"path"`
	// Query is the httpcache.QueryKey of the request. It is empty for a file of the catalogue.
	Query string `json:"query,omitempty"`
	Size  int64  `json:"size"` // of the body; -1 while it is not known
	httpcache.Response
	// Volatile marks a manifest that may change at any moment. No such item is stored.
	Volatile bool `json:"-"`

	TitleID     string              `json:"title_id,omitempty"`
	RenditionID catalog.RenditionID `json:"rendition_id,omitempty"`
	Tag         string              `json:"tag,omitempty"` // catalog.File.Tag
	// Rendition and Offset say where the file lies. Copies of the first release have neither.
	Rendition *catalog.Rendition `json:"rendition,omitempty"`
	Offset    int64              `json:"offset,omitempty"`
	// Uncatalogued is set if the path is known to belong to no title.
	Uncatalogued bool `json:"uncatalogued,omitempty"`

	// Reencode is the number of the newest re-encode of it that was known when the fetch began.
	Reencode int64 `json:"reencode,omitempty"`
	// LiveEvent is the event that it is a segment of, and Owned whether this appliance owns it.
	LiveEvent string `json:"live_event,omitempty"`
	Owned     bool   `json:"owned,omitempty"`
}

// Key names the item's place on a shelf. It is the path alone, unless a query or
// a Vary field selects the item. No path holds the zero byte that then follows.
func (i *Item) Key() string {
	if i.Query == "" && i.Variant == "" {
		return i.Path
	}
	return i.Path + "\x00" + i.Query + "\x00" + i.Variant
}

// IsCatalogFile reports whether the body is a file that the catalogue lists, or a
// part of one, and not an error or a redirect. On a shelf, such a body has been verified.
func (i *Item) IsCatalogFile() bool {
	return i.Tag != "" && (i.Status == http.StatusOK || i.Status == http.StatusPartialContent)
}

func readItem(name string) (item Item, err error) {
	file, err := os.Open(name)
	if err != nil {
		return item, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return item, err
	}
	var footer [footerBytes]byte
	end := info.Size() - int64(footerBytes)
	if _, err := file.ReadAt(footer[:], end); err != nil {
		return item, err
	}
	format := string(footer[4:])
	length := int64(binary.BigEndian.Uint32(footer[:]))
	if format != magic && format != firstMagic || length > maxItemBytes {
		return item, errors.New("not sealed")
	}
	text := make([]byte, length)
	if _, err := file.ReadAt(text, end-length); err != nil {
		return item, err
	}
	if err := json.Unmarshal(text, &item); err != nil || item.Size != end-length {
		return item, errors.New("damaged")
	}
	if format == firstMagic {
		err = upgrade(&item, text)
	}
	return item, err
}

// upgrade fills in the response of a cacopy01 copy. That release kept only 200
// responses, to requests with no query, and only four fields of their header.
func upgrade(item *Item, text []byte) error {
	var old struct {
		ETag         string    `json:"etag"`
		ContentType  string    `json:"content_type"`
		CacheControl string    `json:"cache_control"`
		Modified     time.Time `json:"modified"`
	}
	err := json.Unmarshal(text, &old)
	item.Status = http.StatusOK
	item.Fields = item.Fields.With("Etag", old.ETag).With("Content-Type", old.ContentType).With("Cache-Control", old.CacheControl)
	if !old.Modified.IsZero() {
		item.Fields = item.Fields.With("Last-Modified", old.Modified.UTC().Format(http.TimeFormat))
	}
	return err
}

// Seal makes a copy last. It waits for the disk, so call it after the readers are served.
func Seal(item Item, file *os.File) error {
	text, err := json.Marshal(item)
	if err == nil {
		err = file.Sync()
	}
	if err == nil {
		_, err = file.WriteAt(append(binary.BigEndian.AppendUint32(text, uint32(len(text))), magic...), item.Size)
	}
	if err != nil {
		return fmt.Errorf("seal the copy of %s: %w", item.Path, err)
	}
	return nil
}
