package forecast

import (
	"errors"
	"fmt"
	"reflect"
	"slices"
	"testing"
)

// memoryArchive is an Archive in memory.
type memoryArchive map[Place][]Day

func (s memoryArchive) Days(place Place, from, until int32) ([]Day, error) {
	return slices.DeleteFunc(slices.Clone(s[place]), func(d Day) bool { return d.Day < from || d.Day >= until }), nil
}

func incrementally(data Data, n int) (*Incremental, memoryArchive) {
	data.Signals = slices.DeleteFunc(slices.Clone(data.Signals), func(s Signal) bool { return s.Day < start+int32(n)-week })
	x, archive := NewIncremental(data), memoryArchive{}
	for day := int32(start); day < start+int32(n); day++ {
		viewsOf := func(pop int) []Views {
			if i := slices.IndexFunc(data.PoPs[pop].Days, func(d Day) bool { return d.Day == day }); i >= 0 {
				return data.PoPs[pop].Days[i].Views
			}
			return nil
		}
		x.Summarize(day, viewsOf, func(s Summary, views []Views) {
			x.Add(s)
			archive[s.Place] = append(archive[s.Place], Day{day, views})
		})
	}
	return x, archive
}

// mixedFleet has a region of two PoPs and a new one, a PoP alone in its region, and one with lost logs.
func mixedFleet(n int) Data {
	data := openings(n, func(title int) float64 { return float64(50 + title*title%700) })
	steady := func(pop int) []Day {
		return days(n, 30, func(day, title int) float64 { return float64((title*7 + day*pop) % 23) })
	}
	data.PoPs[0].Region = "a"
	data.PoPs = append(data.PoPs, PoP{"a", steady(1)}, PoP{"a", nil}, PoP{"b", steady(2)}, PoP{"", slices.Delete(steady(3), n-9, n-4)})
	for i := range data.Titles {
		data.Titles[i].Attributes = map[string][]string{"genre": {fmt.Sprint(i % 3)}, "director": {fmt.Sprint(i)}}
		data.Signals = append(data.Signals, Signal{Day: int32(start + i - 2), Title: int32(i), Kind: "search", PoP: -1, Value: float64(i % 11)})
	}
	return data
}

func TestIncrementalAgreesWithForecaster(t *testing.T) {
	const n = 130
	data := mixedFleet(n)
	x, archive := incrementally(data, n)
	fitted, err := x.Fit(start+5, start+n, data.Signals, archive)
	if err != nil {
		t.Fatal(err)
	}
	for _, model := range [][]byte{fitted, nil} {
		want := New(data).Classic(start+5, start+n)
		if model != nil {
			want = New(data).Learned(start+5, start+n)
		}
		f, err := x.Forecast(start+5, start+n, model, archive)
		if err != nil {
			t.Fatal(err)
		}
		for pop := range data.PoPs {
			got, err := f.Load(pop, archive)
			if err != nil || len(want.PoP(pop)) == 0 || !reflect.DeepEqual(got.PoP(pop), want.PoP(pop)) {
				t.Errorf("PoP %d differs (learned: %v): %v", pop, model != nil, err)
			}
		}
	}
	if _, err := x.Forecast(start+5, start+n, fitted, memoryArchive{}); err == nil {
		t.Error("days that have gone from the archive were taken for empty ones")
	}
	if _, err := x.Forecast(start+5, start+n, fitted[:100], archive); !errors.Is(err, ErrModelFormat) {
		t.Errorf("a damaged model gives %v", err)
	}
}

// A stored model stays valid while the catalogue grows, so new titles must not change it.
func TestNewTitlesDoNotChangeTheModel(t *testing.T) {
	const n = 45
	fit := func(data Data) []byte {
		x, archive := incrementally(data, n)
		fitted, err := x.Fit(0, start+n, data.Signals, archive)
		if err != nil {
			t.Fatal(err)
		}
		return fitted
	}
	// The new title comes first, which shifts every index, and shares a director with an old one.
	grown := mixedFleet(n)
	grown.Titles = slices.Insert(grown.Titles, 0, Title{map[string][]string{"director": {"4"}, "award": {"won"}}})
	for _, pop := range grown.PoPs {
		for _, d := range pop.Days {
			for i := range d.Views {
				d.Views[i].Title++
			}
		}
	}
	for i := range grown.Releases {
		grown.Releases[i].Title++
	}
	for i := range grown.Signals {
		grown.Signals[i].Title++
	}
	grown.Releases = append(grown.Releases, Release{Title: 0, Day: start + n})
	if !slices.Equal(fit(grown), fit(mixedFleet(n))) {
		t.Error("the model has changed")
	}
}
