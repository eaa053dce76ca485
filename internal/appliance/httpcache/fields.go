// Package httpcache holds the rules of a shared HTTP cache, from RFC 9111 and 5861: which
// header fields pass, which requests get the same response, who may be given a response and
// for how long, and how a stored one is validated. It does no I/O and reads no clock. Start
// at [Exchange.Response].
//
// The Go libraries for this are transports or middleware that hold whole bodies and own the
// storage. The edge needs the decisions alone, because it serves files while they arrive
// and checks them against a catalogue.
package httpcache

import (
	"iter"
	"maps"
	"net/http"
	"slices"
	"strings"
	"time"

	"cacheadvisor/internal/shared/httpmsg"
)

// Fields is a response's header, as lines of "Name: value\n" with canonical
// names. A cache holds millions of them, and a string takes a fraction of the
// memory of a map and can be shared without copying.
type Fields string

// FieldsOf returns all of a header's fields, sorted by name.
func FieldsOf(header http.Header) Fields {
	var text strings.Builder
	for _, name := range slices.Sorted(maps.Keys(header)) {
		for _, value := range header[name] {
			text.WriteString(name + ": " + lineBreaks.Replace(value) + "\n")
		}
	}
	return Fields(text.String())
}

var lineBreaks = strings.NewReplacer("\r", " ", "\n", " ")

// All yields the name and value of each line.
func (f Fields) All() iter.Seq2[string, string] {
	return func(yield func(name, value string) bool) {
		for rest := string(f); rest != ""; {
			var line string
			line, rest, _ = strings.Cut(rest, "\n")
			name, value, _ := strings.Cut(line, ":")
			if !yield(name, strings.TrimPrefix(value, " ")) {
				return
			}
		}
	}
}

// Get returns the values of a field, joined by commas. The name must be canonical.
func (f Fields) Get(name string) (joined string) {
	for field, value := range f.All() {
		if field != name {
			continue
		}
		if joined != "" {
			joined += ", "
		}
		joined += value
	}
	return joined
}

// LastModified returns the time in the Last-Modified field, or zero.
func (f Fields) LastModified() time.Time {
	modified, _ := http.ParseTime(f.Get("Last-Modified"))
	return modified
}

// Header returns the fields in a new map.
func (f Fields) Header() http.Header {
	header := http.Header{}
	for name, value := range f.All() {
		header[name] = append(header[name], value)
	}
	return header
}

// With returns the fields with one replaced, or removed if the value is empty.
func (f Fields) With(name, value string) Fields {
	header := f.Header()
	header.Del(name)
	if value != "" {
		header.Set(name, value)
	}
	return FieldsOf(header)
}

// joined returns all the lines of a field as one list.
func joined(header http.Header, name string) string { return strings.Join(header[name], ", ") }

// hopByHop are the fields that describe one connection (RFC 9110, section 7.6.1).
var hopByHop = []string{
	"Connection", "Keep-Alive", "Proxy-Authenticate", "Proxy-Authentication-Info", "Proxy-Authorization",
	"Proxy-Connection", "Te", "Trailer", "Transfer-Encoding", "Upgrade",
}

// endToEnd returns a copy of a header without its hop-by-hop fields and the other named ones.
func endToEnd(header http.Header, without ...string) http.Header {
	passed := make(http.Header, len(header))
	maps.Copy(passed, header)
	for name := range httpmsg.Members(joined(header, "Connection")) {
		passed.Del(name)
	}
	for _, name := range slices.Concat(hopByHop, without) {
		delete(passed, name)
	}
	return passed
}

// notStored are the response fields that the cache writes itself, that are for
// one viewer, or that advertise the upstream server's own ports.
var notStored = []string{"Accept-Ranges", "Age", "Alt-Svc", "Cache-Status", "Content-Length", "Set-Cookie", "Set-Cookie2"}

// Cookies returns the fields of a response that only the viewer who caused it may get.
func Cookies(header http.Header) Fields {
	return FieldsOf(http.Header{"Set-Cookie": header["Set-Cookie"], "Set-Cookie2": header["Set-Cookie2"]})
}

// perExchange are the fields that describe one response rather than its file.
var perExchange = []string{
	"Cf-Cache-Status", "Cf-Ray", "Content-Range", "Date", "Server", "Server-Timing", "Via", "X-Amz-Cf-Id", "X-Amz-Id-2",
	"X-Amz-Request-Id", "X-Cache", "X-Guploader-Uploadid", "X-Ms-Request-Id", "X-Request-Id", "X-Varnish",
}

// FileFields returns the fields to keep with a file that is filled ahead of
// demand, and that is then served to every viewer for as long as it is planned.
func FileFields(header http.Header) http.Header {
	kept := endToEnd(header, slices.Concat(notStored, perExchange)...)
	dropSitePermissions(kept)
	return kept
}

// dropSitePermissions removes CORS fields that hold for the requesting site alone.
func dropSitePermissions(header http.Header) {
	if httpmsg.HasMember(joined(header, "Vary"), "Origin") {
		maps.DeleteFunc(header, func(name string, _ []string) bool { return isCORS(name) })
	}
}

// CORSFields returns the fields by which a response lets other sites read it.
func CORSFields(header http.Header) Fields {
	header = maps.Clone(header)
	maps.DeleteFunc(header, func(name string, _ []string) bool { return !isCORS(name) })
	return FieldsOf(header)
}

func isCORS(name string) bool { return strings.HasPrefix(name, "Access-Control-") }

var manifestTypes = []string{
	"application/vnd.apple.mpegurl", "application/x-mpegurl", "audio/mpegurl", "audio/x-mpegurl",
	"application/dash+xml", "application/vnd.ms-sstr+xml",
}

// IsManifestType reports whether a Content-Type is that of an HLS, DASH or Smooth Streaming manifest.
func IsManifestType(contentType string) bool {
	mediaType, _, _ := strings.Cut(contentType, ";")
	mediaType = strings.TrimSpace(mediaType)
	return slices.ContainsFunc(manifestTypes, func(known string) bool { return strings.EqualFold(known, mediaType) })
}
