package httpcache

import (
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"cacheadvisor/internal/shared/httpmsg"
)

const (
	// MaxFieldBytes is the largest header that is stored.
	MaxFieldBytes = 8 << 10
	// NoAnswer stands in for the status of a request that got no response.
	NoAnswer = 0
	// maxDisconnectedStaleness is how long past its expiry a response stands in
	// for an origin that cannot be reached, if the origin named no limit.
	maxDisconnectedStaleness = time.Hour
)

// Response is what a cache remembers of a response, apart from its body.
type Response struct {
	Status  int       `json:"status"`
	Fields  Fields    `json:"fields,omitempty"`
	Fetched time.Time `json:"fetched"`          // when it left the origin
	Expires time.Time `json:"expires,omitzero"` // zero means never

	// Vary names the request fields that select this response, and Variant is their VariantKey.
	Vary    string `json:"vary,omitempty"`
	Variant string `json:"variant,omitempty"`
}

// Audience says who may be given a response.
type Audience int

const (
	// Requester is only the viewer whose request caused the response.
	Requester Audience = iota
	// SameCredentials adds those who ask at the same time with the same
	// cookies and authorization. The response cannot be stored.
	SameCredentials
	// Anyone may have the response while it is fresh.
	Anyone
)

// Exchange is a request to upstream and the header of its response.
type Exchange struct {
	Request        http.Header
	Status         int
	Header         http.Header
	Sent, Received time.Time

	// DefaultLifetime applies to a file for which the origin states none.
	DefaultLifetime time.Duration
	// Catalogued is set if the body is known beforehand to be the same for every viewer.
	Catalogued bool
}

// Response returns what to remember of the exchange, and who may be given it (RFC 9111,
// sections 3 and 4.2).
func (x Exchange) Response() (Response, Audience) {
	header := endToEnd(x.Header, notStored...)
	if header["Date"] == nil {
		header.Set("Date", x.Received.UTC().Format(http.TimeFormat))
	}
	vary := slices.Collect(httpmsg.Members(joined(header, "Vary")))
	if x.Catalogued {
		// One copy serves every site and every encoding.
		dropSitePermissions(header)
		vary = slices.DeleteFunc(vary, func(name string) bool { return httpmsg.HasMember("Origin, Accept-Encoding", name) })
	}
	r := Response{Status: x.Status, Fields: FieldsOf(header), Vary: strings.Join(vary, ",")}
	r.Variant = VariantKey(r.Vary, x.Request)
	// The age comes from the Age field and not from Date, so that the origin's clock need not agree with ours.
	r.Fetched = x.Sent.Add(-age(x.Header))

	control := parseDirectives(joined(header, "Cache-Control"))
	lifetime, stated := statedLifetime(control, header, x.Received)
	if !stated && isFile(x.Status) {
		lifetime = x.DefaultLifetime
	}
	r.Expires = r.Fetched.Add(lifetime)
	return r, x.audience(control, stated)
}

func (x Exchange) audience(control directives, lifetimeStated bool) Audience {
	public := control.has("public") || x.Catalogued
	switch {
	case control.has("private", "no-store"),
		control.has("must-understand") && http.StatusText(x.Status) == "",
		httpmsg.HasMember(joined(x.Header, "Vary"), "*"),
		x.Request["Authorization"] != nil && !control.has("public", "s-maxage", "must-revalidate"):
		return Requester
	case Cookies(x.Header) != "" && !public:
		// The RFC would allow sharing this response, but it has probably just begun a session.
		return Requester
	case slices.Contains(aboutOneRequest, x.Status):
		return SameCredentials
	case lifetimeStated:
		return Anyone
	case !isFile(x.Status), x.Request["Cookie"] != nil && !public:
		// Nothing says that other viewers, or later ones, would get the same answer.
		return SameCredentials
	default:
		return Anyone
	}
}

// aboutOneRequest are the statuses that say nothing about the URL, whatever their lifetime.
var aboutOneRequest = []int{
	http.StatusNotModified, http.StatusPreconditionFailed, http.StatusRequestedRangeNotSatisfiable, http.StatusPreconditionRequired,
	http.StatusTooManyRequests, http.StatusRequestHeaderFieldsTooLarge, http.StatusNetworkAuthenticationRequired,
}

// isFile reports whether a status gets the default lifetime. The RFC allows one
// for 404 too, but a live segment that is missing now may exist a second later.
func isFile(status int) bool {
	return status == http.StatusOK || status == http.StatusNonAuthoritativeInfo || status == http.StatusPartialContent
}

