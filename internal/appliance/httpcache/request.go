package httpcache

import (
	"crypto/sha256"
	"encoding/base64"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"cacheadvisor/internal/shared/httpmsg"
)

// notForwarded are the request fields that stop at the cache.
var notForwarded = []string{
	// The cache answers these itself.
	"Accept-Encoding", "Cache-Control", "Content-Length", "Expect", "Host", "If-Match", "If-Modified-Since",
	"If-None-Match", "If-Range", "If-Unmodified-Since", "Pragma", "Range",
	// The origin's logs need the appliance's own User-Agent to tell it from viewers.
	"User-Agent",
	// An origin believes these when they come from its own cache. With them a viewer could
	// claim another address, or have one URL's response stored under another URL.
	"Forwarded", "True-Client-Ip", "X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Port", "X-Forwarded-Prefix",
	"X-Forwarded-Proto", "X-Forwarded-Scheme", "X-Host", "X-Http-Method", "X-Http-Method-Override",
	"X-Method-Override", "X-Original-Url", "X-Real-Ip", "X-Rewrite-Url",
}

// Forwarded returns the header to send upstream for a viewer's request.
// Accept-Encoding is reduced to gzip or nothing, so it makes at most two variants.
func Forwarded(viewer http.Header) http.Header {
	header := endToEnd(viewer, notForwarded...)
	for name, values := range header {
		header[name] = slices.Clone(values) // The request upstream may outlive the viewer's.
	}
	if AcceptsGzip(viewer) {
		header.Set("Accept-Encoding", "gzip")
	}
	return header
}

// AcceptsGzip reports whether a request says that it takes a gzipped response.
func AcceptsGzip(request http.Header) (accepts bool) {
	for member := range httpmsg.Members(joined(request, "Accept-Encoding")) {
		coding, parameter, _ := strings.Cut(strings.ToLower(member), ";")
		weight, err := strconv.ParseFloat(strings.TrimPrefix(strings.TrimSpace(parameter), "q="), 64)
		wanted := err != nil || weight > 0
		switch strings.TrimSpace(coding) {
		case "gzip", "x-gzip":
			return wanted
		case "*":
			accepts = wanted
		}
	}
	return accepts
}

// OnlyIfCached reports whether a request forbids going upstream. It is the only
// request directive that is obeyed, so that no viewer can send load to the origin.
func OnlyIfCached(request http.Header) bool {
	return httpmsg.HasMember(joined(request, "Cache-Control"), "only-if-cached")
}

// QueryKey returns what a query adds to the cache key, which is nothing if all
// of its parameters are ignored. The name "*" ignores every parameter.
func QueryKey(query string, ignored []string) string {
	if query == "" || slices.Contains(ignored, "*") {
		return ""
	}
	return digest(httpmsg.WithoutParameters(query, ignored))
}

// VariantKey returns what a request's header adds to the cache key of a response
// with the given Vary field (RFC 9111, section 4.1).
func VariantKey(vary string, request http.Header) string {
	var text strings.Builder
	for name := range httpmsg.Members(vary) {
		name = http.CanonicalHeaderKey(name)
		text.WriteString(name)
		if request[name] != nil {
			text.WriteString(":" + normalize(name, joined(request, name)))
		}
		text.WriteString("\n")
	}
	return digest(text.String())
}

// normalize removes the differences that cannot change a field's meaning. Only
// for Accept and its relatives is it known that spaces and case are among them.
func normalize(name, value string) string {
	if !strings.HasPrefix(name, "Accept") {
		return value
	}
	return strings.ToLower(strings.Join(slices.Collect(httpmsg.Members(value)), ","))
}

// CredentialsKey is the same for requests that the origin would take for the same viewer's.
func CredentialsKey(request http.Header) string { return VariantKey("Authorization, Cookie", request) }

// digest gives every key the same small size, and keeps viewers' tokens off the disk.
func digest(text string) string {
	if text == "" {
		return ""
	}
	sum := sha256.Sum256([]byte(text))
	return base64.RawURLEncoding.EncodeToString(sum[:18])
}
