package server

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/bus"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/purge"
	"cacheadvisor/internal/shared/secure"
	"cacheadvisor/internal/testenv"
)

var video = catalog.RenditionKey{TitleID: "t1", Kind: catalog.Video}

// fixture is a running server over one PoP with the appliances a and b, and one file.
type fixture struct {
	*Server
	t           *testing.T
	client      *http.Client
	databaseURL string
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func start(t *testing.T, c Config) fixture { return startWith(t, c, func([]string, *bus.Bus) {}) }

// startWith lets the test make topics before the server does.
func startWith(t *testing.T, c Config, makeTopics func(brokers []string, events *bus.Bus)) fixture {
	t.Parallel()
	ctx := t.Context()
	databaseURL := testenv.Database(t)
	store := must(db.Open(ctx, databaseURL))
	t.Cleanup(store.Close)
	must(store.ImportPoPs(ctx, db.Values([]catalog.PoP{{ID: "p", Timezone: "UTC", Role: catalog.Edge, CapacityBytes: 20}})))
	must(store.ImportAppliances(ctx, db.Values([]catalog.Appliance{
		{ID: "a", PoPID: "p", CapacityBytes: 10, URL: "http://127.0.0.1:0/a"}, {ID: "b", PoPID: "p", CapacityBytes: 10, URL: "http://127.0.0.1:0/b"},
	})))
	must(store.ImportSegments(ctx, db.Values([]catalog.Segment{{RenditionKey: video, File: catalog.File{Path: "/t1/0.ts", SizeBytes: 1}}}), db.ReplaceTitles))
	var kafkaConfig bus.Config
	kafkaConfig.Brokers, kafkaConfig.TopicPrefix = testenv.Kafka(t)
	kafka := must(bus.Open(kafkaConfig))
	t.Cleanup(kafka.Close)
	makeTopics(kafkaConfig.Brokers, kafka)

	c.Listen = "127.0.0.1:0"
	f := fixture{must(New(ctx, store, kafka, c)), t, &http.Client{
		Transport:     &http.Transport{TLSClientConfig: must(secure.ClientTLS(c.TLS.CertFile))},
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}, databaseURL}
	stopped := make(chan error)
	go func() { stopped <- f.Run(ctx) }()
	t.Cleanup(func() {
		if err := <-stopped; err != nil {
			t.Error(err)
		}
	})
	f.await("/readyz", "200 ok")
	return f
}

// get returns the status, any Location, and the body.
func (f fixture) get(path, token string) string {
	r := must(http.NewRequest(http.MethodGet, f.URL()+path, nil))
	if token != "" {
		r.Header.Set("Authorization", "Bearer "+token)
	}
	resp := must(f.client.Do(r))
	defer resp.Body.Close()
	return fmt.Sprintf("%d %s%s", resp.StatusCode, resp.Header.Get("Location"), must(io.ReadAll(resp.Body)))
}

func (f fixture) await(path, want string) {
	f.t.Helper()
	testenv.EventuallyNil(f.t, func() error {
		if got := f.get(path, ""); !strings.Contains(got, want) {
			return fmt.Errorf("%s gives %.300s, want %s", path, got, want)
		}
		return nil
	})
}

func (f fixture) publish(topic string, payloads ...string) {
	f.t.Helper()
	var messages []bus.Message
	for _, p := range payloads {
		messages = append(messages, bus.Message{Topic: topic, Value: []byte(p)})
	}
	testenv.EventuallyNil(f.t, func() error { return f.kafka.Publish(f.t.Context(), messages...) })
}

func report(applianceID string, health event.Health, renditions ...event.RenditionStatus) string {
	now := time.Now()
	return string(must(json.Marshal(event.Status{ApplianceID: applianceID, At: now, Seq: now.UnixNano(), Health: &health, Renditions: renditions})))
}

func TestAPublicAddressNeedsASecret(t *testing.T) {
	for _, address := range []string{":0", "0.0.0.0:0", "[::]:0"} {
		if err := new(Server).listen(t.Context(), Config{Listen: address}); err == nil || !strings.Contains(err.Error(), "ADVISOR_TOKEN") {
			t.Errorf("%s: got %v", address, err)
		}
	}
}

func TestTokensOverTLS(t *testing.T) {
	var pair secure.KeyPair
	pair.CertFile, pair.KeyFile = testenv.Certificate(t)
	f := start(t, Config{Token: "sesame", TLS: pair})
	own := must(f.store.CreateCredential(t.Context(), db.Credential{Name: "a", Role: db.RoleAppliance, ApplianceID: "a"}))
	reader := must(f.store.CreateCredential(t.Context(), db.Credential{Name: "grafana", Role: db.RoleRead}))
	for _, c := range [][3]string{
		{"/healthz", "", "200"},
		{"/v1/appliances/a", "", "401"},
		{"/v1/appliances/a", "wrong", "401"},
		{"/v1/appliances/a", "sesame", "200"},
		{"/v1/appliances/a/plan", own, "200"},
		{"/v1/appliances/a/lookup?path=t1/0.ts", own, "200"},
		{"/v1/appliances/a/lookup?path=../x", own, "400"},
		{"/v1/appliances/a/purges/%00", own, "404"},
		{"/v1/appliances/b/plan", own, "403"},
		{"/metrics", own, "403"},
		{"/metrics", reader, "200"},
		{"/v1/appliances/nobody", reader, "404"},
	} {
		if got := f.get(c[0], c[1]); !strings.HasPrefix(got, c[2]) {
			t.Errorf("%s: got %.200s, want %s", c[0], got, c[2])
		}
	}
	if err := f.store.RevokeCredential(t.Context(), "a"); err != nil {
		t.Fatal(err)
	}
	testenv.Eventually(t, "the revoked token to fail", func() bool { return strings.HasPrefix(f.get("/v1/appliances/a", own), "401") })
}

func TestWithNoSecretOnlyLoopbackNamesAreAnswered(t *testing.T) {
	f := start(t, Config{})
	r := must(http.NewRequest(http.MethodGet, f.URL()+"/v1/appliances/a", nil))
	r.Host = "rebound.example"
	resp := must(f.client.Do(r))
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusForbidden {
		t.Errorf("got %s", resp.Status)
	}
}

func TestBadEventsAreSetAsideAndBlockNothing(t *testing.T) {
	f := start(t, Config{})
	f.publish(f.kafka.StatusTopic(), "\x00not JSON", report("stranger", event.Health{}), report("a\x00", event.Health{}),
		report("a", event.Health{Connections: 1 << 40}), report("b", event.Health{Serving: true}))
	f.publish(f.kafka.PurgeTopic(), `{"reason":"takedown"}`, `{"title_id":"t1","reason":"takedown"}`)
	f.await("/metrics", `advisor_appliance_fit{appliance="b",pop="p"} 1`)
	f.await("/v1/appliances/a", `"ack_due":true`)
	testenv.Eventually(t, "five rejected events", func() bool {
		return must(f.store.FleetStatus(t.Context(), "", time.Now())).RejectedEvents == 5
	})
}

func TestSteeringFollowsReportsPurgesAndReencodes(t *testing.T) {
	f := start(t, Config{})
	f.await("/steer/t1/0.ts", "503")
	version := must(f.store.Listing(t.Context(), "b", video.ID())).Version
	f.publish(f.kafka.StatusTopic(), report("a", event.Health{Serving: true}),
		report("b", event.Health{Serving: true, Load: 0.5}, event.RenditionStatus{RenditionID: video.ID(), Version: version, State: event.Completed}))
	f.await("/steer/t1/0.ts", "302 http://127.0.0.1:0/b/t1/0.ts")

	must(f.store.AcceptPurge(t.Context(), purge.Directive{Target: purge.Target{TitleID: "t1"}, Reason: purge.Reencode}, time.Now()))
	f.await("/steer/t1/0.ts", "410")
	must(f.store.ImportSegments(t.Context(), db.Values([]catalog.Segment{{RenditionKey: video, File: catalog.File{Path: "/t1/0.ts", SizeBytes: 2}}}), db.ReplaceTitles))
	f.publish(f.kafka.StatusTopic(), report("a", event.Health{Serving: true}))
	f.await("/steer/t1/0.ts", "302 http://127.0.0.1:0/a/t1/0.ts")

	// With Postgres gone it answers from memory, and still hears of health.
	f.store.Close()
	f.await("/readyz", "Postgres does not answer")
	f.publish(f.kafka.StatusTopic(), report("a", event.Health{Serving: true, Load: 0.9}), report("b", event.Health{Serving: true}))
	f.await("/steer/t1/0.ts", "302 http://127.0.0.1:0/b/t1/0.ts")
}
