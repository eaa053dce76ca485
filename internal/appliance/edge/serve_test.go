package edge

import (
	"bufio"
	"bytes"
	"fmt"
	"net"
	"net/http"
	"strings"
	"testing"
	"time"

	"cacheadvisor/internal/shared/signedurl"
)

func TestStoredFile(t *testing.T) {
	r := newRig(t)
	n := r.start("a")
	const path = "/t1/a%20b+é.ts"
	body, l := n.hold("/t1/a b+é.ts", 300_000)
	etag := `"` + l.Files[0].SHA256 + `"`
	modified := n.get(path+"?x=1").is(200, body).has("Content-Type", "video/mp2t").has("ETag", etag).
		has("Cache-Status", `"a"; hit`).has("Access-Control-Allow-Origin", "*").has("Accept-Ranges", "bytes").header.Get("Last-Modified")
	n.do("HEAD", path).is(200, []byte{}).has("Content-Length", "300000")

	n.get(path, "Range", "bytes=5-9").is(206, body[5:10]).has("Content-Range", "bytes 5-9/300000")
	n.get(path, "Range", "bytes=-7").is(206, body[299_993:])
	n.get(path, "Range", "bytes=100-999999").is(206, body[100:])
	n.get(path, "Range", "bytes=300000-").is(416, nil).has("Content-Range", "bytes */300000")
	n.get(path, "Range", "frames=1-2").is(200, body)
	n.get(path, "Range", "bytes=0-0"+strings.Repeat(",1-1", maxRanges)).is(200, body)
	if a := n.get(path, "Range", "bytes=0-9,100-109").is(206, nil); !bytes.Contains(a.body, body[100:110]) {
		t.Error("the second range is missing")
	}

	n.get(path, "If-None-Match", etag).is(304, []byte{})
	n.get(path, "If-Modified-Since", modified).is(304, []byte{})
	n.get(path, "If-Match", `"other"`).is(412, nil)
	n.get(path, "If-Range", etag, "Range", "bytes=1-2").is(206, body[1:3])
	n.get(path, "If-Range", `"other"`, "Range", "bytes=1-2").is(200, body)

	n.get(path, "Origin", "https://player.example").has("Access-Control-Expose-Headers", exposedFields[0])
	n.do("OPTIONS", path).is(204, nil).has("Access-Control-Allow-Origin", "*")
	n.do("PURGE", path).is(405, nil).has("Allow", allowedMethods)
	empty, _ := n.hold("/t1/empty.vtt", 0)
	n.get("/t1/empty.vtt").is(200, empty)
	r.wantFetches("/t1/a b+é.ts", 0)
}

func TestNothingIsServedBeforeCatchingUp(t *testing.T) {
	n := newRig(t).start("a")
	body, _ := n.hold("/t1/1.ts", 10)
	n.SetServing(false)
	n.get("/t1/1.ts").is(503, nil).has("Retry-After", "1")
	n.get("/readyz").is(503, nil)
	n.get("/healthz").is(200, nil)
	n.SetServing(true)
	n.get("/readyz").is(200, nil)
	n.get("/t1/1.ts").is(200, body)
}

func TestHostilePaths(t *testing.T) {
	r := newRig(t)
	n := r.start("a")
	n.hold("/t1/1.ts", 10)
	for target, want := range map[string]int{
		"/../../etc/passwd":             400,
		"/t1/%2e%2e/%2e%2e/etc/passwd":  400,
		"/t1/..%2f..%2fetc/passwd":      400,
		`/t1\..\1.ts`:                   400,
		"/t1/1.ts%00":                   400,
		"/t1/%0d%0aSet-Cookie:x":        400,
		"/t1/%c0%ae%c0%ae/1.ts":         400,
		"/%zz":                          400,
		"/" + r.origin.URL + "/t1/1.ts": 400,
		"*":                             404,
		"/":                             404,
		"/~s1.":                         404,
		"/" + strings.Repeat("a", 2000): 414,
		"//t1/./1.ts":                   200,
	} {
		conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", strings.TrimPrefix(n.peer.URL, "http://"))
		r.must(err)
		fmt.Fprintf(conn, "GET %s HTTP/1.1\r\nHost: x\r\n\r\n", target)
		resp, err := http.ReadResponse(bufio.NewReader(conn), nil)
		r.must(err)
		if resp.StatusCode != want {
			t.Errorf("%.40s: got %d, want %d", target, resp.StatusCode, want)
		}
		_, _ = resp.Body.Close(), conn.Close()
	}
	r.locked(func() {
		if len(r.requests)+r.lookups > 0 {
			t.Errorf("the origin saw %v, and the advisor %d lookups", r.requests, r.lookups)
		}
	})
}

