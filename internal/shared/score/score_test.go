package score

import (
	"bytes"
	"math"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"cacheadvisor/internal/shared/catalog"
)

var evening = time.Date(2026, 3, 19, 20, 0, 0, 0, time.UTC)

// halfStop has half of the viewers stop halfway.
var halfStop = catalog.Reach{1, 1, 1, 1, 1, 1, 1, 1, 1, 1, .5, .5, .5, .5, .5, .5, .5, .5, .5, .5}

// expecting returns a model whose items 1, 2, ... expect the given plays a day.
func expecting(plays ...float32) *Model {
	forecast := catalog.Forecast{Reach: halfStop}
	for i, p := range plays {
		forecast.Renditions = append(forecast.Renditions, catalog.Expected{RenditionID: catalog.RenditionID(i + 1), Plays: p})
	}
	m := NewModel()
	m.Advance(evening)
	m.SetForecast(forecast, Siblings{})
	return m
}

func (m *Model) scoreOf(id ItemID) float64 { return m.score(m.item(id), WholeItem) }

func (m *Model) play(id ItemID, viewers int) {
	for range viewers {
		m.Played(id)
		m.Served(id, m.meanReach)
	}
}

func TestOneViewerDoesNotOutrankThePlanButACrowdDoesForAWhile(t *testing.T) {
	m := expecting(500, 100)
	m.play(9, 1)
	if m.scoreOf(9) >= m.scoreOf(2) {
		t.Error("one viewer outranks 100 expected plays")
	}
	m.play(9, 20)
	if m.scoreOf(9) <= m.scoreOf(2) {
		t.Error("21 viewers at once do not outrank 100 plays in a day")
	}
	m.Advance(evening.AddDate(0, 0, 3))
	if m.scoreOf(9) >= m.scoreOf(2) {
		t.Error("three days later, they still do")
	}
}

func TestTheModelLearnsWhichEstimateToTrust(t *testing.T) {
	m := expecting(1000)
	// Each item is played in the fleet, and then once here. The forecast is never right.
	for id := range catalog.RenditionID(2000) {
		m.PlayedInFleet([]catalog.RenditionPlays{{RenditionID: id + 2, Plays: 5}})
		m.play(ItemID(id+2), 1)
		m.Advance(evening.Add(time.Duration(id) * time.Minute))
	}
	if m.weights[byForecast] > 0.05 || m.weights[fleetLastHours] < 0.5 {
		t.Errorf("the weights are %.2f", m.weights)
	}
}

func TestARungThatPlayersLeaveAtOnceScoresLow(t *testing.T) {
	m := expecting()
	for range 200 {
		m.Played(1)
		m.Served(1, 0.01)
		m.play(2, 1)
	}
	if low, high := m.score(m.item(1), 10), m.score(m.item(2), 10); low > high/4 {
		t.Errorf("its middle scores %v, beside %v", low, high)
	}
}

func TestTheEndOfATitleGoesBeforeItsStart(t *testing.T) {
	var evicted []string
	d := NewDisk(expecting(100, 70), 2, func(key string) { evicted = append(evicted, key) })
	d.Fill("start of 1", File{1, 0, 1})
	d.Fill("end of 1", File{1, 19, 1})
	if !d.Fill("start of 2", File{2, 0, 1}) || d.Fill("end of 2", File{2, 19, 1}) || !slices.Equal(evicted, []string{"end of 1"}) {
		t.Errorf("evicted %q", evicted)
	}
}

func TestAFillMustBeatItsVictimByMoreThanAMiss(t *testing.T) {
	d := NewDisk(expecting(100, 110), 1, func(string) {})
	d.Fill("a", File{1, 0, 1})
	if d.Fill("b", File{2, 0, 1}) || !d.Keep("b", File{2, 0, 1}) {
		t.Error("a tenth more demand paid for a fill, or did not keep a miss")
	}
}

func TestARequiredFileFindsTheOneFileThatMayGo(t *testing.T) {
	m := NewModel()
	m.SetForecast(catalog.Forecast{Renditions: []catalog.Expected{{RenditionID: 1, Required: true}}}, Siblings{})
	const files = 50_000
	d := NewDisk(m, files, func(int) {})
	d.Insert(0, File{2, 0, 1})
	for key := 1; key <= files; key++ {
		if !d.Fill(key, File{1, 0, 1}) {
			t.Fatalf("file %d found no room", key)
		}
	}
	if d.Has(0) || d.Fill(-1, File{1, 0, 1}) {
		t.Error("the other file stayed, or one required file pushed out another")
	}
}

func TestTheBooksAlwaysBalance(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		held := map[int]int64{}
		capacity := rapid.Int64Range(0, 600).Draw(t, "capacity")
		d := NewDisk(expecting(50, 5), capacity, func(key int) { delete(held, key) })
		for step, n := range rapid.SliceOfN(rapid.IntRange(0, 9999), 300, 300).Draw(t, "steps") {
			key := n % 250
			file := File{ItemID(key / 10), Part(key % 10), int64(1 + key%7)}
			before := len(held)
			switch {
			case n%11 == 0:
				d.Remove(key)
				delete(held, key)
			case n%3 == 0:
				d.Played(file.Item)
				d.Advance(evening.Add(time.Duration(step) * time.Hour))
			case d.Keep(key, file):
				held[key] = file.Size
			case len(held) != before:
				t.Fatal("a file that was refused pushed others out")
			}
			var used int64
			for _, size := range held {
				used += size
			}
			if used != d.Used() || used > capacity {
				t.Fatalf("%d bytes are held, and the disk of %d counts %d", used, capacity, d.Used())
			}
		}
	})
}

