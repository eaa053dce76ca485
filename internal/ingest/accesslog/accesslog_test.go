package accesslog

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

const (
	combinedLine = `192.0.2.1 - - [04/Mar/2026:11:00:05 +0100] "GET /vod/a%20%C3%A9/1.ts?token=s3cret HTTP/1.1" 200 1500 "-" "Player/1.0"`
	theRequest   = "2026-03-04T10:00:05Z /vod/a é/1.ts 1500"
)

type savedLog struct {
	text    string
	options Options
	extra   string // the PoP, the offset and the file's size, if any is known
}

var savedLogs = map[string]savedLog{
	"combined":   {text: combinedLine},
	"nginx main": {text: combinedLine + ` "198.51.100.1" rt=0.1`},
	"Apache with a host, a user and quotes": {
		text: `cdn.test:443 2001:db8::1 - Jo Smith [04/Mar/2026:10:00:05 +0000] "GET /vod/a%20\xc3\xa9/1.ts HTTP/2.0" 200 1500 "\"\\" "a \"b\""`,
	},
	"common":      {text: `192.0.2.1 - - [04/Mar/2026:10:00:05 +0000] "GET /vod/a%20%C3%A9/1.ts HTTP/1.0" 200 1500`},
	"varnishncsa": {text: `192.0.2.1 - - [04/Mar/2026:10:00:05 +0000] "GET http://cdn.test:80/vod/a%20%C3%A9/1.ts HTTP/1.1" 200 1500 "-" "-"`},
	"nginx directive": {
		options: Options{Fields: map[string]string{"pop": "$hostname"}, Format: `log_format cache '$hostname $time_local $upstream_addr '
			'$request $status ${body_bytes_sent}b "$sent_http_content_range"';`},
		text:  `ams 04/Mar/2026:10:00:05 +0000 192.0.2.8:80, 192.0.2.9:80 : 192.0.2.7:80 GET /vod/a%20%C3%A9/1.ts HTTP/1.1 206 1500b "bytes 100-1599/9000"`,
		extra: "ams 100 9000",
	},
	"nginx with tabs": {
		options: Options{Format: `$msec\t$scheme://$host$uri$is_args$args\t$bytes_sent`},
		text:    "1772618405.000\thttps://cdn.test/vod/a é/1.ts?x=1\t1500",
	},
	"varnishncsa -F": {
		options: Options{Format: `%h %t %m %U%q %s %b %{Varnish:handling}x "%{Range}i"`},
		text:    `192.0.2.1 [04/Mar/2026:10:00:05 +0000] GET /vod/a%20%C3%A9/1.ts?x 206 1500 hit "bytes=7-"`,
		extra:   " 7 0",
	},
	"CloudFront": {
		text: "#Version: 1.0\n#Fields: sc-status x-edge-location time date cs-uri-stem sc-bytes sc-content-len\n" +
			"200\tFRA2\t10:00:05\t2026-03-04\t/vod/a%2520%25C3%25A9/1.ts\t1500\t1200",
		extra: "FRA2 0 1200",
	},
	"Cloudflare": {
		text: `{"ClientRequestURI":"/vod/a%20%C3%A9/1.ts?x","EdgeColoCode":"AMS","EdgeResponseBytes":1500,` +
			`"EdgeResponseStatus":200,"EdgeStartTimestamp":1772618405000000000}`,
		extra: "AMS 0 0",
	},
	"Fastly through syslog": {
		text: `<134>2026-03-04T10:00:06Z cache-ams1 log[1]: {"timestamp":"2026-03-04T10:00:05+0000","request":"GET",` +
			`"url":"\/vod\/a%20%C3%A9\/1.ts","response_status":"200","response_body_size":1500}`,
	},
	"mapped JSON": {
		options: Options{Fields: map[string]string{"time": "@at", "path": "http.target", "bytes": "sent.size"}},
		text:    `{"@at":"2026-03-04 10:00:05Z","http":{"target":"/vod/a é/1.ts"},"sent.size":1500,"bytes":1}`,
	},
}

func readAll(text string, o Options) (all []Request, stats Stats, err error) {
	stats, err = Read("f", strings.NewReader(text), o, func(r Request) error {
		all = append(all, r)
		return nil
	})
	return all, stats, err
}

func TestEveryFormatGivesTheSameRequest(t *testing.T) {
	for name, log := range savedLogs {
		all, _, err := readAll(log.text, log.options)
		if err != nil || len(all) != 1 {
			t.Errorf("%s: %d requests, %v", name, len(all), err)
			continue
		}
		r := all[0]
		got := fmt.Sprintf("%s %s %d", r.At.Format(time.RFC3339), r.Path, r.Bytes)
		extra := strings.TrimPrefix(fmt.Sprintf("%s %d %d", r.PoP, r.Offset, r.FileSize), " 0 0")
		if got != theRequest || extra != log.extra {
			t.Errorf("%s: got %q and %q", name, got, extra)
		}
	}
}

