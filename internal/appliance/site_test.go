package appliance_test

import (
	"context"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync"
	"testing"
	"time"

	"cacheadvisor/internal/appliance"
	"cacheadvisor/internal/appliance/agent"
	"cacheadvisor/internal/appliance/fill"
	"cacheadvisor/internal/shared/bus"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/origin"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/purge"
	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/harness"
)

// site is a whole appliance on a real broker, with an advisor that the test
// plays, so that it can say things late, twice or not at all.
type site struct {
	*testing.T
	config  appliance.Config
	bus     *bus.Bus
	origin  *harness.Origin
	advisor *harness.Proxy
	files   []harness.File // of the one title, t1
	url     string
	stop    func()

	mu      sync.Mutex
	state   protocol.State
	plan    protocol.Plan
	listing protocol.Listing
	purges  map[string]purge.Directive
	reports []event.Status
}

func newSite(t *testing.T) *site {
	t.Parallel()
	s := &site{T: t, files: harness.Title("t1", "v1", 2, 1000), purges: map[string]purge.Directive{}}
	s.state = protocol.State{ApplianceID: "a1", PoPID: "pop", Role: catalog.Edge, CapacityBytes: 1 << 20, Timezone: "UTC"}
	s.listing.RenditionKey = catalog.RenditionKey{TitleID: "t1", Kind: catalog.Video}
	for _, f := range s.files {
		s.listing.Files = append(s.listing.Files, catalog.File{Path: f.Path, SizeBytes: 1000, SHA256: fmt.Sprintf("%x", sha256.Sum256(f.Content))})
	}
	s.listing.ID, s.listing.Version = s.listing.RenditionKey.ID(), catalog.VersionOf(s.listing.Files)
	s.listing.FileCount, s.listing.SizeBytes = 2, 2000

	s.origin, s.advisor = harness.NewOrigin(t, s.files), harness.NewProxy(t, s.serveAdvisor())
	source, err := origin.New(s.origin.URL, origin.Config{})
	s.must(err)
	brokers, prefix := testenv.Kafka(t)
	s.config = appliance.Config{
		ID: "a1", StoreDir: t.TempDir(), AdvisorURL: s.advisor.URL, Kafka: bus.Config{Brokers: brokers, TopicPrefix: prefix},
		Backend: appliance.Edge{Origins: []origin.Origin{source}}.Backend, Logger: slog.New(slog.DiscardHandler),
		Fill: fill.Settings{Tick: 10 * time.Millisecond}, Intervals: agent.Intervals{State: 30 * time.Millisecond},
	}
	s.bus, err = bus.Open(s.config.Kafka)
	s.must(err)
	t.Cleanup(s.bus.Close)
	s.must(s.bus.EnsureTopics(t.Context(), s.bus.PurgeTopic(), s.bus.StatusTopic(), s.bus.FillTopic("pop")))
	// Tests send purges that their advisor never lists, so the appliance must find the topic readable as it starts.
	testenv.EventuallyNil(t, func() error {
		_, err := s.bus.End(t.Context(), s.bus.PurgeTopic())
		return err
	})
	s.follow(s.bus.StatusTopic(), func(m bus.Message) {
		status, err := event.DecodeStatus(m.Value)
		s.reports = append(s.reports, status)
		if err != nil {
			t.Errorf("bad report %s: %v", m.Value, err)
		}
	})
	return s
}

func (s *site) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s *site) locked(change func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change()
}

// follow calls handle with mu held.
func (s *site) follow(topic string, handle func(bus.Message)) {
	var reading sync.WaitGroup
	s.Cleanup(reading.Wait)
	reading.Go(func() {
		s.bus.Follow(s.Context(), topic, nil, func(_ context.Context, batch bus.Batch) error {
			for _, m := range batch.Messages {
				s.locked(func() { handle(m) })
			}
			return nil
		})
	})
}

func (s *site) serveAdvisor() (url string) {
	mux := http.NewServeMux()
	for route, answer := range map[string]func(*http.Request) any{
		"":                 func(*http.Request) any { return s.state },
		"/plan":            func(*http.Request) any { return s.plan },
		"/renditions/{id}": func(*http.Request) any { return s.listing },
		"/lookup":          func(*http.Request) any { return s.listing },
		"/purges/{id}":     func(r *http.Request) any { return s.purges[r.PathValue("id")] },
	} {
		mux.HandleFunc("/v1/appliances/a1"+route, func(w http.ResponseWriter, r *http.Request) {
			s.locked(func() { json.NewEncoder(w).Encode(answer(r)) })
		})
	}
	server := httptest.NewServer(mux)
	s.Cleanup(server.Close)
	return server.URL
}

func (s *site) start() *appliance.Appliance {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	s.must(err)
	a, err := appliance.New(s.config)
	s.must(err)
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error)
	go func() { done <- a.Run(ctx, listener) }()
	s.url = "http://" + listener.Addr().String()
	s.stop = sync.OnceFunc(func() {
		cancel()
		s.must(<-done)
	})
	s.Cleanup(s.stop)
	return a
}

// want plans the title, or nothing, under the given revision.
func (s *site) want(title bool, revision int64) {
	s.locked(func() {
		s.state.Revision, s.plan = revision, protocol.Plan{Revision: revision}
		if title {
			s.plan.Wanted = []protocol.Wanted{{Rendition: s.listing.Rendition, Queued: event.Pending}}
		}
	})
}

func (s *site) startFilled() {
	s.want(true, 1)
	s.start()
	s.awaitState(event.Completed)
}

// accept makes a statement about the one purge in the advisor's state. It sends no event.
func (s *site) accept(d purge.Directive) {
	s.locked(func() {
		s.purges[d.ID] = d
		s.state.PurgeSeq = d.Seq
		s.state.Purges = nil
		d.Files = nil
		if !d.Revoked {
			s.state.Purges = []protocol.Purge{{Directive: d, AckDue: true}}
		}
	})
}

func (s *site) publish(topic string, payloads ...any) {
	for _, payload := range payloads {
		value, _ := json.Marshal(payload)
		if text, raw := payload.(string); raw {
			value = []byte(text)
		}
		testenv.EventuallyNil(s, func() error { return s.bus.Publish(s.Context(), bus.Message{Topic: topic, Value: value}) })
	}
}

func (s *site) heard() (all event.Status) {
	s.locked(func() {
		for _, r := range s.reports {
			all.Acks = append(all.Acks, r.Acks...)
			all.Renditions = append(all.Renditions, r.Renditions...)
			all.Demand = append(all.Demand, r.Demand...)
			if r.Health != nil {
				all.Health = r.Health
			}
		}
	})
	return all
}

func (s *site) awaitState(state event.FillState) {
	s.Helper()
	testenv.Eventually(s, "the title to be "+string(state), func() bool {
		said := s.heard().Renditions
		return len(said) > 0 && said[len(said)-1].State == state
	})
}

func (s *site) awaitAck(d purge.Directive) {
	s.Helper()
	testenv.Eventually(s, "an acknowledgement", func() bool {
		return slices.Contains(s.heard().Acks, event.Ack{PurgeID: d.ID, Seq: d.Seq})
	})
}

func (s *site) get(path string) (status int, body []byte) { return harness.Get(s.url + path) }

func (s *site) expect(path string, want int) {
	s.Helper()
	if got, body := s.get(path); got != want {
		s.Fatalf("%s gave %d, want %d: %.100s", path, got, want, body)
	}
}

func (s *site) await(path string, want int) {
	s.Helper()
	testenv.Eventually(s, fmt.Sprint(path, " to give ", want), func() bool { got, _ := s.get(path); return got == want })
}
