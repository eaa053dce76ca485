package logline

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"
)

const (
	combinedLine = `192.0.2.1 - - [04/Mar/2026:11:00:05 +0100] "GET /vod/a%20%C3%A9/1.ts?token=s3cret HTTP/1.1" 200 1500 "-" "Player/1.0"`
	target       = "/vod/a%20%C3%A9/1.ts"
	theRequest   = "2026-03-04T10:00:05Z /vod/a é/1.ts 1500"
)

type knownLog struct {
	text    string
	options Options
	details string // as describe gives them
}

var (
	paris, _ = time.LoadLocation("Europe/Paris")
	tokyo, _ = time.LoadLocation("Asia/Tokyo")
)

// knownLogs all hold theRequest.
var knownLogs = map[string]knownLog{
	"combined": {text: combinedLine, details: "client=192.0.2.1"},
	"nginx main, with additions": {
		text:    strings.Replace(combinedLine, " 200 ", " 206 ", 1) + ` "198.51.100.1, 10.0.0.1" rt=0.1 ua="10.0.0.2" cs="HIT" "bytes 100-1599/9000"`,
		details: "client=198.51.100.1 cache=1 offset=100 size=9000",
	},
	"combined, with a cache status": {text: combinedLine + " EXPIRED", details: "client=192.0.2.1 cache=2"},
	"a range that is not logged":    {text: strings.Replace(combinedLine, " 200 ", " 206 ", 1), details: "client=192.0.2.1 offset=-1"},
	"Apache with a host, a user and quotes": {
		text:    `cdn.test:443 2001:db8::1 - Jo Smith [04/Mar/2026:10:00:05 +0000] "GET /vod/a%20\xc3\xa9/1.ts HTTP/2.0" 200 1500 "\"\\" "a \"b\""`,
		details: "host=cdn.test:443 client=2001:db8::1",
	},
	"common": {text: `192.0.2.1 - - [04/Mar/2026:10:00:05 +0000] "GET ` + target + ` HTTP/1.0" 200 1500`, details: "client=192.0.2.1"},
	"varnishncsa": {
		text:    `192.0.2.1 - - [04/Mar/2026:10:00:05 +0000] "GET http://cdn.test:80` + target + ` HTTP/1.1" 200 1500 "-" "-"`,
		details: "host=cdn.test:80 client=192.0.2.1",
	},
	"nginx directive": {
		options: Options{Fields: map[string]string{"pop": "$hostname"}, Format: `log_format cache '$hostname $time_local $upstream_addr '
			'$request $status ${body_bytes_sent}b "$sent_http_content_range"';`},
		text:    `ams 04/Mar/2026:10:00:05 +0000 192.0.2.8:80, 192.0.2.9:80 : 192.0.2.7:80 GET ` + target + ` HTTP/1.1 206 1500b "bytes 100-1599/9000"`,
		details: "pop=ams offset=100 size=9000",
	},
	"nginx with tabs": {
		options: Options{Format: `$msec\t$scheme://$host$uri$is_args$args\t$bytes_sent`},
		text:    "1772618405.000\thttps://cdn.test/vod/a é/1.ts?x=1\t1500", details: "host=cdn.test",
	},
	"varnishncsa -F": {
		options: Options{Format: `%h %{%Y-%m-%d %H:%M:%S%z}t %m %U%q %>s %b %{Varnish:handling}x "%{Range}i"`},
		text:    `192.0.2.1 2026-03-04 11:00:05+0100 GET ` + target + `?x 206 1500 hit "bytes=7-"`,
		details: "client=192.0.2.1 cache=1 offset=7",
	},
	"Squid and Traffic Server": {
		text:    "1772618405.000     31 192.0.2.1 TCP_MEM_HIT/200 1500 GET http://cdn.test" + target + " - NONE/- video/mp2t",
		details: "host=cdn.test client=192.0.2.1 cache=1",
	},
	"HAProxy": {
		options: Options{Zone: paris},
		text:    `192.0.2.1:50112 [04/Mar/2026:11:00:05.000] public~ origins/o1 0/0/1/9/+31 200 +1500 - - ---- 3/3/1/1/0 0/0 {a|b c} "GET ` + target + ` HTTP/1.1"`,
		details: "client=192.0.2.1",
	},
	"Bunny": {
		text:    "MISS|200|1772618405000|1500|100200|192.0.2.0|-|https://cdn.test" + target + "|AMS|Player/1.0|0f|NL",
		details: "host=cdn.test pop=AMS client=192.0.2.0 cache=2",
	},
	"Envoy": {
		text:    `[2026-03-04T10:00:05.000Z] "GET ` + target + ` HTTP/2" 200 - 0 1500 12 9 "192.0.2.1" "Player/1.0" "id" "cdn.test" "10.0.0.1:80"`,
		details: "host=cdn.test client=192.0.2.1",
	},
	"Istio": {
		text:    `[2026-03-04T10:00:05.000Z] "GET ` + target + ` HTTP/2" 200 - via_upstream - "-" 0 1500 12 9 "192.0.2.1" "Player/1.0" "id" "cdn.test" "10.0.0.1:80" out`,
		details: "host=cdn.test client=192.0.2.1",
	},
	"Application Load Balancer": {
		text:    `h2 2026-03-04T10:00:05.000000Z app/lb/5 192.0.2.1:2817 10.0.0.1:80 0.000 0.001 0.000 200 200 34 1500 "GET https://cdn.test:443` + target + ` HTTP/2.0" "Player/1.0" - -`,
		details: "host=cdn.test:443 client=192.0.2.1",
	},
	"S3": {
		text:    `79a5 films [04/Mar/2026:10:00:05 +0000] 192.0.2.1 - 3E57 REST.GET.OBJECT vod/1.ts "GET ` + target + ` HTTP/1.1" 200 - 1500 1500 7 6 "-" "Player/1.0" -`,
		details: "client=192.0.2.1",
	},
	"CloudFront, whose columns may change midway": {
		options: Options{Zone: tokyo},
		text: "#Fields: date time cs-uri-stem sc-bytes\n#Fields: sc-status x-edge-location time date cs-uri-stem sc-bytes sc-content-len\n" +
			"200\tFRA2\t10:00:05\t2026-03-04\t/vod/a%2520%25C3%25A9/1.ts\t1500\t1200",
		details: "pop=FRA2 size=1200",
	},
	"CloudFront as JSON": {
		options: Options{Zone: tokyo},
		text:    `{"date":"2026-03-04","time":"10:00:05","cs-uri-stem":"/vod/a%2520%25C3%25A9/1.ts","sc-status":"200","sc-bytes":"1500","x-edge-result-type":"RefreshHit"}`,
		details: "cache=1",
	},
	"W3C with a quoted value": {
		text: "#Fields: date time cs-uri-stem sc-status cs(Cookie) time-taken sc-bytes\n" + `2026-03-04 10:00:05 ` + target + ` 200 "a=""1""; b=2" 31 1500`,
	},
	"CSV":                    {text: "Time;User Agent;URL;Status Code;Bytes Sent\n2026-03-04 10:00:05Z;\"a; b\";" + target + ";200;1.500\nTime;User Agent;URL;Status Code;Bytes Sent"},
	"CSV from a spreadsheet": {text: "time,url,status,bytes\n1772618405," + target + `,200.0,"1,500"`},
	"Cloudflare": {
		text: `{"ClientRequestURI":"` + target + `?x","EdgeColoCode":"AMS","EdgeResponseBytes":1500,"CacheCacheStatus":"dynamic",` +
			`"EdgeResponseStatus":200,"EdgeStartTimestamp":1772618405000000000}`,
		details: "pop=AMS cache=2",
	},
	"Fastly": {text: `{"timestamp":"2026-03-04T10:00:05+0000","request":"GET","url":"\/vod\/a%20%C3%A9\/1.ts","response_status":"200","response_body_size":1500}`},
	"Akamai": {
		text:    `{"reqTimeSec":"1772618405","cliIP":"192.0.2.1","reqHost":"cdn.test","reqMethod":"GET","reqPath":"` + target + `","statusCode":"200","bytes":"1500","cacheStatus":"1"}`,
		details: "host=cdn.test client=192.0.2.1 cache=1",
	},
	"Google": {
		text: `{"timestamp":"2026-03-04T10:00:05Z","jsonPayload":{"statusDetails":"response_from_cache"},` +
			`"httpRequest":{"requestUrl":"https://cdn.test` + target + `","status":200,"responseSize":"1500","cacheHit":true}}`,
		details: "host=cdn.test cache=1",
	},
	"Azure": {
		text:    `{"time":"2026-03-04T10:00:05Z","properties":{"httpMethod":"GET","requestUri":"https://cdn.test:443` + target + `","httpStatusCode":"200","responseBytes":"1500"}}`,
		details: "host=cdn.test:443",
	},
	"Caddy": {
		text:    `{"ts":1772618405.0,"status":206,"size":1500,"request":{"remote_ip":"192.0.2.1","method":"GET","uri":"` + target + `","headers":{"Range":["bytes=5-"]}}}`,
		details: "client=192.0.2.1 offset=5",
	},
	"two spaces before the request": {text: strings.Replace(combinedLine, `] "`, `]  "`, 1), details: "client=192.0.2.1"},
	"status and size in quotes":     {text: strings.Replace(combinedLine, "200 1500", `"200" "1500"`, 1), details: "client=192.0.2.1"},
	"status before the request": {
		text: `192.0.2.1 - - [04/Mar/2026:10:00:05 +0000] 200 "GET ` + target + ` HTTP/1.1" 1500 "-" "Player/1.0" "-"`, details: "client=192.0.2.1",
	},
	"host before the request": {text: strings.Replace(combinedLine, `] "`, `] cdn.test "`, 1), details: "host=cdn.test client=192.0.2.1"},
	"HAProxy on IPv6": {
		options: Options{Zone: paris},
		text:    `2001:db8::1:50112 [04/Mar/2026:11:00:05.000] public origins/o1 0/0/1/9/31 200 1500 - - ---- 3/3/1/1/0 0/0 "GET ` + target + ` HTTP/1.1"`,
		details: "client=2001:db8::1",
	},
	"Classic Load Balancer": {
		text:    `2026-03-04T10:00:05.000000Z lb 192.0.2.1:2817 10.0.0.1:80 0.000 0.001 0.000 200 200 0 1500 "GET ` + target + ` HTTP/1.1" "Player/1.0" - -`,
		details: "client=192.0.2.1",
	},
	"Alibaba": {
		text:    `[4/Mar/2026:18:00:05 +0800] 192.0.2.1 - 12 "-" "GET http://cdn.test` + target + `" 200 190 1500 HIT "Player/1.0" "video/mp2t"`,
		details: "host=cdn.test client=192.0.2.1 cache=1",
	},
	"LTSV":   {text: "time:[04/Mar/2026:10:00:05 +0000]\treq:GET " + target + " HTTP/1.1\tstatus:200\tsize:1500\tua:Player/1.0"},
	"logfmt": {text: `time=2026-03-04T10:00:05Z agent="a \"b\" status=404" path=` + target + `?a=1 status=200 bytes_out="1500" size=9`},
	"Traffic Server's names": {
		text: "1772618405.000 chi=192.0.2.1 url=" + target + " cqhm=GET pssc=200 pscl=1500 crc=TCP_HIT", details: "client=192.0.2.1 cache=1",
	},
	"a cache status before the status": {text: "#Fields: timestamp sc-status sc-bytes cs-uri-stem\n1772618405 TCP_HIT/200 1500 " + target},
	"Fluent Bit":                       {text: `{"date":1772618405.0,"remote":"192.0.2.1","path":"` + target + `","code":"200","size":"1500"}`, details: "client=192.0.2.1"},
	"Logstash":                         {text: `{"@timestamp":"2026-03-04T10:00:05Z","verb":"GET","request":"` + target + `","response":"200","bytes":"1500"}`},
	"Datadog": {
		text: `{"date":"2026-03-04T10:00:05Z","status":"info","http":{"url":"` + target + `","status_code":200},"network":{"bytes_written":1500}}`,
	},
	"a request's id":             {text: `{"time":1772618405,"req":"7f3a","url":"` + target + `","status":200,"bytes":1500}`},
	"a date beside a whole time": {text: "date,time,url,status,bytes\n2026-03-04,2026-03-04T10:00:05Z," + target + ",200,1500"},
	"named fields": {
		options: Options{Fields: map[string]string{"time": "@at", "path": "http.target.0", "bytes": "sent.size", "status": "none"}},
		text:    `{"@at":"2026-03-04 10:00:05Z","http":{"target":["/vod/a é/1.ts"]},"sent.size":1500,"bytes":404}`,
	},
}

