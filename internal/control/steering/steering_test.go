package steering

import (
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/maxmind/mmdbwriter"
	"github.com/maxmind/mmdbwriter/mmdbtype"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/spf13/pflag"

	"cacheadvisor/db"
	"cacheadvisor/internal/ingest/table"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/purge"
	"cacheadvisor/internal/shared/signedurl"
	"cacheadvisor/internal/sqlstore"
	"cacheadvisor/internal/testenv"
)

var noon = time.Date(2026, 3, 19, 12, 0, 0, 0, time.UTC)

// fixture is steering with its memory filled by hand. Every appliance is
// healthy and holds /t1/, and none holds /t2/. The addresses are only ever
// parsed, never dialled.
type fixture struct {
	*Steering
	t   *testing.T
	mux *http.ServeMux
}

func writeFile(t *testing.T, text string) string {
	t.Helper()
	name := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(name, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return name
}

func newFixture(t *testing.T, c Config) fixture {
	t.Helper()
	c.NetworksFile = writeFile(t, "cidr,pop_id,asn,latitude,longitude\n"+
		"192.0.2.0/24,paris,,,\n192.0.2.128/25,,64501,48.9,2.4\n198.51.100.0/24,,,52.5,13.4\n")
	s, err := New(nil, nil, c, func() time.Time { return noon }, prometheus.NewRegistry())
	if err != nil {
		t.Fatal(err)
	}
	fleet := &fleetView{pops: []catalog.PoP{
		{ID: "paris", Role: catalog.Edge, Position: &catalog.Position{Latitude: 48.9, Longitude: 2.4}},
		{ID: "london", Role: catalog.Edge, Position: &catalog.Position{Latitude: 51.5, Longitude: -0.1}},
		{ID: "warsaw", Role: catalog.Edge, ASN: 64501, Position: &catalog.Position{Latitude: 52.2, Longitude: 21}},
		{ID: "shield", Role: catalog.Shield, Position: &catalog.Position{Latitude: 48.9, Longitude: 2.4}},
	}}
	content := &contentView{
		owners: map[string]db.PathOwner{"/t1/": {RenditionID: 1, TitleID: "t1"}, "/t2/": {RenditionID: 2, TitleID: "t2"}},
		held:   map[string]sqlstore.HeldRenditions{},
	}
	s.health.byAppliance = map[string]healthReport{}
	for i, pop := range fleet.pops {
		status := db.ApplianceStatus{ApplianceID: pop.ID, URL: "http://" + pop.ID + ".invalid"}
		fleet.appliances = append(fleet.appliances, appliance{status, &fleet.pops[i], &tripwire{}})
		content.held[pop.ID] = sqlstore.HeldRenditions{Current: []int64{1}}
		s.health.byAppliance[pop.ID] = healthReport{noon, event.Health{Serving: true}}
	}
	s.fleet.Store(fleet)
	s.content.Store(content)
	f := fixture{s, t, http.NewServeMux()}
	s.Mount(f.mux)
	return f
}

func (f fixture) get(from, target string, header ...string) *httptest.ResponseRecorder {
	r := httptest.NewRequest(http.MethodGet, target, nil)
	r.RemoteAddr = from + ":1234"
	for i := 0; i < len(header); i += 2 {
		r.Header.Add(header[i], header[i+1])
	}
	w := httptest.NewRecorder()
	f.mux.ServeHTTP(w, r)
	return w
}

func (f fixture) expect(from, path, want string) {
	f.t.Helper()
	w := f.get(from, "/steer"+path, "Accept", "application/json")
	var list struct{ Choices []choice }
	if err := json.Unmarshal(w.Body.Bytes(), &list); err != nil {
		f.t.Fatal(err)
	}
	got := fmt.Sprint(w.Code)
	for _, c := range list.Choices {
		got += " " + c.ApplianceID
	}
	if got != want {
		f.t.Errorf("%s from %s: got %q, want %q", path, from, got, want)
	}
}

func TestOwnNetworkThenDistanceThenTheShield(t *testing.T) {
	f := newFixture(t, Config{})
	f.expect("192.0.2.1", "/t1/a", "200 paris london warsaw shield")
	f.expect("192.0.2.200", "/t1/a", "200 warsaw paris london shield")
	f.expect("198.51.100.1", "/t1/a", "200 warsaw paris london shield")

	delete(f.content.Load().held, "paris")
	f.expect("192.0.2.1", "/t1/a", "200 london warsaw shield paris")
	f.expect("192.0.2.1", "/t2/a", "200 paris london warsaw shield")
	for path, want := range map[string]string{
		"/steer/t1/a%20%3F.ts": "http://london.invalid/t1/a%20%3F.ts?for=paris",
		"/steer/t2/a":          "http://paris.invalid/t2/a",
	} {
		if w := f.get("192.0.2.1", path); w.Code != http.StatusFound || w.Header().Get("Location") != want {
			t.Errorf("%s: got %d to %s", path, w.Code, w.Header().Get("Location"))
		}
	}
}

func TestAStartKeepsAViewerAtHomeAndDrawsNoneAway(t *testing.T) {
	f := newFixture(t, Config{})
	content := f.content.Load()
	start := sqlstore.HeldRenditions{Current: []int64{1}, OnlyStart: []int64{1}}
	content.held["paris"] = start
	content.held["london"] = start
	f.expect("192.0.2.1", "/t1/a", "200 paris warsaw shield london")
	delete(content.held, "paris")
	f.expect("192.0.2.1", "/t1/a", "200 warsaw shield paris london")
}

func TestLoadBreaksTies(t *testing.T) {
	f := newFixture(t, Config{})
	for id, load := range map[string]float64{"paris": 0.6, "london": 0.2, "warsaw": 0.4} {
		f.health.record(event.Status{ApplianceID: id, At: noon, Health: &event.Health{Serving: true, Load: load}}, noon)
	}
	f.expect("203.0.113.1", "/t1/a", "200 london warsaw paris shield")
}

func TestTheUnfitArePassedOver(t *testing.T) {
	for name, p := range map[string]healthReport{
		"loaded":      {noon, event.Health{Serving: true, Load: 0.81}},
		"crowded":     {noon, event.Health{Serving: true, Connections: 91, MaxConnections: 100}},
		"silent":      {noon.Add(-31 * time.Second), event.Health{Serving: true}},
		"catching up": {noon, event.Health{}},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, Config{})
			f.health.byAppliance["paris"] = p
			f.expect("192.0.2.1", "/t1/a", "200 london warsaw shield")
		})
	}
	f := newFixture(t, Config{})
	appliances := f.fleet.Load().appliances
	appliances[0].Unfit, appliances[1].Draining = db.UnfitPurge, true
	appliances[2].wire.tripped.Store(true)
	f.expect("192.0.2.1", "/t1/a", "200 london shield")
	f.expect("192.0.2.1", "/t2/a", "200 shield")
	appliances[3].Draining = true
	f.expect("192.0.2.1", "/t2/a", "503")
}

