package bench

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"cacheadvisor/internal/appliance/agent"
	"cacheadvisor/internal/shared/bus"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/retry"
	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/harness"
)

// BenchmarkPollingAppliances has 8,000 simulated appliances poll and report to one advisor for
// five minutes, at the default intervals. Each uses the real client and signs its
// reports. They share their connections, and none reads the purge topic, so the
// purge that is issued halfway reaches them by polling alone.
func BenchmarkPollingAppliances(b *testing.B) {
	const perPoP = 4
	appliances, duration := 8000, 5*time.Minute
	if testing.Short() {
		appliances, duration = 200, 30*time.Second
	}
	site := harness.New(b)
	site.Exec(`INSERT INTO pop (pop_id, timezone, capacity_bytes) SELECT 'p' || n, 'UTC', 1e12 FROM generate_series(0, $1 - 1) n`, appliances/perPoP)
	site.Exec(`INSERT INTO appliance (appliance_id, pop_id, capacity_bytes) SELECT 'a' || n, 'p' || n / $2, 1e11 FROM generate_series(0, $1 - 1) n`,
		appliances, perPoP)
	site.Exec(`ANALYZE`)
	site.Serve("--no-hot-fill").Await("/readyz")

	fleet := &simulatedFleet{site: site, reports: make(chan bus.Message, 2*appliances)}
	fleet.http = &http.Client{Transport: &http.Transport{MaxConnsPerHost: 256, MaxIdleConnsPerHost: 256}}
	site.Go(fleet.sendReports)
	for i := range appliances {
		delay := event.HealthInterval * time.Duration(i) / time.Duration(appliances)
		site.Go(func(ctx context.Context) error { return fleet.runAppliance(ctx, fmt.Sprint("a", i), delay) })
	}
	testenv.Eventually(b, "every appliance to report", func() bool {
		time.Sleep(time.Second)
		return harness.Value[int](site, `SELECT count(reported_at) FROM appliance_health`) == appliances
	})

	started := time.Now()
	fleet.polls.Store(0)
	fleet.failures.Store(0)
	var purging sync.WaitGroup
	var purge harness.Result
	var purgeTime time.Duration
	purging.Go(func() {
		time.Sleep(duration / 2)
		issued := time.Now()
		purge = harness.Run(b, site.Command("advisor", "purge", "--title", "t1", "--reason", "takedown", "--wait", (duration/2).String()))
		purgeTime = time.Since(issued)
	})
	mostSilent := 0
	for ; time.Since(started) < duration; time.Sleep(2 * time.Second) {
		mostSilent = max(mostSilent, harness.Value[int](site, `SELECT count(*) FROM appliance_status(now()) WHERE unfit = 'silent'`))
	}
	purging.Wait()
	pollRate := float64(fleet.polls.Load()) / time.Since(started).Seconds()
	if mostSilent > 0 || purge.ExitCode != 0 {
		b.Errorf("up to %d appliances were silent, at %.0f polls a second; the purge took %s and said: %.200s", mostSilent, pollRate, purgeTime, purge.Stderr)
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(pollRate, "polls/s")
	b.ReportMetric(float64(fleet.failures.Load()), "failed-polls")
	b.ReportMetric(float64(mostSilent), "silent")
	b.ReportMetric(purgeTime.Seconds(), "purge-s")
}

type simulatedFleet struct {
	site            *harness.Site
	http            *http.Client
	reports         chan bus.Message
	polls, failures atomic.Int64
}

func (f *simulatedFleet) sendReports(ctx context.Context) error {
	kafka := f.site.Bus()
	for retry.Sleep(ctx, 50*time.Millisecond) {
		batch := make([]bus.Message, len(f.reports))
		for i := range batch {
			batch[i] = <-f.reports
			batch[i].Topic = kafka.StatusTopic()
		}
		retry.Until(ctx, "report", func() error { return kafka.Publish(ctx, batch...) })
	}
	return nil
}

func (f *simulatedFleet) runAppliance(ctx context.Context, id string, delay time.Duration) error {
	client, err := protocol.NewClient(f.site.AdvisorURL, id, "", f.http)
	if err != nil {
		return err
	}
	var key event.ReportKey
	report := func(status event.Status) {
		status.ApplianceID = id
		status.At = time.Now()
		status.Seq = status.At.UnixMicro()
		payload, _ := json.Marshal(status)
		select {
		case f.reports <- bus.Message{Key: []byte(id), Value: key.Sign(payload)}:
		case <-ctx.Done():
		}
	}
	var health sync.WaitGroup
	defer health.Wait()
	for ; retry.Sleep(ctx, delay); delay = agent.DefaultStateInterval {
		state, err := client.State(ctx)
		if err != nil {
			f.failures.Add(1)
			continue
		}
		f.polls.Add(1)
		if key == nil {
			key = state.ReportKey
			health.Go(func() {
				for wait := time.Duration(0); retry.Sleep(ctx, wait); wait = event.HealthInterval {
					report(event.Status{Health: &event.Health{Serving: true}})
				}
			})
		}
		for _, p := range state.Purges {
			if p.AckDue {
				report(event.Status{Acks: []event.Ack{{PurgeID: p.ID, Seq: p.Seq}}})
			}
		}
	}
	return nil
}

// BenchmarkAcceptPurges publishes 1,000 and then, to another site, 10,000 takedowns
// of titles, and stops each clock when the last is on record.
func BenchmarkAcceptPurges(b *testing.B) {
	accept := func(purges int) float64 {
		site := harness.New(b)
		site.Import("pops", "pop_id,timezone,capacity_bytes\np,UTC,1GB\n")
		var segments strings.Builder
		segments.WriteString("title_id,path,size_bytes\n")
		kafka := site.Bus()
		messages := make([]bus.Message, purges)
		for i := range messages {
			fmt.Fprintf(&segments, "t%d,/t%[1]d/0.ts,1000\n", i)
			messages[i] = bus.Message{Topic: kafka.PurgeTopic(), Value: fmt.Appendf(nil, `{"title_id":"t%d","reason":"takedown"}`, i)}
		}
		site.Import("segments", segments.String())
		serve := site.Serve()
		defer serve.Kill()
		serve.Await("/readyz")
		testenv.EventuallyNil(b, func() error { return kafka.EnsureTopics(b.Context(), kafka.PurgeTopic()) })
		started := time.Now()
		if err := kafka.Publish(b.Context(), messages...); err != nil {
			b.Fatal(err)
		}
		testenv.Eventually(b, "the purges", func() bool { return harness.Value[int](site, `SELECT seq FROM purge_counter`) >= purges })
		return time.Since(started).Seconds()
	}
	few := accept(1000)
	many := accept(10_000)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(few, "1000-s")
	b.ReportMetric(many, "10000-s")
	b.ReportMetric(many/few, "ratio")
}
