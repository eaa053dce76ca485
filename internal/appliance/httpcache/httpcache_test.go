package httpcache

import (
	"net/http"
	"strings"
	"testing"
	"time"
)

var noon = time.Date(2026, 3, 19, 12, 0, 0, 0, time.UTC)

// header reads fields that are separated by " | ".
func header(text string) http.Header {
	if text == "" {
		return http.Header{}
	}
	return Fields(strings.ReplaceAll(text, " | ", "\n")).Header()
}

func exchange(request string, status int, response string) Exchange {
	return Exchange{Request: header(request), Status: status, Header: header(response), Sent: noon, Received: noon, DefaultLifetime: time.Hour}
}

func TestLifetime(t *testing.T) {
	for fields, seconds := range map[string]int64{
		"":                            3600,
		"Cache-Control: MAX-AGE=060":  60,
		`Cache-Control: max-age="60"`: 60,
		"Cache-Control: max-age=-60":  0,
		"Cache-Control: max-age=99999999999999999999":                                  1 << 31,
		`Cache-Control: x="a, max-age=9", max-age=60`:                                  60,
		"Cache-Control: max-age=60 | Cache-Control: s-maxage=5":                        5,
		"Cache-Control: max-age=60, no-cache":                                          0,
		"Cache-Control: max-age=60 | Age: 50":                                          10,
		"Cache-Control: max-age=60 | Age: soon":                                        60 - 1<<31,
		"Cache-Control: max-age=60 | Expires: 0":                                       60,
		"Expires: 0":                                                                   0,
		"Expires: Thu, 19 Mar 2026 12:01:00 GMT":                                       60,
		"Expires: Mon, 01 Jan 2001 00:01:00 GMT | Date: Mon, 01 Jan 2001 00:00:00 GMT": 60,
	} {
		r, _ := exchange("", 200, fields).Response()
		if got := r.Expires.Unix() - noon.Unix(); got != seconds {
			t.Errorf("%q is fresh for %d s, want %d", fields, got, seconds)
		}
	}
}

func TestAudience(t *testing.T) {
	for _, c := range []struct {
		request    string
		status     int
		response   string
		catalogued bool
		want       Audience
	}{
		{"", 200, "", false, Anyone},
		{"", 200, "Cache-Control: private", true, Requester},
		{"", 200, "Vary: Accept | Vary: *", true, Requester},
		{"", 200, "Set-Cookie: a=1 | Cache-Control: max-age=60", false, Requester},
		{"", 200, "Set-Cookie: a=1", true, Anyone},
		{"Authorization: a", 200, "Cache-Control: max-age=60", true, Requester},
		{"Authorization: a", 200, "Cache-Control: s-maxage=60", false, Anyone},
		{"Cookie: a=1", 200, "", false, SameCredentials},
		{"Cookie: a=1", 200, "", true, Anyone},
		{"Cookie: a=1", 200, "Cache-Control: max-age=60", false, Anyone},
		{"", 404, "", false, SameCredentials},
		{"", 404, "Cache-Control: max-age=60", false, Anyone},
		{"", 429, "Cache-Control: max-age=60", false, SameCredentials},
		{"", 599, "Cache-Control: max-age=60, must-understand", false, Requester},
	} {
		x := exchange(c.request, c.status, c.response)
		x.Catalogued = c.catalogued
		if _, got := x.Response(); got != c.want {
			t.Errorf("%+v: got %d", c, got)
		}
	}
}

func TestWhichFieldsPass(t *testing.T) {
	r, _ := exchange("", 200, "Connection: x-hop | X-Hop: 1 | Keep-Alive: 5 | Set-Cookie: a=1 | Link: <a> | Link: <b> | Date: then").Response()
	if want := Fields("Date: then\nLink: <a>\nLink: <b>\n"); r.Fields != want {
		t.Errorf("the stored fields are %q, want %q", r.Fields, want)
	}
	forwarded := FieldsOf(Forwarded(header("Cookie: a=1 | X-Forwarded-Host: other | Range: bytes=0-1 | Accept-Encoding: br, GZIP;q=0.5")))
	if want := Fields("Accept-Encoding: gzip\nCookie: a=1\n"); forwarded != want {
		t.Errorf("the forwarded fields are %q, want %q", forwarded, want)
	}
	kept := FieldsOf(FileFields(header("Date: then | Vary: Origin | Access-Control-Allow-Origin: https://a.example | Content-Language: sv")))
	if want := Fields("Content-Language: sv\nVary: Origin\n"); kept != want {
		t.Errorf("a planned file keeps %q, want %q", kept, want)
	}
}

func TestKeys(t *testing.T) {
	ignored := []string{"CMCD"}
	for _, c := range []struct {
		a, b string
		same bool
	}{
		{QueryKey("v=1&CMCD=x", ignored), QueryKey("CMCD=y&v=1", ignored), true},
		{QueryKey("CMCD=x", ignored), "", true},
		{QueryKey("v=1", []string{"*"}), "", true},
		{QueryKey("v=1", ignored), QueryKey("v=2", ignored), false},
		{VariantKey("accept-language", header("Accept-Language: en, DE")), VariantKey("Accept-Language", header("Accept-Language: en,de")), true},
		{VariantKey("A", header("A: ")), VariantKey("A", header("")), false},
		{VariantKey("A, B", header("A: 1")), VariantKey("A, B", header("B: 1")), false},
		{CredentialsKey(header("Cookie: a")), CredentialsKey(header("Cookie: A")), false},
	} {
		if (c.a == c.b) != c.same {
			t.Errorf("%+v", c)
		}
	}
}
