package catalog

import (
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// Kind is the part that a rendition plays in playback.
type Kind string

// Common holds what every way of playing an episode needs: the master
// playlist or MPD, and any file that several renditions refer to.
const (
	Video    Kind = "video"
	Audio    Kind = "audio"
	Subtitle Kind = "subtitle"
	Common   Kind = "common"
)

// RenditionKey names the unit of planning: one episode or film at one bitrate.
// A title with a size and no files has the single key {TitleID, Kind: Video}.
type RenditionKey struct {
	TitleID     string `json:"title_id"`
	EpisodeID   string `json:"episode_id,omitempty"`
	Kind        Kind   `json:"kind"`
	Track       string `json:"track,omitempty"` // tells apart equal bitrates: a language, a codec
	BitrateKbps int    `json:"bitrate_kbps,omitempty"`
}

// RenditionID is a hash of a RenditionKey. The database, the backtest and an
// appliance all derive the same one, so it outlives any of them.
type RenditionID int64

// ID returns the key's hash, which is never negative. It is stored in
// databases and appliance stores, so its definition must not change.
func (k RenditionKey) ID() RenditionID {
	sum := sha256.Sum256(fmt.Appendf(nil, "%s\x00%s\x00%s\x00%s\x00%d",
		k.TitleID, k.EpisodeID, k.Kind, k.Track, k.BitrateKbps))
	return RenditionID(binary.BigEndian.Uint64(sum[:]) >> 1)
}

// String is a label for people, such as "t1 e2 audio en 128k".
func (k RenditionKey) String() string {
	var kind, bitrate string
	if k.Kind != Video {
		kind = string(k.Kind)
	}
	if k.BitrateKbps > 0 {
		bitrate = strconv.Itoa(k.BitrateKbps) + "k"
	}
	parts := []string{k.TitleID, k.EpisodeID, kind, k.Track, bitrate}
	return strings.Join(slices.DeleteFunc(parts, func(s string) bool { return s == "" }), " ")
}

// MarshalText makes the ID a string in JSON, whose numbers lose precision past 2^53.
func (id RenditionID) MarshalText() ([]byte, error) {
	return strconv.AppendInt(nil, int64(id), 10), nil
}

// UnmarshalText reads what MarshalText wrote.
func (id *RenditionID) UnmarshalText(text []byte) error {
	n, err := strconv.ParseInt(string(text), 10, 64)
	if err != nil {
		return fmt.Errorf("%q is not a rendition id", text)
	}
	*id = RenditionID(n)
	return nil
}

// Rendition is a key with a summary of its files.
type Rendition struct {
	ID RenditionID `json:"rendition_id"`
	RenditionKey
	SizeBytes int64  `json:"size_bytes"`
	FileCount int    `json:"file_count"`        // 0: can be planned but not filled
	Version   string `json:"rendition_version"` // see VersionOf
}

// File is one object of the origin. It belongs to exactly one rendition.
type File struct {
	Path      string `json:"path"` // as CleanPath returns it
	SizeBytes int64  `json:"size_bytes"`
	Sequence  int    `json:"sequence,omitempty"`
	SHA256    string `json:"sha256,omitempty"` // lower-case hex
	MD5       string `json:"md5,omitempty"`    // lower-case hex
}

// Tag identifies the file's content by its best checksum or, if the catalogue has none, by
// its size. Two files at one path with different tags are different versions.
func (f File) Tag() string {
	switch {
	case f.SHA256 != "":
		return "sha256:" + f.SHA256
	case f.MD5 != "":
		return "md5:" + f.MD5
	default:
		return "size:" + strconv.FormatInt(f.SizeBytes, 10)
	}
}

// Segment is a file with the rendition it belongs to.
type Segment struct {
	RenditionKey
	File
}

// VersionOf returns a hash of a rendition's paths and tags, whatever their order. A
// re-encode changes it. It is empty for no files.
func VersionOf(files []File) string {
	if len(files) == 0 {
		return ""
	}
	lines := make([]string, len(files))
	for i, f := range files {
		lines[i] = f.Path + "\x00" + f.Tag()
	}
	slices.Sort(lines)
	sum := sha256.Sum256([]byte(strings.Join(lines, "\n")))
	return hex.EncodeToString(sum[:8])
}
