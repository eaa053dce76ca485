package server

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/segmentio/kafka-go"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/bus"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/purge"
	"cacheadvisor/internal/testenv"
)

// meter is a transport that notes the last answer's status, and the size of its body before compression.
type meter struct{ status, bytes int }

func (m *meter) RoundTrip(r *http.Request) (*http.Response, error) {
	resp, err := http.DefaultTransport.RoundTrip(r)
	if err != nil {
		return nil, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	m.status = resp.StatusCode
	m.bytes = len(body)
	resp.Body = io.NopCloser(strings.NewReader(string(body)))
	return resp, err
}

func (f fixture) applianceClient(id, token string) (*protocol.Client, *meter) {
	m := &meter{}
	return must(protocol.NewClient(f.URL(), id, token, &http.Client{Transport: m})), m
}

func (f fixture) connect() *pgx.Conn {
	conn := must(pgx.Connect(f.t.Context(), f.databaseURL))
	f.t.Cleanup(func() { conn.Close(context.Background()) })
	return conn
}

func TestAnIdleAppliancesTrafficDoesNotGrowWithThePurges(t *testing.T) {
	const purges = 10_000
	f := start(t, Config{})
	client, answers := f.applianceClient("a", "")
	idleBytes := func(wantPurges int) int {
		testenv.Eventually(t, "the purges", func() bool { return len(must(client.State(t.Context())).Purges) == wantPurges })
		must(client.State(t.Context()))
		return answers.bytes
	}
	withNone := idleBytes(0)
	must(f.connect().Exec(t.Context(), `
		WITH counted AS (UPDATE purge_counter SET seq = $1::int)
		INSERT INTO cache_purge_directive (purge_id, seq, path, reason, issued_by, issued_at)
		SELECT n, n, '/' || n, 'abuse', 'test', now() FROM generate_series(1, $1::int) n`, purges))
	withMany := idleBytes(purges)
	t.Logf("a poll's answer is %d bytes with no purges, and %d with %d", withNone, withMany, purges)
	if withMany > 2*withNone {
		t.Error("that is more than twice as much")
	}

	if err := f.store.RevokePurge(t.Context(), "17", "test", time.Now()); err != nil {
		t.Fatal(err)
	}
	testenv.Eventually(t, "the revocation", func() bool { return len(must(client.State(t.Context())).Purges) == purges-1 })
	if answers.bytes > 4*withNone {
		t.Errorf("one revocation took %d bytes", answers.bytes)
	}
}

func TestPollsAndMissesNeedNoQuery(t *testing.T) {
	f := start(t, Config{Token: "sesame"})
	ctx := t.Context()
	token := must(f.store.CreateCredential(ctx, db.Credential{Name: "a", Role: db.RoleAppliance, ApplianceID: "a"}))
	taken := must(f.store.AcceptPurge(ctx, purge.Directive{Target: purge.Target{TitleID: "t1"}, Reason: purge.Abuse}, time.Now()))
	client, answers := f.applianceClient("a", token)
	testenv.Eventually(t, "the purge", func() bool { return len(must(client.State(ctx)).Purges) == 1 })
	must(client.Plan(ctx))
	want := must(f.store.Listing(ctx, "a", video.ID()))

	f.store.Close()
	must(client.State(ctx))
	must(client.Purge(ctx, taken.ID))
	must(client.Plan(ctx))
	if answers.status != http.StatusNotModified {
		t.Errorf("an unchanged plan gives %d", answers.status)
	}
	if got := must(client.Lookup(ctx, "/t1/0.ts")); !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
	if _, err := client.Lookup(ctx, "/made/up"); !errors.Is(err, protocol.ErrNotFound) {
		t.Errorf("an unknown path gives %v", err)
	}
	for _, released := range []string{"", "/plan"} {
		if got := f.get("/v1/appliances/a"+released, token); !strings.HasPrefix(got, "200") {
			t.Errorf("a released filler gets %s", got)
		}
	}
	// One that has just started may have lost its own record, so memory is not enough.
	client.SetStart(protocol.Blank)
	if _, err := client.State(ctx); err == nil || !strings.Contains(err.Error(), "cannot read Postgres") {
		t.Errorf("a blank appliance gets %v", err)
	}
}

func TestSnapshotsFollowTheCatalogueAndTheInventory(t *testing.T) {
	f := start(t, Config{})
	ctx := t.Context()
	client, answers := f.applianceClient("a", "")
	must(client.Plan(ctx))
	moved := catalog.Segment{RenditionKey: video, File: catalog.File{Path: "/moved/0.ts", SizeBytes: 1}}
	must(f.store.ImportSegments(ctx, db.Values([]catalog.Segment{moved}), db.ReplaceTitles))
	f.await("/v1/appliances/a/lookup?path=/t1/0.ts", "404")
	version := must(client.Lookup(ctx, moved.Path)).Version

	f.publish(f.kafka.StatusTopic(), report("a", event.Health{}, event.RenditionStatus{RenditionID: video.ID(), Version: version, State: event.Completed}))
	f.await("/v1/appliances/b/lookup?path=/moved/0.ts", `"held":["a"]`)
	if plan := must(client.Plan(ctx)); plan.Inventory[video.ID()] != version || answers.status != http.StatusIMUsed {
		t.Errorf("got %+v with the status %d, want the difference", plan, answers.status)
	}
}

func TestOnlyTheApplianceAndWritersGetItsKey(t *testing.T) {
	f := start(t, Config{Token: "sesame"})
	reader := must(f.store.CreateCredential(t.Context(), db.Credential{Name: "grafana", Role: db.RoleRead}))
	for token, want := range map[string]bool{"sesame": true, reader: false} {
		if got := f.get("/v1/appliances/a/changes", token); strings.Contains(got, "report_key") != want || !strings.Contains(got, "purge_key") {
			t.Errorf("got %s", got)
		}
	}
}

func TestSignaturesCanBeRequiredOfAll(t *testing.T) {
	f := start(t, Config{RequireSignedReports: true})
	signed := must(f.store.SigningSecret(t.Context())).ReportKey("b").Sign([]byte(report("b", event.Health{Serving: true})))
	f.publish(f.kafka.StatusTopic(), report("a", event.Health{Serving: true}), string(signed))
	f.await("/metrics", `advisor_appliance_fit{appliance="b",pop="p"} 1`)
	f.await("/metrics", `advisor_appliance_fit{appliance="a",pop="p"} 0`)
}

func TestAStalledReaderFailsReadiness(t *testing.T) {
	f := start(t, Config{stallLimit: 5 * time.Second})
	tx := must(f.connect().Begin(t.Context()))
	must(tx.Exec(t.Context(), `LOCK TABLE topic_offset IN EXCLUSIVE MODE`))
	f.publish(f.kafka.PurgeTopic(), `{"title_id":"t1","reason":"takedown"}`)
	f.await("/readyz", "503 the reader of "+f.kafka.PurgeTopic()+" makes no progress")
	f.await("/metrics", `advisor_reader_stalled_seconds{topic="`+f.kafka.PurgeTopic())
	tx.Rollback(t.Context())
	f.await("/readyz", "200")
}

func TestATopicThatRefusesEventsHoldsUpNoOthers(t *testing.T) {
	f := startWith(t, Config{}, func(brokers []string, events *bus.Bus) {
		request := &kafka.CreateTopicsRequest{}
		for topic, maxBytes := range map[string]string{events.FillTopic("bad"): "70", events.PurgeTopic(): "1000"} {
			request.Topics = append(request.Topics, kafka.TopicConfig{Topic: topic, NumPartitions: 1, ReplicationFactor: 1,
				ConfigEntries: []kafka.ConfigEntry{{ConfigName: "max.message.bytes", ConfigValue: maxBytes}}})
		}
		must((&kafka.Client{Addr: kafka.TCP(brokers...)}).CreateTopics(t.Context(), request))
	})
	ctx := t.Context()
	conn := f.connect()
	// The refused events come first, and outnumber a batch.
	must(conn.Exec(ctx, `
		INSERT INTO outbox (pop_id, key, payload)
		SELECT CASE WHEN n % 300 = 0 THEN 'good' ELSE 'bad' END, n, repeat('x', 100) FROM generate_series(1, 900) n`))

	long := catalog.Segment{RenditionKey: video, File: catalog.File{Path: "/" + strings.Repeat("x", 1000), SizeBytes: 1}}
	must(f.store.ImportSegments(ctx, db.Values([]catalog.Segment{long}), db.ReplaceFiles))
	for _, target := range []purge.Target{{Path: long.Path}, {TitleID: "t1"}, {Path: "/short"}} {
		must(f.store.AcceptPurge(ctx, purge.Directive{Target: target, Reason: purge.Takedown}, time.Now()))
	}
	testenv.Eventually(t, "all that can be sent to go", func() (done bool) {
		conn.QueryRow(ctx, `SELECT count(*) = 897 + 1 FROM outbox`).Scan(&done)
		return done
	})

	if end := must(f.kafka.End(ctx, f.kafka.FillTopic("good"))); end[0] != 3 {
		t.Errorf("the good topic has %d events, want 3", end[0])
	}
	var sent []string
	start := func(context.Context, int) (bus.Position, error) { return bus.Position{Next: bus.Oldest}, nil }
	err := f.kafka.CatchUp(ctx, bus.Reader{Topic: f.kafka.PurgeTopic(), Start: start, Handle: func(_ context.Context, batch bus.Batch) error {
		for _, m := range batch.Messages {
			var p purge.Directive
			json.Unmarshal(m.Value, &p)
			sent = append(sent, fmt.Sprintf("%s with %d of %d files", p.Target, len(p.Files), p.FileCount))
		}
		return nil
	}})
	if got := strings.Join(sent, ", "); err != nil || got != "title t1 with 0 of 2 files, path /short with 0 of 0 files" {
		t.Errorf("the purge topic has: %s (%v)", got, err)
	}
}