func TestOnlyContentSentToViewersIsDemand(t *testing.T) {
	log := combinedLine
	for _, change := range [][2]string{
		{" 200 ", " 206 "},
		{" 200 ", " 404 "}, {" 200 ", " 503 "}, {`"GET /vod/a%20%C3%A9/1.ts?token=s3cret HTTP/1.1" 200`, `"\x16\x03" 400`},
		{" 200 ", " 301 "}, {" 200 1500", " 304 -"}, {"GET", "HEAD"}, {"GET", "POST"},
		{"Player/1.0", "cacheadvisor-filler/1"},
		{` "-" "Player/1.0"`, ""}, {"Mar", "Foo"}, {"1500", "-5"},
	} {
		log += "\n" + strings.Replace(combinedLine, change[0], change[1], 1)
	}
	_, stats, err := readAll(log, Options{})
	got := fmt.Sprint(stats.Lines, stats.Requests, stats.Bytes, stats.Errors, stats.NoContent, stats.Own, stats.Unreadable.Count)
	if want := "13 2 3000 3 4 1 3"; err != nil || got != want {
		t.Errorf("got %s, %v; want %s", got, err, want)
	}
	if samples := fmt.Sprint(stats.Unreadable.Samples); !strings.Contains(samples, "line 11") ||
		strings.Contains(samples, "192.0.2.1") || strings.Contains(samples, "s3cret") {
		t.Errorf("samples: %s", samples)
	}
}

func TestCloudFrontColumnsMayChangeMidway(t *testing.T) {
	all, _, err := readAll("#Fields: date time cs-uri-stem sc-bytes\n2026-03-04\t10:00:05\t/a\t1\n"+
		"#Fields: sc-bytes cs-uri-stem timestamp\n2\t/b\t1772618405\n", Options{})
	if err != nil || len(all) != 2 || all[1].Path != "/b" || all[1].Bytes != 2 || !all[1].At.Equal(all[0].At) {
		t.Errorf("got %+v, %v", all, err)
	}
}

func TestRefusalsNameTheCause(t *testing.T) {
	for want, log := range map[string]savedLog{
		"1000 of 1000 lines are unreadable":  {text: strings.Repeat("2001:db8::7 says hello\n", 5000)},
		"2 of 3 lines are unreadable":        {text: combinedLine + "\nx\ny"},
		"--log-field bytes=NAME":             {text: `{"time":1772618405,"url":"/a"}`},
		"--timezone":                         {text: `{"time":"2026-03-04 10:00:05","url":"/a","bytes":1}`},
		`there is no field "when"`:           {text: `{"url":"/a","bytes":1}`, options: Options{Fields: map[string]string{"time": "when"}}},
		"line 1: no field is known to hold":  {text: "#Fields: date time sc-bytes"},
		"no #Fields line":                    {text: "2026-03-04\t10:00:05", options: Options{Format: "cloudfront"}},
		"--log-format: no field is known to": {options: Options{Format: "$remote_addr $request"}},
		"--log-format: write combined":       {options: Options{Format: "squid"}},
		`"colour" is not one of`:             {options: Options{Fields: map[string]string{"colour": "x"}}},
		"the line has no bytes":              {text: `{"time":1772618405,"url":"/a","bytes":null}`},
		"not an HTTP method":                 {text: strings.Replace(combinedLine, "GET", "GET.", 1)},
		"more objects and arrays":            {text: strings.Repeat(`{"a":`, 100_000)},
	} {
		if _, _, err := readAll(log.text, log.options); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "db8") {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func FuzzRead(f *testing.F) {
	for _, log := range savedLogs {
		f.Add(log.text, log.options.Format)
	}
	f.Fuzz(func(t *testing.T, text, format string) {
		all, s, _ := readAll(text, Options{Format: format})
		if s.Lines != s.Requests+s.Errors+s.NoContent+s.Own+s.Unreadable.Count {
			t.Errorf("lines are unaccounted for: %+v", s)
		}
		m, _ := NewMapper(Options{}, nil, true)
		for _, r := range all {
			if key, err := m.key(&r); r.Bytes <= 0 || r.Offset < 0 || err == nil && key.TitleID == "" {
				t.Errorf("accepted %+v as %v", r, key)
			}
		}
	})
}

func TestOwnRequestsAreKnownThoughTheFirstLineHasNoAgent(t *testing.T) {
	const line = `{"ts":1772618405,"status":200,"size":9,"request":{"uri":"/a.ts","headers":{%s}}}` + "\n"
	log := fmt.Sprintf(line, "") + fmt.Sprintf(line, `"User-Agent":["cacheadvisor-filler/1"]`)
	stats, err := Read("caddy.log", strings.NewReader(log), Options{}, func(Request) error { return nil })
	if err != nil || stats.Requests != 1 || stats.Own != 1 {
		t.Errorf("got %+v, %v; want one request and one of our own", stats, err)
	}
}

func TestTimeFormatMayHoldASpace(t *testing.T) {
	var got []Request
	options := Options{Format: `%{%Y-%m-%d %H:%M:%S%z}t %m %U %s %b`}
	_, err := Read("varnish.log", strings.NewReader("2026-03-04 11:00:05+0100 GET /a.ts 200 9\n"), options, func(r Request) error {
		got = append(got, r)
		return nil
	})
	if err != nil || len(got) != 1 || got[0].At.Unix() != 1772618405 || got[0].Path != "/a.ts" {
		t.Errorf("got %+v, %v", got, err)
	}
}
