package backtest

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/ingest/records"
	"cacheadvisor/internal/shared/cachepolicy"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/window"
)

const (
	tailChunk  = 1_000_000
	tailChunks = 10
	tailKbps   = 80 // A chunk lasts 100 seconds.
)

// longTail makes view events in three PoPs, for a catalogue that turns over, by
// viewers who mostly stop early. It leaves out those from `until` on.
func longTail(t *testing.T, days int, until time.Time) Data {
	const titles, viewsPerDay = 3000, 1500
	random := rand.New(rand.NewPCG(2, 2))
	popularity := rand.NewZipf(random, 1.05, 8, titles-1)
	var folder records.Folder
	for title := range titles {
		key := catalog.RenditionKey{TitleID: fmt.Sprint("t", title), Kind: catalog.Video}
		folder.Renditions = append(folder.Renditions, catalog.Rendition{ID: key.ID(), RenditionKey: key, SizeBytes: tailChunks * tailChunk})
	}
	var events []catalog.Demand
	for _, id := range []string{"a", "b", "c"} {
		folder.PoPs = append(folder.PoPs, catalog.PoP{
			ID: id, Region: "r", Timezone: "UTC", CapacityBytes: 3000 * tailChunk, FillWindow: window.Window{Start: 120, End: 480},
		})
		for n := range days * viewsPerDay {
			day := n / viewsPerDay
			watched := catalog.Watched{PoPID: id, TitleID: fmt.Sprint("t", (int(popularity.Uint64())+titles-3*day)%titles), BitrateKbps: tailKbps}
			at := (firstDay + catalog.Day(day)).Time().Add(time.Duration(eveningTime(random)*86400) * time.Second)
			bytes := int64(min(1+random.ExpFloat64()*4, tailChunks)) * tailChunk
			if until.IsZero() || at.Before(until) {
				events = append(events, catalog.Demand{Watched: watched, At: at, Views: 1, Bytes: bytes})
			}
		}
	}
	if err := folder.AddEvents(events, nil); err != nil {
		t.Fatal(err)
	}
	return Data{Inputs: planning.Inputs{PoPs: folder.PoPs, Renditions: folder.Renditions}, Views: folder.Views, Events: folder.Events}
}

func withMoves(t *testing.T, data Data, options Options) (*Result, []Move) {
	var moves []Move
	options.OnMove = func(m Move) error {
		moves = append(moves, m)
		return nil
	}
	return run(t, data, options), moves
}

var tailOptions = Options{Sweep: []float64{1}, ChunkSize: tailChunk, WarmUp: new(5)}

func TestTheApplianceBeatsLRUAndWarmingDoesNoHarm(t *testing.T) {
	slow(t)
	result := run(t, longTail(t, 12, time.Time{}), tailOptions)
	lru := result.Of(LRU)
	for policy, most := range map[Policy]float64{Appliance: 0.9, Warmed: 1.01} {
		s := result.Of(policy)
		if s.PeakBytes > most*lru.PeakBytes || s.P95Mbps > most*lru.P95Mbps || s.PrefetchBytes == 0 {
			t.Errorf("%s: got %+v beside LRU's %+v", policy, s, lru)
		}
	}
	if result.Of(Appliance).PeakBytes >= result.Of(S3FIFO).PeakBytes || result.Recommendation.Install != Appliance {
		t.Errorf("got %+v", result.Recommendation)
	}
	if result.Of(Ours).HitRate <= result.Of(LastWeek).HitRate {
		t.Errorf("a plan of starts hits %v, and one of whole titles %v", result.Of(Ours).HitRate, result.Of(LastWeek).HitRate)
	}
}

func TestWithOnlyAPricePerGBNothingIsFilled(t *testing.T) {
	slow(t)
	options := tailOptions
	options.Prices.PerGB = 0.02
	result := run(t, longTail(t, 8, time.Time{}), options)
	for _, policy := range []Policy{Appliance, Warmed} {
		if s := result.Of(policy); s.PrefetchBytes > 0 || s.UpstreamBytes > result.Of(LRU).UpstreamBytes {
			t.Errorf("%s: got %+v", policy, s)
		}
	}
	lru := result.Of(LRU)
	if want := lru.UpstreamBytes / 1e9 / 3 * 30.4375 * 0.02; math.Abs(*lru.MonthlyCost/want-1) > 1e-6 {
		t.Errorf("a month costs %v, want %v", *lru.MonthlyCost, want)
	}
}