func TestSignedURLs(t *testing.T) {
	r := newRig(t)
	var keys signedurl.Keys
	r.must(keys.Set("0123456789abcdef"))
	signed := func(c *Config) { c.SigningKeys = keys }
	shield, n := r.start("shield", signed), r.start("a", signed, func(c *Config) { c.CacheSize = 5000 })
	body, _ := shield.hold("/t1/1.ts", 100)
	prefix := keys.Prefix(signedurl.Grant{Scope: "/t1/", Expires: r.now().Add(time.Hour)})

	n.get(prefix+"/t1/1.ts").is(200, body)
	r.wantFetches("/t1/1.ts", 0)
	n.get("/t1/1.ts").is(403, nil)
	n.get(prefix+"/t2/1.ts").is(403, nil)
	n.get(prefix+"/t1/../t2/1.ts").is(400, nil)
	n.get("/healthz").is(200, nil)

	large, _ := shield.hold("/t1/large.ts", 10_000)
	location := n.get(prefix+"/t1/large.ts").is(302, nil).header.Get("Location")
	shield.get(strings.TrimPrefix(location, shield.peer.URL)).is(200, large)

	claim := n.claim(asShield, "/t1/1.ts").Get(peerHeader)
	shield.get("/t1/1.ts", peerHeader, claim).is(200, body)
	shield.get("/t1/large.ts", peerHeader, claim).is(403, nil)
	for _, forged := range []string{"x", "shield 0 99999999999", "shield 0 99999999999 AAAA"} {
		shield.get("/t1/1.ts", peerHeader, forged).is(403, nil)
	}
	r.advance(time.Hour)
	shield.get("/t1/1.ts", peerHeader, claim).is(403, nil)
	n.get(prefix+"/t1/1.ts").is(403, nil)
}

func TestAnUnsignedClaimEarnsNothing(t *testing.T) {
	r := newRig(t)
	n := r.start("a")
	r.publish("/t1/1.ts", 10)
	for role, want := range map[peerRole]int{asHolder: 404, asOwner: 421, asShield: 421, "other": 421} {
		n.get("/t1/1.ts", peerHeader, string(role)+" 0 0").is(want, nil)
	}
	r.wantFetches("/t1/1.ts", 0)
}

func TestBadSettingsAreNamed(t *testing.T) {
	for want, s := range map[string]Settings{
		"--misses":          {Misses: "some"},
		"--max-connections": {MaxConnections: -1},
		"--peer-ca":         {PeerCAFile: "absent.pem"},
		"belady":            {CachePolicy: "belady"},
	} {
		if _, err := New(Config{Settings: s, Dir: t.TempDir()}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error about %s", err, want)
		}
	}
}

func TestAPlannedFileIsDescribedAsTheOriginDescribedIt(t *testing.T) {
	r := newRig(t)
	n, body := r.start("a"), r.publish("/t1/captions.dfxp", 10)
	header := http.Header{
		"Cache-Control": {"public, max-age=31536000"}, "Content-Type": {"application/ttml+xml"}, allowOrigin: {"https://a.example"},
		"Last-Modified": {"Tue, 04 Mar 2025 10:00:00 GMT"},
	}
	n.fill(r.list("/t1/captions.dfxp", nil, nil), body, header)
	a := n.get("/t1/captions.dfxp").is(200, body)
	for name := range header {
		a.has(name, header.Get(name))
	}
}
