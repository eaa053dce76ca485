package bench

import (
	"encoding/binary"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/api"
	"cacheadvisor/internal/control/console"
	"cacheadvisor/internal/control/series"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/bigfleet"
)

// No page may run more statements than this, or read more than this share of a
// table that grows with the fleet. The fleet page shows 25 PoPs of 200, an eighth.
const (
	maxPageQueries = 8
	maxShareRead   = 0.2
)

var largeTables = []string{"view_daily", "pop_fill_queue", "pop_cache_entry", "rendition", "cdn_segment"}

func TestConsolePagesStayCheap(t *testing.T) {
	shape := bigfleet.Full(catalog.DayOf(time.Now().UTC()))
	shape.Titles, shape.Days, shape.RowsPerDay = 1500, 3, 100
	loadPages(t, shape, func(page string, queries int64, share float64, _ time.Duration) {
		t.Logf("%s: %d queries, %.1f%% of a large table at most", page, queries, 100*share)
	})
}

// BenchmarkConsole is the same check on the fleet of BenchmarkNight.
func BenchmarkConsole(b *testing.B) {
	loadPages(b, bigfleet.Full(catalog.DayOf(time.Now().UTC())), func(page string, queries int64, share float64, took time.Duration) {
		b.ReportMetric(float64(queries), page+"-queries")
		b.ReportMetric(100*share, page+"-%read")
		b.ReportMetric(float64(took.Milliseconds()), page+"-ms")
	})
}

func loadPages(t testing.TB, shape bigfleet.Shape, report func(page string, queries int64, share float64, took time.Duration)) {
	database := testenv.Database(t)
	if err := shape.Load(t.Context(), database); err != nil {
		t.Fatal(err)
	}
	if err := bigfleet.PlanAndFill(t.Context(), database, shape.Day); err != nil {
		t.Fatal(err)
	}
	sizes := tableSizes(t, database)
	counted, statements := countStatements(t, database)
	for page, target := range map[string]string{
		"fleet": "/", "pop": "/pops/" + bigfleet.PoPID(7), "titles": "/titles?q=title+12", "title": "/titles/" + bigfleet.TitleID(0),
		"releases": "/releases", "purges": "/purges", "preview": "/purge-preview?reason=takedown&title_id=" + bigfleet.TitleID(0),
		"runs": "/runs?pop=" + bigfleet.PoPID(7), "audit": "/audit",
	} {
		var took time.Duration
		statements.Store(0)
		read := testenv.RowsRead(t, database, func() { took = loadPage(t, counted, target) })
		share := 0.0
		for _, table := range largeTables {
			share = max(share, float64(read[table])/sizes[table])
		}
		if statements.Load() > maxPageQueries || statements.Load() == 0 || share > maxShareRead {
			t.Errorf("%s ran %d statements and read %v of %v", page, statements.Load(), read, sizes)
		}
		report(page, statements.Load(), share, took)
	}
}

func loadPage(t testing.TB, database, target string) time.Duration {
	store, err := db.Open(t.Context(), database)
	if err != nil {
		t.Fatal(err)
	}
	defer store.Close()
	mux, w, started := http.NewServeMux(), httptest.NewRecorder(), time.Now()
	console.Mount(mux, api.NewAuth(store, ""), store, series.New(store.DemandBuckets, 1000, time.Now), time.Now)
	mux.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "http://localhost"+target, nil))
	if w.Code != http.StatusOK {
		t.Fatalf("%s: got %d", target, w.Code)
	}
	return time.Since(started)
}

func tableSizes(t testing.TB, database string) (sizes map[string]float64) {
	conn, err := pgx.Connect(t.Context(), database)
	if err == nil {
		defer conn.Close(t.Context())
		err = conn.QueryRow(t.Context(), `SELECT jsonb_object_agg(relname, reltuples) FROM pg_class WHERE relname = ANY($1)`, largeTables).Scan(&sizes)
	}
	if err != nil {
		t.Fatal(err)
	}
	return sizes
}

// countStatements returns the URL of a relay to the database that counts the
// protocol's Execute messages.
func countStatements(t testing.TB, database string) (string, *atomic.Int64) {
	target, _ := url.Parse(database)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	var executed atomic.Int64
	relay := func(client net.Conn) {
		defer client.Close()
		server, err := net.Dial("tcp", target.Host)
		if err != nil {
			return
		}
		defer server.Close()
		go func() { _, _ = io.Copy(client, server) }()
		messages := io.TeeReader(client, server)
		// Every message but the first starts with its type, and then its length.
		for header := make([]byte, 4); err == nil; header = make([]byte, 5) {
			if _, err = io.ReadFull(messages, header); err == nil && header[0] == 'E' {
				executed.Add(1)
			}
			if err == nil {
				_, err = io.CopyN(io.Discard, messages, int64(binary.BigEndian.Uint32(header[len(header)-4:]))-4)
			}
		}
	}
	go func() {
		for client, err := listener.Accept(); err == nil; client, err = listener.Accept() {
			go relay(client)
		}
	}()
	relayed := *target
	relayed.Host, relayed.RawQuery = listener.Addr().String(), "sslmode=disable"
	return relayed.String(), &executed
}