func TestCuttingOffLaterViewsChangesNoEarlierMove(t *testing.T) {
	slow(t)
	noon := (firstDay + 7).Time().Add(12 * time.Hour)
	isLater := func(m Move) bool { return m.At >= noon.Unix() }
	_, all := withMoves(t, longTail(t, 9, time.Time{}), tailOptions)
	_, cut := withMoves(t, longTail(t, 9, noon), tailOptions)
	all = slices.DeleteFunc(all, isLater)
	cut = slices.DeleteFunc(cut, isLater)
	if len(all) == 0 || !slices.Equal(all, cut) {
		t.Errorf("%d moves before noon with the later views, and %d others without them", len(all), len(cut))
	}
}

// The moves alone, replayed against the views by other code, must give the row's figures.
func TestTheMovesAccountForTheAppliancesTraffic(t *testing.T) {
	slow(t)
	data := longTail(t, 7, time.Time{})
	options := tailOptions
	options.WarmUp = new(0)
	result, moves := withMoves(t, data, options)

	type key struct {
		pop, title string
		offset     int64
	}
	requests, changes := map[int64][]key{}, map[int64][]Move{}
	for _, e := range data.Events {
		for offset := int64(0); offset < e.Bytes; offset += tailChunk {
			at := e.At.Unix() + offset/tailChunk*100
			requests[at] = append(requests[at], key{e.PoPID, e.TitleID, offset})
		}
	}
	for _, m := range moves {
		changes[m.At] = append(changes[m.At], m)
	}
	held, used := map[key]bool{}, map[string]int64{}
	var upstream float64
	for at := firstDay.Time().Unix(); at < (firstDay + 7).Time().Unix(); at++ {
		missed := slices.DeleteFunc(requests[at], func(k key) bool { return held[k] })
		upstream += float64(len(missed) * tailChunk)
		for _, m := range changes[at] {
			k := key{m.PoPID, m.TitleID, m.Offset}
			if held[k] == m.Added {
				t.Fatalf("%+v changes nothing", m)
			}
			held[k] = m.Added
			used[m.PoPID] += map[bool]int64{true: tailChunk, false: -tailChunk}[m.Added]
			if m.Added && !slices.Contains(missed, k) {
				upstream += tailChunk
			}
			if used[m.PoPID] > data.PoPs[0].CapacityBytes {
				t.Fatalf("the disk is over full after %+v", m)
			}
		}
	}
	if claimed := result.Of(Appliance).UpstreamBytes; math.Abs(claimed/upstream-1) > 0.001 {
		t.Errorf("the row claims %v bytes, and its moves come to %v", claimed, upstream)
	}
}

func TestAShieldSparesTheOrigin(t *testing.T) {
	slow(t)
	data := longTail(t, 7, time.Time{})
	unshielded := run(t, data, tailOptions)
	data.PoPs = append(data.PoPs, catalog.PoP{ID: "s", Region: "r", Role: catalog.Shield, Timezone: "UTC", CapacityBytes: 20_000 * tailChunk})
	result := run(t, data, tailOptions)
	for _, policy := range choices {
		edges, shield := result.Of(policy), result.Shields[0].Of(policy)
		if edges.UpstreamBytes != unshielded.Of(policy).UpstreamBytes || *edges.OriginBytes != shield.UpstreamBytes ||
			shield.UpstreamBytes == 0 || shield.UpstreamBytes > 0.7*edges.UpstreamBytes {
			t.Errorf("%s: the edges fetch %v, and the shield %v", policy, edges.UpstreamBytes, shield.UpstreamBytes)
		}
	}
	if asked, fetched := result.Shields[0].DemandBytes, result.Of(LRU).UpstreamBytes; asked != fetched {
		t.Errorf("the shield was asked for %v bytes, and its edges fetched %v", asked, fetched)
	}
}

func TestTheReplayedLRUIsTheSimulators(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 3))
	numbers := &numbering{}
	for range 200 {
		numbers.sizes = append(numbers.sizes, 1+random.Int64N(100))
	}
	ours := newLRU(numbers, 2000)
	theirs, err := cachepolicy.New("lru", cachepolicy.Config{Capacity: 2000})
	if err != nil {
		t.Fatal(err)
	}
	for i := range 10_000 {
		number := random.Int32N(1 + random.Int32N(200))
		size := numbers.sizes[number]
		want := theirs.Access(cachepolicy.Request{Key: cachepolicy.Key{Video: uint64(number)}, Size: size}).Decision == cachepolicy.Hit
		if got := ours.serve(&request{number: number, size: size}) == hit; got != want {
			t.Fatalf("request %d: hit is %v, want %v", i, got, want)
		}
	}
}