// age returns the Age field. A malformed one makes the response stale.
func age(header http.Header) time.Duration {
	if header["Age"] == nil {
		return 0
	}
	if age, valid := parseSeconds(joined(header, "Age")); valid {
		return age
	}
	return maxSeconds * time.Second
}

func statedLifetime(control directives, header http.Header, received time.Time) (lifetime time.Duration, stated bool) {
	switch {
	case control.has("no-cache"):
		return 0, true
	case control.has("s-maxage"):
		return control.seconds("s-maxage"), true
	case control.has("max-age"):
		return control.seconds("max-age"), true
	case header["Expires"] == nil:
		return 0, false
	}
	expires, err := http.ParseTime(header.Get("Expires"))
	if err != nil {
		return 0, true
	}
	date, err := http.ParseTime(header.Get("Date"))
	if err != nil {
		date = received
	}
	return max(expires.Sub(date), 0), true
}

func (r *Response) control() directives { return parseDirectives(r.Fields.Get("Cache-Control")) }

// StatesLifetime reports whether the origin said how long the response lasts.
func (r *Response) StatesLifetime() bool {
	return r.control().has("no-cache", "s-maxage", "max-age") || r.Fields.Get("Expires") != ""
}

// Fresh reports whether the response may be used without asking upstream.
func (r *Response) Fresh(now time.Time) bool { return r.Expires.IsZero() || now.Before(r.Expires) }

// WorthStoring reports whether a response for Anyone could answer a later request.
func (r *Response) WorthStoring(now time.Time) bool {
	if r.Status == http.StatusPartialContent || len(r.Fields) > MaxFieldBytes {
		return false
	}
	return r.Fresh(now) || len(r.Conditions()) > 0 ||
		r.staleWithin("stale-if-error", now) || r.UsableWhileRevalidating(now)
}

// UsableWhileRevalidating reports whether an expired response may be used while it is renewed in the background.
func (r *Response) UsableWhileRevalidating(now time.Time) bool {
	return r.staleWithin("stale-while-revalidate", now)
}

// UsableAfterError reports whether an expired response may stand in for upstream's answer
// with the given status (RFC 5861). If the status is NoAnswer, the origin's permission is
// not needed (RFC 9111, section 4.2.4).
func (r *Response) UsableAfterError(status int, now time.Time) bool {
	control := r.control()
	if control.has("stale-if-error") {
		return (status == NoAnswer || IsServerFailure(status)) && r.staleWithin("stale-if-error", now)
	}
	if status != NoAnswer || r.Status != http.StatusOK || control.forbidsStale() || control.has("s-maxage") {
		return false
	}
	// An old manifest would hide the outage from a player that could go elsewhere.
	isManifest := IsManifestType(r.Fields.Get("Content-Type"))
	return !isManifest && now.Sub(r.Expires) < maxDisconnectedStaleness
}

// IsServerFailure reports whether a status means that the server is in trouble.
func IsServerFailure(status int) bool {
	return status >= http.StatusInternalServerError && status <= http.StatusGatewayTimeout && status != http.StatusNotImplemented
}

// staleWithin reports whether the response has a directive, such as stale-if-error, whose
// time past the expiry has not run out.
func (r *Response) staleWithin(directive string, now time.Time) bool {
	control := r.control()
	return control.has(directive) && !control.forbidsStale() && now.Before(r.Expires.Add(control.seconds(directive)))
}

// Conditions returns the request fields that ask whether a stored file has changed.
func (r *Response) Conditions() http.Header {
	conditions := http.Header{}
	if r.Status != http.StatusOK {
		return conditions
	}
	if etag := r.Fields.Get("Etag"); etag != "" {
		conditions.Set("If-None-Match", etag)
	}
	if modified := r.Fields.Get("Last-Modified"); modified != "" {
		conditions.Set("If-Modified-Since", modified)
	}
	return conditions
}

// Renewed returns the stored header as a 304 response updates it (RFC 9111, section 3.2).
// The fields that describe the stored bytes themselves do not change.
func (r *Response) Renewed(notModified http.Header) http.Header {
	header := r.Fields.Header()
	header.Del("Date")
	maps.Copy(header, endToEnd(notModified, "Content-Encoding", "Content-Length", "Content-Range", "Etag"))
	return header
}