func TestSilenceIsNotHeldAgainstAppliancesWhileKafkaIsDown(t *testing.T) {
	h := fleetHealth{byAppliance: map[string]healthReport{"a": {noon, event.Health{Serving: true}}}}
	healthy := func(after time.Duration) bool {
		_, ok := h.load("a", noon.Add(after))
		return ok
	}
	h.setKafkaUp(false, noon.Add(5*time.Second))
	during := healthy(time.Hour)
	h.setKafkaUp(true, noon.Add(time.Hour))
	if just, later := healthy(time.Hour+20*time.Second), healthy(time.Hour+30*time.Second); !during || !just || later {
		t.Errorf("healthy during the outage: %v, just after: %v, once a report is overdue: %v", during, just, later)
	}
}

func TestRefusals(t *testing.T) {
	var keys signedurl.Keys
	if err := keys.Set(strings.Repeat("k", 32)); err != nil {
		t.Fatal(err)
	}
	f := newFixture(t, Config{Keys: keys})
	f.fleet.Load().purges = purge.NewList([]purge.Directive{{Seq: 1, Target: purge.Target{TitleID: "t2"}, Reason: purge.Takedown}})
	signed := func(scope string) string {
		return keys.Prefix(signedurl.Grant{Scope: scope, Expires: noon.Add(time.Hour)})
	}
	f.expect("192.0.2.1", "/t1/a", "403")
	f.expect("192.0.2.1", signed("/t1/")+"/%2e%2e/t2/a", "400")
	f.expect("192.0.2.1", signed("/t2/")+"/t2/a", "410")
	if got := f.get("192.0.2.1", "/steer"+signed("/t1/")+"/t1/a").Header().Get("Location"); got != "http://paris.invalid"+signed("/t1/")+"/t1/a" {
		t.Errorf("got %s", got)
	}
}

func TestForwardedForCountsOnlyFromTrustedProxies(t *testing.T) {
	l := newFixture(t, Config{TrustedProxies: []string{"127.0.0.0/8", "::1"}}).locator
	for _, c := range [][3]string{
		{"192.0.2.1:1", "198.51.100.1", "192.0.2.1"},
		{"127.0.0.1:1", "198.51.100.1", "198.51.100.1"},
		{"[::1]:1", "203.0.113.9, 198.51.100.1:443, 127.0.0.2", "198.51.100.1"},
		{"127.0.0.1:1", "198.51.100.1, unknown", "127.0.0.1"},
	} {
		r := &http.Request{RemoteAddr: c[0], Header: http.Header{"X-Forwarded-For": {c[1]}}}
		if got := l.address(r).String(); got != c[2] {
			t.Errorf("%s for %s: got %s, want %s", c[0], c[1], got, c[2])
		}
	}
}

