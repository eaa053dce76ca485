package copystore

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"time"

	"cacheadvisor/internal/appliance/httpcache"
	"cacheadvisor/internal/shared/catalog"
)

const (
	// magic ends a copy. The first release would serve any copy that it can read as the 200
	// response for its bare path, so after a downgrade it must not recognise these.
	magic = "cacopy02"
	// firstMagic ends a copy that the first release wrote.
	firstMagic = "cacopy01"

	lengthBytes  = 4
	footerBytes  = lengthBytes + len(magic)
	maxItemBytes = 64 << 10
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

	// Reencode is the Seq of the newest re-encode that covered the file when its fetch began.
	Reencode int64 `json:"reencode,omitempty"`
	// LiveEvent is the event that it is a segment of, and Owned whether this appliance owns it.
	LiveEvent string `json:"live_event,omitempty"`
	Owned     bool   `json:"owned,omitempty"`
}

// Key identifies the item in a Store. It is the path alone, unless a query or a Vary field
// selects the item. The parts are joined by zero bytes, which no path contains.
func (i *Item) Key() string {
	if i.Query == "" && i.Variant == "" {
		return i.Path
	}
	return i.Path + "\x00" + i.Query + "\x00" + i.Variant
}

// IsCatalogFile reports whether the body is a file that the catalogue lists, or a
// part of one, and not an error or a redirect. In a Store, such a body has been verified.
func (i *Item) IsCatalogFile() bool {
	return i.Tag != "" && (i.Status == http.StatusOK || i.Status == http.StatusPartialContent)
}

// description is the JSON in a copy's trailer.
//
// A file that was never persisted is a bare body, and whoever can publish on the origin can
// make a body end in something that looks like a trailer. After a restart it would be
// served under any path that it names. So the description repeats the file's random name,
// which the author of a body cannot know. Files of earlier releases have no
// selfNamingPrefix, and are not checked.
type description struct {
	Item
	FileName string `json:"file_name"`
}

// readItem returns the item in a copy's trailer, or an error if the copy is not whole.
func readItem(name string) (Item, error) {
	t, err := readTrailer(name)
	if err != nil {
		return Item{}, err
	}
	var d description
	if err := json.Unmarshal(t.text, &d); err != nil || d.Size != t.bodyBytes {
		return Item{}, errors.New("the trailer does not describe the body")
	}
	if base := filepath.Base(name); strings.HasPrefix(base, selfNamingPrefix) && d.FileName != base {
		return Item{}, errors.New("the trailer is not this file's")
	}
	if t.magic == firstMagic {
		err = upgrade(&d.Item, t.text)
	}
	return d.Item, err
}

type trailer struct {
	bodyBytes int64 // where the trailer starts
	text      []byte
	magic     string
}

func readTrailer(name string) (trailer, error) {
	file, err := os.Open(name)
	if err != nil {
		return trailer{}, err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return trailer{}, err
	}
	var footer [footerBytes]byte
	footerStart := info.Size() - int64(footerBytes)
	if _, err := file.ReadAt(footer[:], footerStart); err != nil {
		return trailer{}, err
	}
	length := int64(binary.BigEndian.Uint32(footer[:lengthBytes]))
	t := trailer{bodyBytes: footerStart - length, magic: string(footer[lengthBytes:])}
	if t.magic != magic && t.magic != firstMagic || length > maxItemBytes {
		return trailer{}, errors.New("the copy has no trailer")
	}
	t.text = make([]byte, length)
	_, err = file.ReadAt(t.text, t.bodyBytes)
	return t, err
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

// Persist makes a copy survive a restart. It waits for the disk, so call it after the
// readers have been served.
func Persist(item Item, file *os.File) error {
	if err := writeTrailer(item, file); err != nil {
		return fmt.Errorf("persist the copy of %s: %w", item.Path, err)
	}
	return nil
}

func writeTrailer(item Item, file *os.File) error {
	text, err := json.Marshal(description{Item: item, FileName: filepath.Base(file.Name())})
	if err != nil {
		return err
	}
	// The body must reach the disk first, or a power cut could leave a trailer after a damaged body.
	if err := file.Sync(); err != nil {
		return err
	}
	encoded := binary.BigEndian.AppendUint32(text, uint32(len(text)))
	encoded = append(encoded, magic...)
	_, err = file.WriteAt(encoded, item.Size)
	return err
}
