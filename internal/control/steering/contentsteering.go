package steering

import (
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"

	"cacheadvisor/internal/control/api"
	"cacheadvisor/internal/control/steering/pathways"
)

// amongParam lists, in a steering URL, the pathways that the player's manifest declares.
const amongParam = "among"

// pathwayID returns an appliance's id if the standards allow it as a pathway's, and otherwise a hash of it.
func pathwayID(applianceID string) string {
	forbidden := func(r rune) bool {
		alphanumeric := 'a' <= r && r <= 'z' || 'A' <= r && r <= 'Z' || '0' <= r && r <= '9'
		return !alphanumeric && r != '.' && r != '-' && r != '_'
	}
	if applianceID == cdnPathway || strings.ContainsFunc(applianceID, forbidden) {
		return fmt.Sprintf("%016x", xxhash.Sum64String(applianceID))
	}
	return applianceID
}

// start begins a session under Content Steering. It sends the top manifest with
// the best appliances declared as pathways. From then on the player fetches from
// them directly, and comes back only to ask for their order.
func (s *Steering) start(w http.ResponseWriter, r *http.Request) error {
	return s.relay(w, r, "/start", func(t target, choices []choice, text []byte) ([]byte, error) {
		steering := declare(t, choices)
		if manifestType(t.path) == dashType {
			return steering.DASH(text)
		}
		return steering.HLS(text)
	})
}

func declare(t target, choices []choice) pathways.Steering {
	steering := pathways.Steering{Folder: t.path[:strings.LastIndexByte(t.path, '/')+1]}
	for _, c := range choices {
		steering.Pathways = append(steering.Pathways, pathways.Pathway{ID: c.pathway, Root: c.root, Query: c.guest})
	}
	among := url.Values{amongParam: {strings.Join(pathwayIDs(choices), ",")}}
	steering.ServerURL = "/pathways" + t.signature + t.path + "?" + among.Encode()
	return steering
}

func pathwayIDs(choices []choice) (ids []string) {
	for _, c := range choices {
		ids = append(ids, c.pathway)
	}
	return ids
}

// steeringManifest has the same form in HLS and DASH.
type steeringManifest struct {
	Version  int      `json:"VERSION"`
	TTL      int      `json:"TTL"`
	Priority []string `json:"PATHWAY-PRIORITY"`
}

// prioritize tells a player the present order of its pathways.
func (s *Steering) prioritize(w http.ResponseWriter, r *http.Request) error {
	var among func(string) bool
	if list := r.URL.Query().Get(amongParam); list != "" {
		declared := strings.Split(list, ",")
		among = func(pathway string) bool { return slices.Contains(declared, pathway) }
	}
	_, choices, err := s.choose(r, among)
	if err != nil {
		return err
	}
	api.WriteJSON(w, http.StatusOK, steeringManifest{Version: 1, TTL: int(s.ttl.Seconds()), Priority: pathwayIDs(choices)})
	return nil
}
