package logline

import (
	"regexp"
	"slices"
	"strings"
)

// This file holds all that is known about particular servers and CDNs, in three
// tables. Any wrapper may hold any format, and any vendor's names may come as
// JSON, CSV, W3C columns or Parquet. The package comment, in parser.go, says how to add a row.

// wrappers are what log shippers put around a line. They are tried in order.
var wrappers = []wrapper{
	{"RFC 5424 syslog", afterHeader(`^(\d+ )?<\d+>1 (\S+ ){5}(-|(\[([^\]"]|"([^"\\]|\\.)*")*\])+) \x{FEFF}?`)},
	{"RFC 3164 syslog", afterHeader(`^(<\d+>)?(\w{3} +\d+ [\d:]{8}|\d{4}-\d\d-\d\dT\S+) (\S+ )?[^\s:]+: +`)},
	{"Kubernetes", afterHeader(`^\d{4}-\S+ std(out|err) F `)},
	{"kubectl --prefix", afterHeader(`^\[pod/\S+\] `)},
	{"Docker Compose", afterHeader(`^[\w.-]+ +\| `)},
	{"CloudWatch export, or kubectl --timestamps", afterHeader(`^\d{4}-\d\d-\d\dT\S+ `)},
	{"Docker, Fluent Bit", underKey("log")},
	{"Vector, Logstash, CloudWatch", underKey("message")},
	{"journald", underKey("MESSAGE")},
	{"Google Cloud Logging", underKey("textPayload")},
	{"Elasticsearch", underKey("_source.message")},
	{"Loki", underKey("line")},
	{"Splunk", underKey("result._raw")},
}

// formats are the fixed layouts of lines, written as nginx's log_format would
// have them. A variable stands for a field if vendors has its name, and is passed
// over otherwise. The rows are tried in order, and their names are for --log-format.
// The combined format is in combined.go, because operators add to it at both ends.
var formats = []struct{ names, layout string }{
	{"squid trafficserver", `$msec $elapsed $remote_addr $cache_status/$status $bytes_sent $request_method $request_uri $user`},
	{"haproxy", `$remote_addr [$time] $frontend $backend $timers $status $bytes_sent $cookies_and_counters "$request"`},
	{"bunny", `$cache_status|$status|$timestamp|$bytes_sent|$zone|$remote_addr|$referer|$request_uri|$pop|$http_user_agent|`},
	{"istio", `[$time] "$request" $status $flags $details $termination "$failure" $received $bytes_sent $timers "$http_x_forwarded_for" "$http_user_agent" "$id" "$host"`},
	{"envoy", `[$time] "$request" $status $flags $received $bytes_sent $timers "$http_x_forwarded_for" "$http_user_agent" "$id" "$host"`},
	{"alb", `$type $time $balancer $remote_addr $backend $t1 $t2 $t3 $status $backend_status $received $bytes_sent "$request" "$http_user_agent"`},
	{"elb", `$time $balancer $remote_addr $backend $t1 $t2 $t3 $status $backend_status $received $bytes_sent "$request" "$http_user_agent"`},
	{"alibaba", `[$time_local] $remote_addr $proxy $elapsed "$referer" "$request" $status $received $bytes_sent $cache_status "$http_user_agent"`},
	{"s3", `$owner $bucket [$time_local] $remote_addr $requester $id $operation $key "$request" $status $error $bytes_sent $timers "$referer" "$http_user_agent"`},
	// Two common rearrangements of the combined format.
	{"", `$remote_addr $ident $user [$time_local] $status "$request" $body_bytes_sent "$referer" "$http_user_agent"`},
	{"", `$remote_addr $ident $user [$time_local] $host "$request" $status $body_bytes_sent "$referer" "$http_user_agent"`},
}

