package bench

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/harness"
)

const edgeFiles = 32

// proxyCacheConfig is nginx as an operator would tune it for video.
const proxyCacheConfig = `
daemon off; worker_processes auto; pid %[1]s/pid; error_log stderr; %[4]s
events { worker_connections 4096; }
http {
	access_log off; sendfile on; tcp_nopush on; keepalive_requests 100000000;
	proxy_temp_path %[1]s/t1; client_body_temp_path %[1]s/t2; fastcgi_temp_path %[1]s/t3; uwsgi_temp_path %[1]s/t4; scgi_temp_path %[1]s/t5;
	proxy_cache_path %[1]s/cache levels=1:2 keys_zone=video:10m inactive=1d use_temp_path=off;
	server {
		listen %[2]s reuseport;
		location / { proxy_pass %[3]s; proxy_cache video; proxy_cache_valid 200 1d; proxy_force_ranges on; }
	}
}`

// wrkScript goes round the files of a title.
const wrkScript = `
local requests, i = {}, 0
function init() for n = 1, %d do requests[n] = wrk.format("GET", "/%s/" .. (n - 1) .. ".m4s") end end
function request() i = i %% #requests + 1; return requests[i] end`

// BenchmarkEdge loads a filler that holds the files by plan, and nginx's
// proxy_cache that holds them too, in turns with wrk and 200 connections.
func BenchmarkEdge(b *testing.B) {
	wrk := testenv.Tool(b, "wrk")
	files := slices.Concat(harness.Title("2MB", "first", edgeFiles, 2<<20), harness.Title("16KB", "first", edgeFiles, 16<<10))
	origin := harness.NewOrigin(b, files)
	servers := []string{startPlannedEdge(b, origin, files).URL, startProxyCache(b, origin, files).URL}
	rounds, seconds := 5, 4
	if testing.Short() {
		rounds, seconds = 3, 2
	}
	for _, title := range []string{"2MB", "16KB"} {
		b.Run(title, func(b *testing.B) {
			script := filepath.Join(b.TempDir(), "files.lua")
			if err := os.WriteFile(script, fmt.Appendf(nil, wrkScript, edgeFiles, title), 0o644); err != nil {
				b.Fatal(err)
			}
			var rates, waits [2][]float64
			for range rounds * b.N {
				for side, server := range servers {
					stop := probeFirstBytes(b, server, "/"+title+"/0.m4s")
					report := harness.Output(b, exec.Command(wrk, "-t2", "-c200", fmt.Sprintf("-d%ds", seconds), "--timeout", "30s", "-s", script, server))
					rates[side], waits[side] = append(rates[side], requestsPerSecond(b, report)), append(waits[side], stop()...)
				}
			}
			edge, nginx := median(rates[0]), median(rates[1])
			b.ReportMetric(edge, "edge-req/s")
			b.ReportMetric(nginx, "nginx-req/s")
			b.ReportMetric(edge/nginx, "throughput-ratio")
			edge, nginx = quantile(waits[0], 0.99), quantile(waits[1], 0.99)
			b.ReportMetric(edge, "edge-p99-ttfb-ms")
			b.ReportMetric(nginx, "nginx-p99-ttfb-ms")
			b.ReportMetric(edge/nginx, "ttfb-ratio")
		})
	}
	if got := origin.Requests("/"); got != 2*len(files) {
		b.Fatalf("the origin had %d requests, so not every one was a hit", got)
	}
}

// BenchmarkEdgeWaiters has clients ask together for a cold file, and reports how
// long after the first of them the last has a byte of the body.
func BenchmarkEdgeWaiters(b *testing.B) {
	const waiters = 100
	held, cold := harness.Title("held", "first", 1, 1), harness.Title("cold", "first", 21, 2<<20)
	origin := harness.NewOrigin(b, slices.Concat(held, cold))
	edge := startPlannedEdge(b, origin, held)
	// A distant origin: slow to answer, and then no faster than 20 MB/s.
	origin.Misbehave(func(w http.ResponseWriter, _ *http.Request, content []byte) bool {
		time.Sleep(200 * time.Millisecond)
		w.Header().Set("Content-Length", strconv.Itoa(len(content)))
		for piece := range slices.Chunk(content, 64<<10) {
			_, _ = w.Write(piece)
			time.Sleep(3 * time.Millisecond)
		}
		return true
	})
	var spreads []float64
	for _, file := range cold {
		var clients sync.WaitGroup
		arrived := make([]time.Time, waiters)
		for i := range arrived {
			conn, reader := dialEdge(b, edge.URL)
			clients.Go(func() {
				defer conn.Close()
				var err error
				if arrived[i], err = firstByte(conn, reader, file.Path, ""); err != nil {
					b.Error(err)
				}
			})
		}
		clients.Wait()
		slices.SortFunc(arrived, time.Time.Compare)
		spreads = append(spreads, arrived[waiters-1].Sub(arrived[0]).Seconds()*1000)
	}
	if got := origin.Requests("/cold/"); got != len(cold) {
		b.Fatalf("the origin had %d requests for %d files", got, len(cold))
	}
	b.ReportMetric(median(spreads), "median-last-waiter-ms")
	b.ReportMetric(slices.Max(spreads), "worst-last-waiter-ms")
}

