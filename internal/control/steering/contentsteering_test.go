package steering

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"regexp"
	"strings"
	"testing"

	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/purge"
)

func (f fixture) expectPriority(from, target, want string) {
	f.t.Helper()
	var got steeringManifest
	w := f.get(from, target)
	if err := json.Unmarshal(w.Body.Bytes(), &got); err != nil || got.Version != 1 || got.TTL != 10 || strings.Join(got.Priority, " ") != want {
		f.t.Errorf("%s: got %d %s, want %s", target, w.Code, w.Body, want)
	}
}

func TestPathwaysFollowTheRankingAndEndWithTheCDN(t *testing.T) {
	f := newFixture(t, Config{CDNURL: "https://cdn.invalid/vod/"})
	f.expectPriority("192.0.2.1", "/pathways/t1/a.m3u8", "paris london warsaw shield cdn")
	f.expectPriority("192.0.2.1", "/pathways/t1/a.m3u8?among=warsaw,paris,cdn", "paris warsaw cdn")
	for _, a := range f.fleet.Load().appliances {
		a.wire.tripped.Store(true)
	}
	f.expectPriority("192.0.2.1", "/pathways/t1/a.m3u8?among=warsaw,paris,cdn", "cdn")
	if got := f.get("192.0.2.1", "/steer/t1/a.ts?token=1").Header().Get("Location"); got != "https://cdn.invalid/vod/t1/a.ts?token=1" {
		t.Errorf("with no appliance left, a viewer is sent to %s", got)
	}
}

func TestAPlayerIsNotMovedForASmallDifferenceInLoad(t *testing.T) {
	f := newFixture(t, Config{})
	for id, load := range map[string]float64{"paris": 0.6, "london": 0.2, "warsaw": 0.4} {
		f.health.record(event.Status{ApplianceID: id, At: noon, Health: &event.Health{Serving: true, Load: load}}, noon)
	}
	f.expectPriority("203.0.113.1", "/pathways/t1/a.m3u8?_HLS_pathway=paris", "paris london warsaw shield")
	f.expectPriority("203.0.113.1", "/pathways/t1/a.mpd?_DASH_pathway=%22warsaw%22", "warsaw london paris shield")
	f.expectPriority("203.0.113.1", "/pathways/t1/a.m3u8?_HLS_pathway=shield", "london warsaw paris shield")
}

func TestStartDeclaresTheChoices(t *testing.T) {
	f := newFixture(t, Config{})
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch r.URL.RequestURI() {
		case "/t1/all.m3u8?token=1":
			fmt.Fprint(w, "#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nsd.m3u8\n")
		case "/t1/sd.m3u8":
			fmt.Fprint(w, "#EXTM3U\n#EXTINF:4,\n0.ts\n")
		case "/t1/latest.m3u8":
			http.Redirect(w, r, "/t1/all.m3u8", http.StatusFound)
		default:
			w.WriteHeader(http.StatusForbidden)
		}
	}))
	defer server.Close()
	f.fleet.Load().appliances[0].URL = server.URL

	playlist := f.get("192.0.2.1", "/start/t1/all.m3u8?token=1").Body.String()
	serverURI := regexp.MustCompile(`SERVER-URI="(.*)",PATHWAY-ID="paris"`).FindStringSubmatch(playlist)
	if serverURI == nil || !strings.Contains(playlist, "\nhttp://london.invalid/t1/sd.m3u8?for=paris\n") {
		t.Fatalf("got %s", playlist)
	}
	f.expectPriority("192.0.2.1", serverURI[1], "paris london warsaw shield")
	for path, want := range map[string]string{
		"/start/t1/all.m3u8":    "403 ",
		"/start/t1/sd.m3u8":     "302 " + server.URL + "/t1/sd.m3u8",
		"/start/t1/latest.m3u8": "302 /start/t1/all.m3u8",
		"/play/t1/latest.m3u8":  "302 /play/t1/all.m3u8",
	} {
		if w := f.get("192.0.2.1", path); fmt.Sprint(w.Code, " ", w.Header().Get("Location")) != want {
			t.Errorf("%s: got %d to %q, want %s", path, w.Code, w.Header().Get("Location"), want)
		}
	}
}

func TestEveryApplianceHasAValidPathwayOfItsOwn(t *testing.T) {
	seen := map[string]bool{cdnPathway: true}
	for _, id := range []string{"ams-1", "cdn", "köln 1", "köln,1", `"`} {
		pathway := pathwayID(id)
		if seen[pathway] || !regexp.MustCompile(`^[\w.-]+$`).MatchString(pathway) {
			t.Errorf("%q has the pathway %q", id, pathway)
		}
		seen[pathway] = true
	}
}

func TestARegionsLicenceHoldsForItsViewersAndItsAppliances(t *testing.T) {
	f := newFixture(t, Config{})
	fleet := f.fleet.Load()
	fleet.pops[0].Region = "fr"
	fleet.setPurges([]purge.Directive{{Seq: 1, Target: purge.Target{TitleID: "t1"}, Reason: purge.Takedown, Region: "fr"}})
	f.expect("192.0.2.1", "/t1/a", "410")
	f.expect("192.0.2.1", "/t2/a", "200 paris london warsaw shield")
	f.expect("198.51.100.1", "/t1/a", "200 warsaw london shield")
}
