package bench

import (
	"bufio"
	"encoding/binary"
	"encoding/json"
	"errors"
	"math"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"

	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/harness"
)

const libCacheSimVersion = "0.3.5"

// libCacheSimLRU times the native trace loop alone: neither Python's start nor
// the building of the cache counts against it.
const libCacheSimLRU = `
import json, sys, time, libcachesim as lcs
reader = lcs.TraceReader(sys.argv[1], lcs.TraceType.ORACLE_GENERAL_TRACE)
cache = lcs.LRU(int(sys.argv[2]))
wall, cpu = time.perf_counter(), time.process_time()
ratio, _ = cache.process_trace(reader)
print(json.dumps({"Ratio": ratio, "Wall": time.perf_counter() - wall, "CPU": time.process_time() - cpu}))
`

// BenchmarkSimulate replays one Zipf trace through our LRU and Cafe, as whole
// runs of the program, and through libCacheSim's LRU. A trace a quarter as long,
// over the same objects, shows whether memory follows the requests.
func BenchmarkSimulate(b *testing.B) {
	requests, objects := 20_000_000, uint64(1_000_000)
	if testing.Short() {
		requests, objects = requests/10, objects/10
	}
	python := libCacheSimPython(b)
	long, short := writeZipfTrace(b, requests, objects), writeZipfTrace(b, requests/4, objects)
	capacity := strconv.FormatUint(objects/10*(32<<10), 10)
	figures := map[string][]float64{}
	for range 5 * b.N {
		var peer struct{ Ratio, Wall, CPU float64 }
		if err := json.Unmarshal([]byte(harness.Output(b, exec.Command(python, "-c", libCacheSimLRU, long, capacity))), &peer); err != nil {
			b.Fatal(err)
		}
		lru, missRatio := replayOurs(b, long, "lru", capacity)
		if math.Abs(missRatio-peer.Ratio) > 1e-9 {
			b.Fatalf("our miss ratio is %v, and libCacheSim's %v", missRatio, peer.Ratio)
		}
		cafe, _ := replayOurs(b, long, "cafe", capacity)
		shortLRU, _ := replayOurs(b, short, "lru", capacity)
		shortCafe, _ := replayOurs(b, short, "cafe", capacity)
		for unit, figure := range map[string]float64{
			"libcachesim-s": peer.Wall, "lru-s": lru.wall, "cafe-s": cafe.wall,
			"lru-speed/libcachesim": peer.Wall / lru.wall, "lru-cpu-speed/libcachesim": peer.CPU / lru.cpu,
			"cafe-time/lru": cafe.wall / lru.wall,
			"lru-MiB":       lru.peakMiB, "lru-quarter-MiB": shortLRU.peakMiB,
			"cafe-MiB": cafe.peakMiB, "cafe-quarter-MiB": shortCafe.peakMiB,
		} {
			figures[unit] = append(figures[unit], figure)
		}
	}
	b.ReportMetric(0, "ns/op")
	for unit, values := range figures {
		b.ReportMetric(median(values), unit)
	}
}

func replayOurs(b *testing.B, path, policy, capacity string) (_ cost, missRatio float64) {
	took := measure(b, harness.Command(b, "advisor", "simulate", path,
		"--format", "oracle-general", "--policy", policy, "--capacity", capacity, "--json"))
	var result struct{ Requests, Misses float64 }
	if err := json.Unmarshal([]byte(took.stdout), &result); err != nil {
		b.Fatal(err)
	}
	return took, result.Misses / result.Requests
}

// writeZipfTrace writes a thousand requests a second for objects of up to 64 KiB.
func writeZipfTrace(b *testing.B, requests int, objects uint64) string {
	path := filepath.Join(b.TempDir(), "zipf.oracleGeneral.bin")
	file, err := os.Create(path)
	if err != nil {
		b.Fatal(err)
	}
	defer file.Close()
	out, le := bufio.NewWriter(file), binary.LittleEndian
	zipf := rand.NewZipf(rand.New(rand.NewPCG(1, 1)), 1.01, 10, objects-1)
	for i := range requests {
		id := (zipf.Uint64() + 1) * 0x9e3779b97f4a7c15
		record := le.AppendUint64(le.AppendUint32(out.AvailableBuffer(), uint32(i/1000)), id)
		out.Write(le.AppendUint64(le.AppendUint32(record, uint32(id>>48)+1), math.MaxUint64))
	}
	if err := errors.Join(out.Flush(), file.Sync()); err != nil {
		b.Fatal(err)
	}
	return path
}

// libCacheSimPython returns a Python that has libcachesim, kept in the user's cache folder.
func libCacheSimPython(b *testing.B) string {
	cache, err := os.UserCacheDir()
	if err != nil {
		b.Fatal(err)
	}
	venv := filepath.Join(cache, "cacheadvisor", "libcachesim")
	python := filepath.Join(venv, "bin", "python")
	if exec.Command(python, "-c", "import libcachesim").Run() != nil {
		harness.Output(b, exec.Command(testenv.Tool(b, "python3"), "-m", "venv", venv))
		harness.Output(b, exec.Command(python, "-m", "pip", "install", "--quiet", "libcachesim=="+libCacheSimVersion))
	}
	return python
}
