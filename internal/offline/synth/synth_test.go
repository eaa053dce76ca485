package synth

import (
	"math"
	"strings"
	"testing"
	"time"
)

func small(seed uint64) *Traffic {
	traffic, _ := New(Config{Seed: seed, Days: 20, Titles: 50, ReleasesPerDay: 1, ViewsPerDay: 1000, Zipf: 1, TitleBytes: 50e6})
	return traffic
}

func TestTheSeedDecidesTheTrace(t *testing.T) {
	var texts [3]strings.Builder
	for i, seed := range []uint64{1, 1, 2} {
		if err := small(seed).WriteTrace(t.Context(), &texts[i]); err != nil {
			t.Fatal(err)
		}
	}
	if texts[0].String() != texts[1].String() || texts[0].String() == texts[2].String() {
		t.Error("want the same trace from one seed, and another from another")
	}
}

func TestTrafficHasItsStatedShape(t *testing.T) {
	traffic := small(1)
	var views, finished, opening, later float64
	var byHour [24]float64
	byTitle, previous := map[int]float64{}, time.Duration(0)
	for v := range traffic.requests() {
		title, day := traffic.titles[v.title], int(v.at/(24*time.Hour))
		if v.at < previous || day < title.release || v.next >= title.ranges {
			t.Fatalf("%+v is out of order, before its release, or past the end", v)
		}
		if previous = v.at; v.next > 0 {
			continue
		}
		views++
		byTitle[v.title]++
		byHour[int(v.at.Hours())%24]++
		if v.stop == title.ranges {
			finished++
		}
		if title.release > 0 && title.release < 10 && day == title.release {
			opening++
		} else if title.release > 0 && day == title.release+10 {
			later++
		}
	}
	for name, ok := range map[string]bool{
		"views a day":           math.Abs(views/20_000-1) < 0.05,
		"Zipf titles":           math.Abs(byTitle[0]/byTitle[3]-4) < 1,
		"releases decay":        opening > 3*later,
		"a daily rhythm":        byHour[peakHour] > 5*byHour[peakHour-12],
		"viewers stop part-way": finished/views > finishShare && finished/views < 0.5,
	} {
		if !ok {
			t.Errorf("the traffic lacks its shape: %s", name)
		}
	}
}