// parse returns the requests of a log, and its first error.
func parse(text string, o Options) ([]Request, error) {
	p, err := NewParser(o)
	if err != nil {
		return nil, err
	}
	var all []Request
	for line := range strings.SplitSeq(text, "\n") {
		req, err := p.Parse(line)
		if err != nil {
			return all, err
		}
		if req != nil {
			all = append(all, *req)
		}
	}
	return all, nil
}

func check(t *testing.T, name string, log knownLog) {
	t.Helper()
	all, err := parse(log.text, log.options)
	if err != nil || len(all) != 1 {
		t.Errorf("%s: %d requests, %v", name, len(all), err)
		return
	}
	r := all[0]
	var details []string
	for _, d := range [][2]any{{"host", r.Host}, {"pop", r.PoP}, {"client", r.Client}, {"cache", r.Cache}, {"offset", r.Offset}, {"size", r.FileSize}} {
		if text := fmt.Sprint(d[1]); text != "" && text != "0" {
			details = append(details, fmt.Sprint(d[0], "=", text))
		}
	}
	got := fmt.Sprintf("%s %s %d", r.At.Format(time.RFC3339), r.Path, r.Bytes)
	if got != theRequest || strings.Join(details, " ") != log.details || r.Outcome() != Delivered {
		t.Errorf("%s: got %q and %q, with outcome %d", name, got, details, r.Outcome())
	}
}

