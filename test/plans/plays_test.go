package plans

import (
	"encoding/json"
	"fmt"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/internal/appliance/demand"
	"cacheadvisor/internal/control/hotfill"
	"cacheadvisor/internal/control/server"
	"cacheadvisor/internal/shared/bus"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/score"
	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/harness"
)

const segmentCount, segmentBytes = 110, 3

// watch has one viewer fetch a whole film, and reports after each segment.
func (f *fleet) watch(film catalog.Rendition, asFirstRelease bool) {
	f.t.Helper()
	var tally demand.Tally
	var reports []event.Status
	for n := range segmentCount {
		f.now = f.now.Add(6 * time.Second)
		f.seq++
		tally.Add(demand.Served{
			Rendition: film, Path: fmt.Sprint("/film/", n), FileOffset: int64(n * segmentBytes), At: f.now, Viewer: "ann",
			Bytes: segmentBytes, MissBytes: segmentBytes, Cause: event.NotPlanned,
		})
		row := tally.Take()[0]
		report := event.Status{ApplianceID: "north", At: f.now, Seq: f.seq, Demand: []event.Demand{row}, WatchThrough: row.Watched, FillBytes: 1}
		if asFirstRelease {
			row = event.Demand{RenditionID: row.RenditionID, Requests: row.Requests, MissBytes: row.MissBytes}
			report = event.Status{ApplianceID: "north", At: f.now, Seq: f.seq, Demand: []event.Demand{row}}
		}
		reports = append(reports, report)
		if n%10 == 9 {
			_, err := f.store.ApplyReports(f.t.Context(), reports, f.now)
			f.must(err)
			reports = nil
		}
	}
}

func TestOneViewerIsOneViewAndNoSurge(t *testing.T) {
	for name, asFirstRelease := range map[string]bool{"today's filler": false, "the first release's": true} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			film := catalog.Rendition{ID: videoOf("film").ID(), RenditionKey: videoOf("film"), SizeBytes: segmentCount * segmentBytes, FileCount: segmentCount}
			var segments []catalog.Segment
			for n := range segmentCount {
				file := catalog.File{Path: fmt.Sprint("/film/", n), Sequence: n, SizeBytes: segmentBytes}
				segments = append(segments, catalog.Segment{RenditionKey: film.RenditionKey, File: file})
			}
			f.imported(f.store.ImportSegments(t.Context(), db.Values(segments), db.ReplaceTitles))
			f.planAll()

			f.watch(film, asFirstRelease)
			f.equal("views and bytes", harness.Value[[]int64](f.Site, `SELECT ARRAY[sum(views), sum(bytes)]::bigint[] FROM view_event`), []int64{1, film.SizeBytes})
			fills, err := hotfill.Defaults().Watch(t.Context(), f.store, f.now)
			f.must(err)
			f.equal("hot fills", len(fills), 0)

			f.now = f.now.Add(time.Hour)
			f.watch(film, asFirstRelease)
			f.equal("plays and requests after a second viewing",
				harness.Value[[]int64](f.Site, `SELECT ARRAY[sum(plays), sum(requests)]::bigint[] FROM pop_traffic`), []int64{2, 2 * segmentCount})
			if asFirstRelease {
				return
			}
			f.must(f.store.RollUpViews(t.Context(), f.now))
			f.equal("the viewers who got to the end", harness.Value[int](f.Site, `SELECT round(parts[20])::int FROM watch_through_daily`), 2)
			f.equal("the bytes filled", harness.Value[int](f.Site, `SELECT sum(fill_bytes)::int FROM pop_traffic`), 2*segmentCount)
		})
	}
}

func TestAnApplianceLearnsWhatTheFleetStarts(t *testing.T) {
	f := newFleet(t)
	var config bus.Config
	config.Brokers, config.TopicPrefix = testenv.Kafka(t)
	kafka, err := bus.Open(config)
	f.must(err)
	t.Cleanup(kafka.Close)
	var elapsed atomic.Int64
	now := func() time.Time { return f.now.Add(time.Duration(elapsed.Load())) }
	advisor, err := server.New(t.Context(), f.store, kafka, server.Config{Listen: "127.0.0.1:0", Now: now})
	f.must(err)
	stopped := make(chan error)
	go func() { stopped <- advisor.Run(t.Context()) }()
	t.Cleanup(func() { <-stopped })

	id := videoOf("t39").ID()
	report, err := json.Marshal(event.Status{ApplianceID: "south", At: f.now, Seq: 1, Demand: []event.Demand{{RenditionID: id, Requests: 300, Starts: 3}}})
	f.must(err)
	testenv.EventuallyNil(t, func() error {
		return kafka.Publish(t.Context(), bus.Message{Topic: kafka.StatusTopic(), Value: report})
	})
	testenv.Eventually(t, "the report to be read", func() bool {
		return harness.Value[bool](f.Site, `SELECT EXISTS (SELECT FROM topic_offset WHERE topic = $1 AND next_offset > 0)`, kafka.StatusTopic())
	})
	elapsed.Store(int64(score.Sample))
	client, err := protocol.NewClient(advisor.URL(), "north", "", http.DefaultClient)
	f.must(err)
	samples, err := client.Plays(t.Context(), time.Time{})
	f.must(err)
	f.equal("the samples", samples, []protocol.Plays{{Start: f.now, Renditions: []catalog.RenditionPlays{{RenditionID: id, Plays: 3, NewPlaces: 1}}}})
	samples, err = client.Plays(t.Context(), f.now)
	f.must(err)
	f.equal("later samples", len(samples), 0)
}
