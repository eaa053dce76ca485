// Package pathways prepares HLS and DASH manifests for Content Steering. It lists
// each stream once for every server that can deliver it, and names the URL at
// which the player asks for their order.
//
// The standards would also let that order introduce new servers as clones, but
// hls.js keeps the old port in a clone and Shaka Player drops its query. Servers
// that the manifest declares work in both.
//
// The text is edited and never written anew, so that every tag and element of
// the packager's reaches the player.
package pathways

import (
	"errors"
	"regexp"
	"strings"
)

// ErrNotSteerable means that a manifest has to be played as it is: it is a media
// playlist, names its own servers, or has steering already.
var ErrNotSteerable = errors.New("the manifest cannot be steered")

// Pathway is one server. No field may hold a quotation mark or a line break.
type Pathway struct {
	ID string
	// Root is the URL that the catalogue's paths are appended to.
	Root string
	// Query is added to the URLs of HLS playlists.
	Query string
}

// Steering is what a manifest is to declare.
type Steering struct {
	// ServerURL is where the player asks for the order of the pathways.
	ServerURL string
	// Folder is the manifest's own, percent-encoded, with a slash at each end.
	Folder string
	// Pathways is not empty, and the player starts on the first.
	Pathways []Pathway
}

// namesItsServer matches a URL that names its server, or starts with an HLS variable that might.
var namesItsServer = regexp.MustCompile(`^([a-zA-Z][a-zA-Z0-9+.-]*:|//|\{\$)`)

// resolve joins the text as written, because a URL parser would escape the
// variables of HLS. Players remove the dot segments themselves.
func (s Steering) resolve(p Pathway, reference string) string {
	switch {
	case namesItsServer.MatchString(reference):
		return reference
	case strings.HasPrefix(reference, "/"):
		return p.Root + reference
	default:
		return p.Root + s.Folder + reference
	}
}