// vendors holds what each server or CDN calls the fields. Case and punctuation do
// not matter, and dots lead into nested objects. Where a log has several names for
// a field, the earliest here wins, so a body's size comes before one with headers.
var vendors = []vendor{
	{name: "nginx", names: names{
		fieldTime: "time_iso8601 time_local msec", fieldRequest: "request", fieldMethod: "request_method",
		fieldPath: "request_uri", fieldDecodedPath: "uri document_uri", fieldHost: "host http_host server_name",
		fieldBytes: "body_bytes_sent", fieldClient: "remote_addr", fieldForwarded: "http_x_forwarded_for http_x_real_ip",
		fieldAgent: "http_user_agent", fieldCache: "upstream_cache_status sent_http_x_cache sent_http_x_cache_status",
		fieldRange: "sent_http_content_range content_range sc-range-start http_range", fieldLength: "sent_http_content_length",
	}},
	{name: "CloudFront", column: "cs-uri-stem", dialect: dialect{inUTC: true, escapedTwice: true}, names: names{
		fieldDate: "date", fieldMethod: "cs-method", fieldPath: "cs-uri-stem cs-uri cs-url", fieldHost: "x-host-header cs(Host)",
		fieldStatus: "sc-status", fieldClient: "c-ip request_ip", fieldForwarded: "x-forwarded-for cs(X-Forwarded-For)", fieldAgent: "cs(User-Agent)",
		fieldCache: "x-edge-response-result-type x-edge-result-type s-cache-status", fieldPoP: "x-edge-location", fieldLength: "sc-content-len",
	}},
	{name: "Cloudflare", names: names{
		fieldTime: "EdgeStartTimestamp EdgeEndTimestamp", fieldMethod: "ClientRequestMethod", fieldPath: "ClientRequestURI ClientRequestPath",
		fieldHost: "ClientRequestHost", fieldStatus: "EdgeResponseStatus", fieldBytes: "EdgeResponseBodyBytes",
		fieldClient: "ClientIP", fieldAgent: "ClientRequestUserAgent", fieldCache: "CacheCacheStatus", fieldPoP: "EdgeColoCode",
	}},
	{name: "Fastly", names: names{
		fieldPath: "url", fieldStatus: "response_status", fieldBytes: "response_body_size resp_body_size",
		fieldAgent: "request_user_agent", fieldCache: "response_state fastly_info_state", fieldPoP: "fastly_pop server_datacenter",
	}},
	{name: "Akamai DataStream", names: names{
		fieldTime: "reqTimeSec", fieldMethod: "reqMethod", fieldPath: "reqPath", fieldHost: "reqHost", fieldStatus: "statusCode",
		fieldClient: "cliIP", fieldAgent: "UA",
	}},
	{name: "Google Cloud CDN and Media CDN", names: names{
		fieldMethod: "httpRequest.requestMethod", fieldPath: "httpRequest.requestUrl", fieldStatus: "httpRequest.status",
		fieldBytes: "httpRequest.responseSize", fieldClient: "httpRequest.remoteIp", fieldAgent: "httpRequest.userAgent",
		fieldCache: "statusDetails httpRequest.cacheHit",
	}},
	{name: "Azure Front Door", column: "TimeGenerated", dialect: dialect{inUTC: true}, names: names{
		fieldTime: "TimeGenerated", fieldMethod: "httpMethod httpMethod_s", fieldPath: "requestUri_s",
		fieldStatus: "httpStatusCode httpStatusCode_d httpStatusCode_s", fieldBytes: "responseBytes responseBytes_s",
		fieldClient: "clientIp_s", fieldAgent: "userAgent_s",
	}},
	{name: "Bunny", names: names{fieldPath: "PathAndQuery", fieldClient: "RemoteIp", fieldCache: "Cached"}},
	{name: "Envoy", names: names{fieldHost: "authority", fieldStatus: "response_code", fieldClient: "downstream_remote_address"}},
	{name: "Traefik", names: names{
		fieldTime: "StartUTC", fieldPath: "RequestPath", fieldHost: "RequestHost", fieldStatus: "DownstreamStatus",
		fieldBytes: "DownstreamContentSize", fieldClient: "ClientHost",
	}},
	{name: "Caddy", names: names{
		fieldClient: "request.client_ip request.remote_ip", fieldAgent: "request.headers.User-Agent",
		fieldRange: "resp_headers.Content-Range request.headers.Range",
	}},
	{name: "Elastic Common Schema", names: names{
		fieldMethod: "http.request.method", fieldPath: "url.original url.path", fieldHost: "url.domain",
		fieldStatus: "http.response.status_code", fieldBytes: "http.response.body.bytes http.response.bytes",
		fieldClient: "source.ip", fieldAgent: "user_agent.original",
	}},
	{name: "OpenTelemetry", names: names{fieldPath: "url.full", fieldBytes: "http.response.body.size", fieldClient: "client.address"}},
	{name: "Datadog", names: names{
		fieldPath: "http.url", fieldBytes: "network.bytes_written", fieldClient: "network.client.ip",
	}},
	{name: "Traffic Server", names: names{
		fieldMethod: "cqhm", fieldStatus: "pssc", fieldBytes: "pscl", fieldClient: "chi", fieldAgent: "uas", fieldCache: "crc",
	}},
	{name: "Wowza", column: "x-event", refusal: "this is Wowza's log, whose sc-bytes is a connection's running total and not " +
		"the size of one answer: import the log of the cache or CDN in front of it"},
	{name: "common words", names: names{
		fieldTime: "timestamp timestamp(ms) time ts time_start start_time started_at datetime", fieldDate: "day",
		fieldRequest: "req", fieldMethod: "method verb", fieldPath: "path request_url uri_path", fieldHost: "vhost",
		fieldStatus: "status http_status http_code code response",
		fieldBytes:  "bytes_sent sc-bytes EdgeResponseBytes bytes_out bytes sent_bytes response_size size",
		fieldClient: "client ip remote_address remote src", fieldForwarded: "forwarded_for xff", fieldAgent: "user_agent agent",
		fieldCache: "cache_status x_cache cache", fieldPoP: "pop_id pop", fieldRange: "range",
	}},
}

// envelopes are the keys under which log shippers nest a vendor's fields.
var envelopes = []string{"properties", "jsonPayload", "_source", "fields", "attributes", "data", "record", "json", "nginx", "access"}

type vendor struct {
	name  string
	names names // each is a list, with spaces between

	// column, if set, is a name that only this vendor's logs have. Such a log is read
	// in the dialect or, if there is a refusal, is refused with that message.
	column string
	dialect
	refusal string
}

func (v *vendor) wrote(titles []string) bool {
	isOwn := func(title string) bool { return letters(title) == letters(v.column) }
	return v.column != "" && slices.ContainsFunc(titles, isOwn)
}

// knownNames holds every vendor's names for each field, as letters returns them.
var knownNames = func() (all [fieldCount][]string) {
	for _, v := range vendors {
		for f, list := range v.names {
			for name := range strings.FieldsSeq(list) {
				all[f] = append(all[f], letters(name))
			}
		}
	}
	return all
}()

// diagnostic matches a line from the error log of nginx, Squid or Apache, or from the
// start-up of nginx's container.
var diagnostic = regexp.MustCompile(`\d{4}/\d\d/\d\d \d\d:\d\d:\d\d (\[[a-z]{4,6}\]|kid\d+\|)|` +
	`\d{4}\] \[\w*:[a-z]{4,6}\]|/docker-entrypoint\.sh: `)

// IsDiagnostic reports whether a line that Parse could not read is a server's message.
// Containers mix those with requests, and a log folder has them under many names.
func IsDiagnostic(line string) bool { return diagnostic.MatchString(line) }