func TestEveryFormatInEveryWrapperGivesTheSameRequest(t *testing.T) {
	headers := []string{
		`<190>1 2026-03-04T10:00:06Z edge1 nginx 812 - [timeQuality tzKnown="1" note="a\]b"][x] `, "<190>1 2026-03-04T10:00:06Z edge1 nginx - - - ",
		"Mar  4 10:00:06 edge1 nginx[812]: ", "<134>2026-03-04T10:00:06Z cache-ams1 log[1]: ",
		"2026-03-04T10:00:06.000000001Z stdout F ", "web-1  | ", "[pod/web-1/nginx] ", "2026-03-04T10:00:06.000Z ",
	}
	for name, log := range knownLogs {
		check(t, name, log)
		if strings.Contains(log.text, "\n") || log.options.Format != "" {
			continue
		}
		for _, header := range headers {
			check(t, name+" after "+header, knownLog{header + log.text, log.options, log.details})
		}
		for _, key := range []string{"log", "message", "MESSAGE", "textPayload", "line"} {
			wrapped := fmt.Sprintf(`{%q:%s,"time":"2026-03-04T10:00:06Z"}`, key, strconv.Quote(log.text+"\n"))
			check(t, name+" under "+key, knownLog{wrapped, log.options, log.details})
			check(t, name+" under "+key+", after syslog", knownLog{headers[0] + wrapped, log.options, log.details})
		}
	}
}

