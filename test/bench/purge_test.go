package bench

import (
	"context"
	"fmt"
	"log/slog"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/appliance"
	"cacheadvisor/internal/appliance/edge"
	"cacheadvisor/internal/shared/bus"
	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/harness"
)

// BenchmarkPurge publishes a title's purge as any Kafka client would, to 200
// appliances that hold it, and stops the clock at the last acknowledgement's row
// in Postgres. In turns with that, one message goes to 200 bare clients of the
// same broker, and the clock stops when the last reply has been read.
func BenchmarkPurge(b *testing.B) {
	slog.SetLogLoggerLevel(slog.LevelError)
	clients, rounds := 200, 15*b.N
	if testing.Short() {
		clients = 20
	}
	site := fleetHolding(b, clients, rounds)
	ping, awaitLastAck, kafka := startEchoes(b, site, clients), watchAcks(b, site), site.Bus()
	var ours, bare []float64
	for round := range rounds {
		title, started := fmt.Sprint("t", round), time.Now()
		publishOne(b, kafka, kafka.PurgeTopic(), `{"title_id":"`+title+`","reason":"takedown"}`)
		awaitLastAck()
		ours = append(ours, time.Since(started).Seconds()*1000)
		time.Sleep(time.Second) // The appliances go on to report what they dropped.
		bare = append(bare, ping().Seconds()*1000)
		time.Sleep(200 * time.Millisecond)
	}
	if got := harness.Value[int](site, `SELECT count(acknowledged_at) FROM purge_ack`); got != rounds*clients {
		b.Fatalf("%d acknowledgements are recorded, want %d", got, rounds*clients)
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(ours), "purge-ms")
	b.ReportMetric(median(bare), "kafka-ms")
	b.ReportMetric(median(ours)/median(bare), "ratio")
}

// watchAcks returns a function that waits for the commit that leaves no
// acknowledgement outstanding. Polling for it would take the fleet's processor time.
func watchAcks(b *testing.B, site *harness.Site) func() {
	site.Exec(`
		CREATE FUNCTION tell_of_last_ack() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
			PERFORM pg_notify('last_ack', '')
			WHERE EXISTS (SELECT FROM changed) AND NOT EXISTS (SELECT FROM purge_ack WHERE acknowledged_at IS NULL);
			RETURN NULL;
		END $$;
		CREATE TRIGGER last_ack AFTER UPDATE ON purge_ack REFERENCING NEW TABLE AS changed EXECUTE FUNCTION tell_of_last_ack()`)
	conn, err := pgx.Connect(b.Context(), site.DatabaseURL)
	if err == nil {
		b.Cleanup(func() { conn.Close(context.Background()) })
		_, err = conn.Exec(b.Context(), `LISTEN last_ack`)
	}
	if err != nil {
		b.Fatal(err)
	}
	return func() {
		ctx, cancel := context.WithTimeout(b.Context(), testenv.Patience)
		defer cancel()
		if _, err := conn.WaitForNotification(ctx); err != nil {
			b.Fatal("the purge was not acknowledged: ", err)
		}
	}
}

// fleetHolding starts an appliance in each of so many PoPs, and has every one fill every title.
func fleetHolding(b *testing.B, pops, titles int) *harness.Site {
	site := harness.New(b)
	var files []harness.File
	popsCSV, releases := "pop_id,timezone,capacity_bytes\n", "title_id,release_date,force\n"
	today := time.Now().UTC().Format(time.DateOnly)
	for i := range titles {
		files = append(files, harness.Title(fmt.Sprint("t", i), "first", 4, 1000)...)
		releases += fmt.Sprintf("t%d,%s,true\n", i, today)
	}
	for i := range pops {
		popsCSV += fmt.Sprintf("p%d,UTC,1GB\n", i)
	}
	site.Import("pops", popsCSV)
	site.Import("segments", harness.SegmentsCSV(files))
	site.Import("releases", releases)
	site.Advisor("run", "--date", today)
	site.Serve()
	origin := harness.NewOrigin(b, files)
	for i := range pops {
		<-site.RunAppliance(appliance.Config{ID: fmt.Sprint("p", i)}, edge.Settings{}, origin.URL, "")
	}
	testenv.Eventually(b, "the fills", func() bool {
		return harness.Value[int](site, `SELECT count(*) FROM pop_cache_entry`) == pops*titles
	})
	return site
}

// startEchoes starts clients that answer each message with one of their own, and
// returns a function that times one such round.
func startEchoes(b *testing.B, site *harness.Site, clients int) func() time.Duration {
	kafka := site.Bus()
	out, back := kafka.Topic("ping"), kafka.Topic("pong")
	testenv.EventuallyNil(b, func() error { return kafka.EnsureTopics(b.Context(), out, back) })
	follow := func(client *bus.Bus, topic string, each func(context.Context, bus.Message) error) {
		site.Go(func(ctx context.Context) error {
			client.Follow(ctx, topic, nil, func(ctx context.Context, batch bus.Batch) (err error) {
				for _, m := range batch.Messages {
					err = each(ctx, m)
				}
				return err
			})
			return nil
		})
	}
	for range clients {
		client := kafka.Only(out, back)
		b.Cleanup(client.Close)
		follow(client, out, func(ctx context.Context, m bus.Message) error {
			return client.Publish(ctx, bus.Message{Topic: back, Value: m.Value})
		})
	}
	var replies atomic.Int64
	complete := make(chan struct{}, 1)
	follow(kafka, back, func(context.Context, bus.Message) error {
		if replies.Add(1)%int64(clients) == 0 {
			complete <- struct{}{}
		}
		return nil
	})
	ping := func() time.Duration {
		started := time.Now()
		publishOne(b, kafka, out, "ping")
		<-complete
		return time.Since(started)
	}
	ping() // The first round opens the connections.
	return ping
}

func publishOne(b *testing.B, kafka *bus.Bus, topic, value string) {
	if err := kafka.Publish(b.Context(), bus.Message{Topic: topic, Value: []byte(value)}); err != nil {
		b.Fatal(err)
	}
}
