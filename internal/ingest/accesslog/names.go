package accesslog

import (
	"fmt"
	"slices"
	"strings"
)

const fieldList = "time, date, path, request, method, status, bytes, user_agent, pop, range and length"

var fieldNamed = map[string]field{
	"time": fieldTime, "date": fieldDate, "path": fieldPath, "request": fieldRequest, "method": fieldMethod,
	"status": fieldStatus, "bytes": fieldBytes, "user_agent": fieldAgent, "pop": fieldPoP, "range": fieldRange, "length": fieldLength,
}

// usualNames holds what nginx, CloudFront, Cloudflare, Fastly and Caddy call each
// field, the best first: a body's size says more than one that includes headers.
var usualNames = [fieldCount][]string{
	fieldTime: {
		"time_iso8601", "time_local", "msec", "EdgeStartTimestamp", "timestamp", "@timestamp", "timestamp(ms)",
		"time", "ts", "time_start", "start_time", "datetime",
	},
	fieldDate:      {"date"},
	fieldRequest:   {"request"},
	fieldMethod:    {"request_method", "cs-method", "ClientRequestMethod", "method", "request.method"},
	fieldPath:      {"request_uri", "cs-uri-stem", "ClientRequestURI", "ClientRequestPath", "url", "path", "request_url", "request.uri"},
	fieldPlainPath: {"uri", "document_uri"},
	fieldStatus:    {"status", "sc-status", "EdgeResponseStatus", "response_status", "status_code", "response.status"},
	fieldBytes: {
		"body_bytes_sent", "EdgeResponseBodyBytes", "response_body_size", "resp_body_size", "bytes_sent",
		"sc-bytes", "EdgeResponseBytes", "bytes", "response_bytes", "size",
	},
	fieldAgent: {
		"http_user_agent", "cs(User-Agent)", "ClientRequestUserAgent", "request_user_agent", "user_agent", "useragent",
		"userAgent", "ua", "request.headers.User-Agent.0",
	},
	fieldPoP:    {"pop_id", "pop", "x-edge-location", "EdgeColoCode", "fastly_pop", "server_datacenter"},
	fieldRange:  {"sent_http_content_range", "content_range", "sc-range-start", "http_range", "range"},
	fieldLength: {"sent_http_content_length", "sc-content-len"},
}

// naming holds the names that the user has given to fields.
type naming [fieldCount]string

func newNaming(given map[string]string) (n naming, err error) {
	for word, name := range given {
		f, ok := fieldNamed[strings.ReplaceAll(strings.ToLower(word), "-", "_")]
		if !ok {
			return n, fmt.Errorf("--log-field: %q is not one of %s", word, fieldList)
		}
		n[f] = strings.TrimPrefix(name, "$")
	}
	return n, nil
}

// resolve picks for each field the user's name, or else the first usual one that
// the log has. It fails unless that gives a time, a path and a size.
func (n naming) resolve(has func(name string) bool) (names naming, err error) {
	for f, usual := range usualNames {
		if names[f] = n[f]; n[f] == "" {
			if i := slices.IndexFunc(usual, func(name string) bool { return has(name) && !slices.Contains(n[:], name) }); i >= 0 {
				names[f] = usual[i]
			}
		} else if !has(n[f]) {
			return names, fmt.Errorf("there is no field %q, which --log-field names", n[f])
		}
	}
	if names[fieldPath] != "" && n[fieldRequest] == "" {
		// Fastly's "request" is the method alone.
		if names[fieldMethod] == "" {
			names[fieldMethod] = names[fieldRequest]
		}
		names[fieldRequest] = ""
	}
	if names[fieldTime] != "time" && n[fieldDate] == "" {
		names[fieldDate] = ""
	}
	switch {
	case names[fieldTime] == "":
		return names, missingField("time")
	case names[fieldPath]+names[fieldPlainPath]+names[fieldRequest] == "":
		return names, missingField("path")
	case names[fieldBytes] == "":
		return names, missingField("bytes")
	}
	return names, nil
}

func missingField(word string) error {
	return fmt.Errorf("no field is known to hold the %s: name it with --log-field %s=NAME", word, word)
}

// fieldsOf says which field each of a line's columns is.
func (n naming) fieldsOf(columns []string) ([]field, error) {
	names, err := n.resolve(func(name string) bool { return slices.Contains(columns, name) })
	layout := make([]field, len(columns))
	for i, column := range columns {
		layout[i] = field(max(0, slices.Index(names[:], column)))
	}
	return layout, err
}