func TestEveryRowOfFormatsHasASample(t *testing.T) {
	used := map[format]bool{}
	for _, log := range knownLogs {
		p, err := NewParser(log.options)
		if err != nil {
			t.Fatal(err)
		}
		p.Parse(log.text)
		used[p.format] = true
	}
	for i, row := range formats {
		if !used[builtIn()[i]] {
			t.Errorf("no line in knownLogs is read as %s", row.layout)
		}
	}
}

func TestEachLineGetsItsOwnSecondAndZone(t *testing.T) {
	var lines, want []string
	for _, clock := range []string{"11:00:05 +0100", "11:00:59 +0100", "11:00:07 +0000", "11:01:07 +0000", "11:01:00 +0000"} {
		lines = append(lines, strings.Replace(combinedLine, "11:00:05 +0100", clock, 1))
		at, _ := time.Parse(commonLogTime, "04/Mar/2026:"+clock)
		want = append(want, at.UTC().String())
	}
	all, err := parse(strings.Join(lines, "\n"), Options{})
	for i := range want {
		if err != nil || all[i].At.String() != want[i] {
			t.Fatalf("line %d: got %v, %v; want %s", i+1, all, err, want[i])
		}
	}
}

func TestOnlyContentSentToViewersIsDelivered(t *testing.T) {
	for change, want := range map[[2]string]Outcome{
		{" 200 ", " 206 "}: Delivered, {"Player/1.0", "Mozilla/5.0 (Smart Monitor)"}: Delivered,
		{" 200 ", " 404 "}: Failed, {" 200 ", " 503 "}: Failed, {`GET ` + target + `?token=s3cret HTTP/1.1" 200`, `\x16\x03" 400`}: Failed,
		{" 200 ", " 301 "}: NoContent, {" 200 1500", " 304 -"}: NoContent, {"GET", "HEAD"}: NoContent,
		{"Player/1.0", "cacheadvisor-filler/1"}: OwnFill, {"Player/1.0", "ELB-HealthChecker/2.0"}: HealthCheck,
	} {
		all, err := parse(strings.Replace(combinedLine, change[0], change[1], 1), Options{})
		if err != nil || all[0].Outcome() != want {
			t.Errorf("%q: got %+v, %v", change[1], all, err)
		}
	}
}