func TestARoundTakesOpeningsBeforeEnds(t *testing.T) {
	m := expecting(100, 70, 1)
	starts := []Start{{Item: 1, Size: 200, Planned: 200}, {Item: 2, Size: 200, Planned: 200}, {Item: 3, Size: 200, Planned: 200}}
	for _, want := range [][]int64{{100, 100, 0}, {200, 200, 0}, {200, 200, 200}} {
		m.NextRound(starts, 190, time.Hour)
		for i := range starts {
			if starts[i].Target != want[i] {
				t.Fatalf("got %+v, want the targets %v", starts, want)
			}
			starts[i].Done = starts[i].Target
		}
	}
}

func TestMissesAndFillsTogetherStayUnderTheBilledLevel(t *testing.T) {
	const level = 3000.0 // bytes in a sample
	var p Pacer
	p.SetLevel(catalog.Upstream{P95BytesPerSecond: level / Sample.Seconds(), MeanBytesPerSecond: level / 2 / Sample.Seconds()})
	var filled []float64
	for sample, missed := range []float64{0, 1000, 2100, 0, 0} {
		start := evening.Add(time.Duration(sample) * Sample)
		p.Missed(missed, start)
		var bytes float64
		for now := start; now.Before(start.Add(Sample)); now = now.Add(time.Second) {
			for p.Wait(100, now) == 0 {
				p.Filled(100, now)
				bytes += 100
			}
		}
		filled = append(filled, bytes)
	}
	// Misses above two thirds of the level stop fills in their own sample, and in the next.
	if want := []float64{2500, 1500, 0, 0, 2500}; !slices.Equal(filled, want) {
		t.Errorf("filled %v, want %v", filled, want)
	}
}

func TestAFileLargerThanASampleIsPaidForAfterwards(t *testing.T) {
	var p Pacer
	p.SetLevel(catalog.Upstream{P95BytesPerSecond: 10 / paceShare, MeanBytesPerSecond: 5})
	var times []time.Duration
	for after := time.Duration(0); after < time.Hour; after += 10 * time.Second {
		if p.Wait(12_000, evening.Add(after)) == 0 {
			p.Filled(12_000, evening.Add(after))
			times = append(times, after)
		}
	}
	if len(times) != 3 || (times[2]-times[1]-20*time.Minute).Abs() > 10*time.Second {
		t.Errorf("files of 20 minutes' worth went at %v", times)
	}
}

func TestTheLevelForgetsColdDaysAndNeedsADayOfHistory(t *testing.T) {
	cold, warm := slices.Repeat([]float64{9000}, SamplesPerDay), slices.Repeat([]float64{3000}, 2*SamplesPerDay)
	if got := UpstreamOf(slices.Concat(cold, warm)); got != (catalog.Upstream{P95BytesPerSecond: 10, MeanBytesPerSecond: 10}) {
		t.Errorf("got %+v", got)
	}
	if got := UpstreamOf(cold[1:]); got != (catalog.Upstream{}) {
		t.Errorf("with under a day, got %+v", got)
	}
}

func TestWarmingStopsWhereRequestsThinOut(t *testing.T) {
	// The cache turns over once a day.
	threshold := WarmingThreshold(86400, catalog.Upstream{MeanBytesPerSecond: 1})
	for plays, want := range map[float32]int64{0.1: 0, 0.75: 500, 10: 1000} {
		if got := WorthWarming(&halfStop, 1000, catalog.Expected{Plays: plays}, threshold); got != want {
			t.Errorf("with %v plays, %d bytes are worth warming, want %d", plays, got, want)
		}
	}
}

func TestASavedModelScoresTheSame(t *testing.T) {
	m := NewModel()
	m.Advance(evening)
	m.play(1, 40)
	m.Advance(evening.Add(time.Hour))
	m.play(2, 3)
	want := m.scoreOf(1)
	var file bytes.Buffer
	if err := m.Save()(&file); err != nil {
		t.Fatal(err)
	}
	if _, err := LoadModel(bytes.NewReader(file.Bytes()[:file.Len()-1])); err == nil {
		t.Error("a file that was cut short was read")
	}
	loaded, err := LoadModel(&file)
	if err != nil || math.Abs(loaded.scoreOf(1)/want-1) > 1e-5 {
		t.Errorf("got %v, %v; want %v", loaded, err, want)
	}
}

func TestAPlaceIsNewToARenditionOnceADay(t *testing.T) {
	var c FleetCounter
	for _, step := range []struct {
		after  time.Duration
		places string
		want   catalog.RenditionPlays
	}{
		{0, "aab", catalog.RenditionPlays{RenditionID: 7, Plays: 3, NewPlaces: 2}},
		{6 * time.Hour, "c", catalog.RenditionPlays{RenditionID: 7, Plays: 1, NewPlaces: 1}},
		{24 * time.Hour, "ac", catalog.RenditionPlays{RenditionID: 7, Plays: 2, NewPlaces: 1}},
	} {
		for _, place := range step.places {
			c.Add(string(place), 7, 1, evening.Add(step.after))
		}
		if got := c.Finish(); len(got) != 1 || got[0] != step.want {
			t.Errorf("after %v: got %+v, want %+v", step.after, got, step.want)
		}
	}
}
