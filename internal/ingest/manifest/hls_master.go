package manifest

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/bluenviron/gohlslib/v2/pkg/playlist/primitives"

	"cacheadvisor/internal/shared/catalog"
)

// masterPlaylist collects the tags of a playlist of playlists.
type masterPlaylist struct {
	seen    bool                  // there was a tag that only a master playlist has
	pending primitives.Attributes // of the variant whose URI comes next

	tracks, variants, angles, trickPlay []*stream
	angleGroups                         []string          // GROUP-ID of each angle
	groupBandwidth                      map[string]uint64 // of the variant that uses a VIDEO group
	shared                              []reference
}

var errNoVariantURI = errors.New("an EXT-X-STREAM-INF is not followed by a URI")

func (m *masterPlaylist) expectVariant(a primitives.Attributes) error {
	if m.pending != nil {
		return errNoVariantURI
	}
	m.seen = true
	m.pending = a
	return nil
}

func (h *hlsParser) variant(uri string) error {
	m := &h.master
	a := m.pending
	m.pending = nil
	s, err := h.streamWithBandwidth(uri, a)
	if err != nil {
		return err
	}
	s.kind = kindOfCodecs(a["CODECS"])
	m.variants = append(m.variants, s)
	if m.groupBandwidth == nil {
		m.groupBandwidth = map[string]uint64{}
	}
	m.groupBandwidth[a["VIDEO"]] = s.bandwidth
	return nil
}

func (h *hlsParser) trickPlay(track string, a primitives.Attributes) error {
	s, err := h.streamWithBandwidth(a["URI"], a)
	if err != nil {
		return err
	}
	s.track = track
	h.master.seen = true
	h.master.trickPlay = append(h.master.trickPlay, s)
	return nil
}

func (h *hlsParser) streamWithBandwidth(uri string, a primitives.Attributes) (*stream, error) {
	whole, _, _ := strings.Cut(a["BANDWIDTH"], ".") // Players pass over a fraction.
	bandwidth, err := strconv.ParseUint(strings.TrimSpace(whole), 10, 40)
	if err != nil {
		return nil, fmt.Errorf("BANDWIDTH %.40q is not a number of bits per second", a["BANDWIDTH"])
	}
	playlist, err := h.uri(uri)
	hints := []string{codecFamily(a["CODECS"]), a["RESOLUTION"], a["VIDEO-RANGE"]}
	return &stream{kind: catalog.Video, bandwidth: bandwidth, hints: hints, playlist: playlist}, err
}

func (h *hlsParser) alternative(a primitives.Attributes) error {
	m := &h.master
	m.seen = true
	if a["URI"] == "" {
		return nil // It is carried inside the variants.
	}
	playlist, err := h.uri(a["URI"])
	if err != nil {
		return err
	}
	s := &stream{track: cmp.Or(a["LANGUAGE"], a["NAME"]), hints: []string{a["GROUP-ID"], a["NAME"]}, playlist: playlist}
	switch a["TYPE"] {
	case "AUDIO":
		s.kind = catalog.Audio
		m.tracks = append(m.tracks, s)
	case "SUBTITLES":
		s.kind = catalog.Subtitle
		m.tracks = append(m.tracks, s)
	case "VIDEO":
		s.kind = catalog.Video
		m.angles = append(m.angles, s)
		m.angleGroups = append(m.angleGroups, a["GROUP-ID"])
	default:
		return fmt.Errorf("TYPE %.40q with a URI is not AUDIO, VIDEO or SUBTITLES", a["TYPE"])
	}
	return nil
}

func (h *hlsParser) sessionData(a primitives.Attributes) error {
	if a["URI"] == "" {
		return nil
	}
	u, err := h.uri(a["URI"])
	h.master.shared = append(h.master.shared, reference{url: u})
	return err
}

// document lists the streams. A playlist may be mentioned twice, and only its first
// mention counts, so the tags that say most about a playlist come first.
func (m *masterPlaylist) document(variables map[string]string) (*document, error) {
	for i, angle := range m.angles {
		angle.bandwidth = m.groupBandwidth[m.angleGroups[i]]
	}
	streams := slices.Concat(m.tracks, m.variants, m.angles, m.trickPlay)
	switch {
	case m.pending != nil:
		return nil, errNoVariantURI
	case len(streams) == 0:
		return nil, errors.New("the master playlist lists no variants")
	case len(streams) > maxStreams:
		return nil, errTooManyStreams
	}
	return &document{streams: streams, shared: m.shared, variables: variables}, nil
}