func TestFieldsUnderOtherNamesStillDecideTheCount(t *testing.T) {
	const line = `{"ts":1772618405,"status":%d,"url":"/a.ts","how":%q%s}` + "\n"
	log := fmt.Sprintf(line, 200, "HEAD", `,"size":9`) + fmt.Sprintf(line, 200, "GET", `,"size":9,"who":"cacheadvisor-filler/1"`) + fmt.Sprintf(line, 304, "GET", "")
	all, err := parse(log, Options{})
	if err != nil || all[0].Outcome() != NoContent || all[1].Outcome() != OwnFill || all[2].Outcome() != NoContent {
		t.Errorf("got %+v, %v", all, err)
	}
}

func TestErrorsNameTheCause(t *testing.T) {
	for want, log := range map[string]knownLog{
		"no known format":                    {text: "2001:db8::7 says hello"},
		`does not follow`:                    {text: combinedLine + "\n" + strings.TrimSuffix(combinedLine, ` "-" "Player/1.0"`)},
		"--log-field bytes=NAME":             {text: `{"time":1772618405,"url":"/a"}`},
		"--timezone":                         {text: `{"time":"2026-03-04 10:00:05","url":"/a","bytes":1}`},
		`there is no field "when"`:           {text: `{"url":"/a","bytes":1}`, options: Options{Fields: map[string]string{"time": "when"}}},
		"no #Fields line":                    {text: "2026-03-04\t10:00:05", options: Options{Format: "cloudfront"}},
		"--log-format: no field is known to": {options: Options{Format: "$remote_addr $request"}},
		"--log-format: write combined":       {options: Options{Format: "lighttpd"}},
		`"colour" is not one of`:             {options: Options{Fields: map[string]string{"colour": "x"}}},
		"not a number of three digits":       {text: `{"time":1772618405,"url":"/a","bytes":1,"status":1}`},
		"has no time of day":                 {text: `{"date":"2026-03-04","hour":10,"url":"/a","bytes":1}`},
		"the line has no bytes":              {text: `{"time":1772618405,"url":"/a","bytes":null}`},
		"not an HTTP method":                 {text: strings.Replace(combinedLine, "GET", "GET.", 1)},
		"not a number of bytes":              {text: strings.Replace(combinedLine, "1500", "-5", 1)},
		"more objects and arrays":            {text: strings.Repeat(`{"a":`, 100_000)},
		"the line has 5 columns":             {text: "#Fields: timestamp cs-uri-stem cs(Cookie) sc-bytes\n1772618405 /a a=1; 2 1500"},
	} {
		if _, err := parse(log.text, log.options); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestLogIsRefusedRatherThanMiscounted(t *testing.T) {
	for want, text := range map[string]string{
		"--log-field status=answer": `{"time":1772618405,"url":"/a","answer":404,"bytes":1}`,
		"--log-field status=Result": "time,url,Result,bytes\n1772618405,/a,200,1",
		"--log-field status=rc":     "time,url,rc,bytes\n1772618405,/a,499,0\n1772618405,/a,404,1",
		"--log-field status=later":  `{"time":1772618405,"url":"/a","bytes":1}` + "\n" + `{"time":1772618405,"url":"/a","later":404,"bytes":1}`,
		"--log-field path=NAME":     "#Fields: date time sc-bytes",
		"--log-field bytes=NAME":    "time,url,status,volume",
		"running total":             "#Fields: date time x-event x-status sc-bytes cs-uri-stem\n2026-03-04\t10:00:05\tstop\t200\t5\t/a",
		"--date-order":              "time,url,status,bytes\n03/04/2026 10:00:05Z,/a,200,1",
	} {
		_, err := parse(text, Options{})
		if _, isFatal := errors.AsType[*LogError](err); !isFatal || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, log := range knownLogs {
		f.Add(log.text, log.options.Format)
	}
	f.Fuzz(func(t *testing.T, text, format string) {
		all, _ := parse(text, Options{Format: format})
		for _, r := range all {
			if r.Outcome() == Delivered && (r.Bytes <= 0 || r.Offset < -1 || r.Path == "") {
				t.Errorf("accepted %+v", r)
			}
		}
	})
}