func TestS3FIFOKeepsWhatIsHitThroughAScan(t *testing.T) {
	cache := &s3fifo{queues: queues{numbers: &numbering{sizes: slices.Repeat([]int64{1}, 100)}}, capacity: 10}
	for _, number := range []int32{0, 0} {
		cache.serve(&request{number: number, size: 1})
	}
	for number := range int32(99) {
		cache.serve(&request{number: number + 1, size: 1})
	}
	if cache.serve(&request{number: 0, size: 1}) != hit || cache.serve(&request{number: 1, size: 1}) == hit {
		t.Error("the scan pushed out the chunk that was hit, or stayed itself")
	}
}

func TestThePercentileIsOfEachPoPsSamples(t *testing.T) {
	// Two days have 576 samples, so the 28 highest are free. Sample n has n views of one chunk.
	var views strings.Builder
	views.WriteString("viewed_at,pop_id,title_id\n2026-03-01T12:00:00Z,p,a\n2026-03-03T12:00:00Z,p,a\n")
	for n := range 40 {
		at := time.Date(2026, 3, 2, 19, 5*n, 0, 0, time.UTC).Format(time.RFC3339)
		views.WriteString(strings.Repeat(at+",p,a\n", n+1))
	}
	data := load(t, folder(t, map[string]string{
		"pops.csv": "pop_id,timezone,capacity_bytes\np,UTC,1\n", "catalog.csv": "title_id,size_bytes\na,37500000\n", "views.csv": views.String(),
	}))
	result := run(t, data, Options{Sweep: []float64{1}, ChunkSize: 37_500_000, WarmUp: new(1), Peak: window.Window{Start: 19 * 60, End: 19*60 + 15}})
	if lru := result.Of(LRU); lru.P95Mbps != 12 || lru.PeakBytes != 6*37_500_000 {
		t.Errorf("got %+v", lru)
	}
	if text := result.Recommendation.Text; !strings.Contains(text, "under 2%") || !strings.HasSuffix(text, "do not install this.") {
		t.Errorf("with no disk, it recommends %q", text)
	}
}

func TestALogIsReplayedByItsFilesAndRanges(t *testing.T) {
	var log strings.Builder
	for _, line := range []struct {
		day              int
		path, span, seen string
		status, bytes    int
	}{
		{1, "/film.mp4", "bytes=0-99", "MISS", 206, 100},
		{2, "/film.mp4", "bytes=50-149", "MISS", 206, 100}, // Its first half is in the slice that is kept.
		{2, "/film.mp4", "bytes=900-909", "MISS", 206, 10},
		{2, "/film.mp4", "bytes=910-999", "HIT", 206, 90},
	} {
		fmt.Fprintf(&log, `{"time":"2026-03-0%dT12:00:00Z","uri":%q,"http_range":%q,"upstream_cache_status":%q,"status":%d,"body_bytes_sent":%d}`+"\n",
			line.day, line.path, line.span, line.seen, line.status, line.bytes)
	}
	inputs := folder(t, map[string]string{
		"pops.csv": "pop_id,timezone,capacity_bytes\np,UTC,1000\n", "segments.csv": "title_id,path,size_bytes\nfilm,/film.mp4,1000\n",
	})
	result := run(t, load(t, inputs, folder(t, map[string]string{"access.log": log.String()})), Options{Sweep: []float64{1}, ChunkSize: 100})
	if lru := result.Of(LRU); lru.UpstreamBytes != 200 || lru.HitRate != 0.7 || result.LoggedHitRate == nil || *result.LoggedHitRate != 0.45 {
		t.Errorf("got %+v, and a logged hit rate of %v", lru, result.LoggedHitRate)
	}
}

func TestFiveWeeksScoreMostOfTheirDays(t *testing.T) {
	if result := run(t, generate(steady, 1, 5, 35, 1, 10), noSweep); result.ScoredDays != 27 {
		t.Errorf("%d days are scored", result.ScoredDays)
	}
}

func TestDailyTotalsGetGeneratedTimes(t *testing.T) {
	result := run(t, generate(steady, 1, 20, 10, 5, 50_000), noSweep)
	lru := result.Of(LRU)
	misses := result.DemandBytes * (1 - lru.HitRate)
	if math.Abs(lru.UpstreamBytes/misses-1) > 0.05 || lru.PeakBytes < lru.UpstreamBytes/5 {
		t.Errorf("got %+v for %v bytes of demand", lru, result.DemandBytes)
	}
	if !slices.ContainsFunc(result.Notes, func(note string) bool { return strings.Contains(note, "generated times") }) {
		t.Errorf("the notes are %q", result.Notes)
	}
}