func TestMaxMindFillsInWhatTheTableLacks(t *testing.T) {
	tree, err := mmdbwriter.New(mmdbwriter.Options{DatabaseType: "test", IncludeReservedNetworks: true})
	_, block, _ := net.ParseCIDR("192.0.2.0/24")
	if err == nil {
		err = tree.Insert(block, mmdbtype.Map{
			"autonomous_system_number": mmdbtype.Uint32(64500),
			"location":                 mmdbtype.Map{"latitude": mmdbtype.Float64(1), "longitude": mmdbtype.Float64(2)},
		})
	}
	var file strings.Builder
	if _, writeErr := tree.WriteTo(&file); err != nil || writeErr != nil {
		t.Fatal(err, writeErr)
	}
	l := newFixture(t, Config{GeoIPFiles: []string{writeFile(t, file.String())}}).locator
	for addr, want := range map[string]string{"192.0.2.1": "paris 64500 &{1 2}", "192.0.2.200": " 64501 &{48.9 2.4}", "2001:db8::1": " 0 <nil>"} {
		if p := l.place(netip.MustParseAddr(addr)); fmt.Sprintf("%s %d %v", p.PoPID, p.ASN, p.Position) != want {
			t.Errorf("%s is at %+v, want %s", addr, p, want)
		}
	}
}

func TestFlagsSettleHowTheNetworksFileIsWritten(t *testing.T) {
	var c Config
	flags := pflag.NewFlagSet("serve", pflag.ContinueOnError)
	c.AddFlags(flags)
	file := writeFile(t, "cidr;pop_id;latitude;longitude\n192.0.2.0/24;k\xf6ln;50,938;6,960\n")
	if err := flags.Parse([]string{"--networks", file, "--encoding", "windows-1252", "--decimal", "comma"}); err != nil {
		t.Fatal(err)
	}
	l, err := newLocator(c)
	if err != nil {
		t.Fatal(err)
	}
	if p := l.place(parseHop("192.0.2.1")); p.PoPID != "köln" || p.Position.Latitude != 50.938 {
		t.Errorf("got %s at %v", p.PoPID, p.Position)
	}
}

func TestADoubtfulPositionIsRefused(t *testing.T) {
	for rows, want := range map[string]string{
		"192.0.2.0/24,n/a,13.4\n":                         "missing, though longitude is given",
		"192.0.2.0/24,52.5,13.4\n192.0.2.0/24,48.9,2.4\n": "listed before",
	} {
		_, err := readNetworks(writeFile(t, "cidr,latitude,longitude\n"+rows), table.Options{})
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v", rows, err)
		}
	}
}

func TestABadNetworksFileNamesItsLine(t *testing.T) {
	_, err := readNetworks(writeFile(t, "cidr,pop_id\n192.0.2.0/24,paris\n192.0.2/33,paris\n"), table.Options{})
	if err == nil || !strings.Contains(err.Error(), "3") || !strings.Contains(err.Error(), "CIDR") {
		t.Errorf("got %v", err)
	}
}

func TestPlayRelaysPlaylistsFromTheFirstApplianceThatAnswers(t *testing.T) {
	f := newFixture(t, Config{})
	for i, status := range []int{http.StatusServiceUnavailable, http.StatusOK} {
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			w.WriteHeader(status)
			fmt.Fprint(w, "#EXTM3U ", r.URL)
		}))
		defer server.Close()
		f.fleet.Load().appliances[i].URL = server.URL
	}
	f.fleet.Load().appliances = f.fleet.Load().appliances[:2]
	if w := f.get("192.0.2.1", "/play/t1/a.m3u8"); w.Code != http.StatusOK || w.Body.String() != "#EXTM3U /t1/a.m3u8" {
		t.Errorf("got %d %s", w.Code, w.Body)
	}
	if w := f.get("192.0.2.1", "/play/t1/0.ts"); w.Code != http.StatusFound {
		t.Errorf("a segment got %d", w.Code)
	}
}

func TestATripwireFollowsItsAppliance(t *testing.T) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	wire := newTripwire(t.Context(), "http://"+listener.Addr().String())
	conn, err := listener.Accept()
	if err != nil || wire.tripped.Load() {
		t.Fatalf("tripped by a live appliance (%v)", err)
	}
	listener.Close()
	conn.Close()
	testenv.Eventually(t, "the wire to trip", wire.tripped.Load)

	if listener, err = net.Listen("tcp", listener.Addr().String()); err != nil {
		t.Fatal(err)
	}
	defer listener.Close()
	testenv.Eventually(t, "the wire to reset", func() bool { return !wire.tripped.Load() })
}
