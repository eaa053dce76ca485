package steering

import (
	"cmp"
	"net/http"
	"net/url"
	"strings"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/api"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/purge"
	"cacheadvisor/internal/shared/signedurl"
)

const (
	// maxChoices is how many appliances a ranked list has. The CDN comes on top.
	maxChoices = 5
	// cdnRole and cdnPathway mark the choice that is not an appliance.
	cdnRole    catalog.Role = "cdn"
	cdnPathway string       = "cdn"
)

var errRemoved = &api.Error{Status: http.StatusGone, Message: "this content has been removed"}

// target is the file that a request names.
type target struct {
	signature string // percent-encoded, like path
	path      string
	query     string
}

func (t target) urlOn(root, extraQuery string) string {
	query := strings.Trim(t.query+"&"+extraQuery, "&")
	if query == "" {
		return root + t.path
	}
	return root + t.path + "?" + query
}

// choice is one entry of a ranked list.
type choice struct {
	URL         string       `json:"url"`
	ApplianceID string       `json:"appliance_id"`
	PoPID       string       `json:"pop_id"`
	Role        catalog.Role `json:"role"`
	Holds       bool         `json:"holds"`

	pathway string
	root    string // the URL that a path is appended to, with the signature
	guest   string // the query that names the viewer's own PoP, if this is another
}

// choose returns the file that a request names, and at least one place to get it from, best first.
// If among is not nil, only the appliances that it accepts are considered.
func (s *Steering) choose(r *http.Request, among func(pathway string) bool) (target, []choice, error) {
	now := s.now()
	signature, path := signedurl.Split("/" + r.PathValue("path"))
	path, err := catalog.CleanPath(path)
	if err != nil {
		return target{}, nil, api.BadRequest(err)
	}
	if _, err := s.keys.Verify(signature, path, now); err != nil {
		return target{}, nil, &api.Error{Status: http.StatusForbidden, Message: err.Error()}
	}
	if !s.Ready() {
		return target{}, nil, &api.Error{Status: http.StatusServiceUnavailable, Message: "steering is starting"}
	}
	fleet := s.fleet.Load()
	content := s.content.Load()
	owner := content.owner(path)
	file := purge.Object{Path: path, TitleID: owner.TitleID}
	v := s.locator.viewer(r)
	home := v.home(fleet.pops)
	// A viewer whose own region has no licence must not be sent to one that has.
	if fleet.purges.Blocking(file, now) != nil || fleet.blockedAt(home, file, now) {
		return target{}, nil, errRemoved
	}

	query := r.URL.Query()
	inUse := strings.Trim(cmp.Or(query.Get("_HLS_pathway"), query.Get("_DASH_pathway")), `"`)
	var candidates []candidate
	blocked := 0
	for _, a := range fleet.appliances {
		if fleet.blockedAt(a.pop, file, now) {
			blocked++
			continue
		}
		load, healthy := s.health.load(a.ApplianceID, now)
		holds := content.holds(a.ApplianceID, owner.RenditionID)
		fit := healthy && a.Unfit != db.UnfitPurge && !a.wire.tripped.Load()
		takesViewers := holds || !a.Draining
		pathway := pathwayID(a.ApplianceID)
		if fit && takesViewers && (among == nil || among(pathway)) {
			candidates = append(candidates, candidate{
				id: a.ApplianceID, url: a.URL, pop: a.pop, load: load, inUse: pathway == inUse,
				holds: holds, onlyStart: content.holdsOnlyStart(a.ApplianceID, owner.RenditionID),
			})
		}
	}
	if blocked > 0 && blocked == len(fleet.appliances) {
		return target{}, nil, errRemoved
	}
	t := target{signature: escape(signature), path: escape(path), query: r.URL.RawQuery}
	choices := s.rankChoices(t, v, home, candidates)
	if len(choices) == 0 {
		return target{}, nil, &api.Error{Status: http.StatusServiceUnavailable, Message: "no appliance with a url is fit to serve"}
	}
	return t, choices, nil
}

func (s *Steering) rankChoices(t target, v viewer, home *catalog.PoP, candidates []candidate) (choices []choice) {
	ranked := rank(v, home, candidates)
	for _, c := range ranked[:min(len(ranked), maxChoices)] {
		next := choice{
			ApplianceID: c.id, PoPID: c.pop.ID, Role: c.pop.Role, Holds: c.holds,
			pathway: pathwayID(c.id), root: strings.TrimRight(c.url, "/") + t.signature,
		}
		if home != nil && home != c.pop {
			next.guest = url.Values{protocol.ForParam: {home.ID}}.Encode()
		}
		next.URL = t.urlOn(next.root, next.guest)
		choices = append(choices, next)
	}
	if s.cdn != "" {
		// The CDN knows nothing of the fleet's signatures.
		choices = append(choices, choice{URL: t.urlOn(s.cdn, ""), Role: cdnRole, pathway: cdnPathway, root: s.cdn})
	}
	return choices
}

func escape(path string) string { return (&url.URL{Path: path}).EscapedPath() }
