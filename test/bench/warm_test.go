package bench

import (
	"net/http"
	"os/exec"
	"testing"

	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/caches"
	"cacheadvisor/internal/testenv/harness"
)

// askOnEachRequest is the other way to block with stock nginx, which can load a list
// only by a reload: it asks about every request, hit or miss. This is that way at its
// best, with nginx itself giving the answer at once and no filler asked.
var askOnEachRequest = []string{
	"location / {", "location = /allowed { return 204; }\n location / { auth_request /allowed;",
}

// BenchmarkWarmHits sets the rate of hits on each shipped configuration, with its
// filler running, beside that of the same cache on a plain configuration of its own.
// The file is small, because any cost of a request shows most there.
func BenchmarkWarmHits(b *testing.B) {
	file := harness.Title("t", "a", 1, 16<<10)[0]
	origin := harness.NewOrigin(b, []harness.File{file})
	origin.Misbehave(func(w http.ResponseWriter, _ *http.Request, _ []byte) bool {
		w.Header().Set("Cache-Control", "max-age=86400")
		return false
	})
	site := harness.New(b)
	site.Import("pops", "pop_id,timezone,capacity_bytes\nams,UTC,1GB\n")
	site.Serve()

	for _, kind := range caches.All {
		b.Run(kind.Name, func(b *testing.B) {
			address := testenv.FreeAddress(b)
			shipped := kind.Start(b, caches.Setup{OriginURL: origin.URL, FillerAddress: address})
			filler := harness.Start(b, site.Command("filler", "warm", "--appliance", "ams", "--store", b.TempDir(),
				"--listen", address, "--cache", shipped.URL, "--host", caches.Host))
			filler.URL = "http://" + address
			filler.Await("/readyz")
			plain := kind.Start(b, caches.Setup{OriginURL: origin.URL, File: "testdata/plain-" + kind.Name})
			compareHits(b, origin, shipped.URL+file.Path, plain.URL+file.Path)
		})
	}
	b.Run("nginx-asking-on-each-request", func(b *testing.B) {
		asking := caches.Nginx(b, caches.Setup{OriginURL: origin.URL, File: "testdata/plain-nginx", Edits: askOnEachRequest})
		plain := caches.Nginx(b, caches.Setup{OriginURL: origin.URL, File: "testdata/plain-nginx"})
		compareHits(b, origin, asking.URL+file.Path, plain.URL+file.Path)
	})
}

// compareHits loads two URLs in turns, and reports the median ratio of neighbouring turns.
func compareHits(b *testing.B, origin *harness.Origin, url, plainURL string) {
	const rounds = 9
	wrk := testenv.Tool(b, "wrk")
	load := func(url string) float64 {
		return requestsPerSecond(b, harness.Output(b, exec.Command(wrk, "-t1", "-c16", "-d1s", "-H", "Host: "+caches.Host, url)))
	}
	for _, url := range []string{url, plainURL} {
		harness.Output(b, exec.Command(testenv.Tool(b, "curl"), "-sf", "-H", "Host: "+caches.Host, url))
	}
	fetches := origin.Requests("/")
	var rates, plainRates, ratios []float64
	for range rounds * b.N {
		rate := load(url)
		plainRate := load(plainURL)
		rates = append(rates, rate)
		plainRates = append(plainRates, plainRate)
		ratios = append(ratios, rate/plainRate)
	}
	if origin.Requests("/") != fetches {
		b.Fatal("not every request was a hit")
	}
	b.ReportMetric(median(rates), "req/s")
	b.ReportMetric(median(plainRates), "plain-req/s")
	b.ReportMetric(median(ratios), "hit-rate-ratio")
}