func startPlannedEdge(b *testing.B, origin *harness.Origin, files []harness.File) *harness.Process {
	site, yesterday := harness.New(b), time.Now().UTC().AddDate(0, 0, -1).Format(time.DateOnly)
	titles, views, count := "title_id\n", "day,pop_id,title_id,views\n", 0
	for i, file := range files {
		if i == 0 || file.TitleID != files[i-1].TitleID {
			titles, views, count = titles+file.TitleID+"\n", views+yesterday+",ams,"+file.TitleID+",100\n", count+1
		}
	}
	site.Import("pops", "pop_id,timezone,capacity_bytes\nams,UTC,1GB\n")
	site.Import("catalog", titles)
	site.Import("segments", harness.SegmentsCSV(files))
	site.Import("views", views)
	site.Serve()
	site.Advisor("run")
	edge := site.StartFiller(harness.Filler{Appliance: "ams", Origin: origin.URL})
	edge.Until("the fill", func() bool { return harness.Value[int](site, `SELECT count(*) FROM pop_cache_entry`) == count })
	return edge
}

func startProxyCache(b *testing.B, origin *harness.Origin, files []harness.File) *harness.Process {
	dir, address, user := b.TempDir(), testenv.FreeAddress(b), ""
	if os.Geteuid() == 0 {
		user = "user root;" // The temporary folder is closed to others.
	}
	config := filepath.Join(dir, "nginx.conf")
	if err := os.WriteFile(config, fmt.Appendf(nil, proxyCacheConfig, dir, address, origin.URL, user), 0o644); err != nil {
		b.Fatal(err)
	}
	nginx := harness.Start(b, exec.Command(testenv.Tool(b, "nginx"), "-p", dir, "-e", "stderr", "-c", config))
	b.Cleanup(nginx.Stop) // A kill would leave its workers running.
	nginx.URL = "http://" + address
	for _, file := range files {
		nginx.Await(file.Path)
	}
	return nginx
}

func requestsPerSecond(b *testing.B, report string) float64 {
	match := regexp.MustCompile(`Requests/sec:\s+([\d.]+)`).FindStringSubmatch(report)
	if match == nil || strings.Contains(report, "Non-2xx") || strings.Contains(report, "Socket errors") {
		b.Fatalf("wrk reports:\n%s", report)
	}
	rate, _ := strconv.ParseFloat(match[1], 64)
	return rate
}

// probeFirstBytes times small ranges beside the load, because wrk times only
// whole responses. It asks at a fixed pace, so a slow spell is not under-sampled.
func probeFirstBytes(b *testing.B, server, path string) (stop func() (milliseconds []float64)) {
	const probes, pace = 20, 100 * time.Millisecond
	var running sync.WaitGroup
	var waits [probes][]float64
	done := make(chan struct{})
	for i := range probes {
		conn, reader := dialEdge(b, server)
		running.Go(func() {
			defer conn.Close()
			for due := time.Now().Add(pace * time.Duration(probes+i) / probes); ; due = due.Add(pace) {
				select {
				case <-done:
					return
				case <-time.After(time.Until(due)):
				}
				asked := time.Now()
				arrived, err := firstByte(conn, reader, path, "Range: bytes=0-999\r\n")
				if err != nil {
					b.Error(err)
					return
				}
				waits[i] = append(waits[i], arrived.Sub(asked).Seconds()*1000)
			}
		})
	}
	return func() []float64 {
		close(done)
		running.Wait()
		return slices.Concat(waits[:]...)
	}
}

func dialEdge(b *testing.B, server string) (net.Conn, *bufio.Reader) {
	conn, err := net.Dial("tcp", strings.TrimPrefix(server, "http://"))
	if err != nil {
		b.Fatal(err)
	}
	return conn, bufio.NewReader(conn)
}

// firstByte makes a whole request, and returns when its body began.
func firstByte(conn net.Conn, reader *bufio.Reader, path, header string) (time.Time, error) {
	fmt.Fprintf(conn, "GET %s HTTP/1.1\r\nHost: edge\r\n%s\r\n", path, header)
	resp, err := http.ReadResponse(reader, nil)
	if err != nil {
		return time.Time{}, err
	}
	defer resp.Body.Close()
	_, err = io.ReadFull(resp.Body, make([]byte, 1))
	arrived := time.Now()
	if err == nil && resp.StatusCode >= http.StatusMultipleChoices {
		err = fmt.Errorf("%s: %s", path, resp.Status)
	}
	return arrived, err
}
