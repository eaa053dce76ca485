package forecast

import (
	"errors"
	"slices"
	"testing"
)

// A stored model is matched to the features by their names.
func TestFeaturesHaveDistinctNames(t *testing.T) {
	names := slices.Sorted(slices.Values(featureNames()))
	if len(slices.Compact(slices.Clone(names))) != len(names) {
		t.Errorf("a name is used twice: %q", names)
	}
}

func TestOneEntryAddsAFeature(t *testing.T) {
	const n = 84
	// A title is a hit on some days, which nothing in its history predicts.
	isHit := func(day, title int32) bool { return uniform(uint64(day), uint64(title), 0) < 0.3 }
	data := Data{Titles: make([]Title, 10), PoPs: []PoP{{Days: days(n, 10, func(day, title int) float64 {
		if isHit(int32(start+day), int32(title)) {
			return 500
		}
		return 50
	})}}}
	x, archive := incrementally(data, n)
	stored, err := x.Fit(0, start+n, nil, archive)
	if err != nil {
		t.Fatal(err)
	}

	original := features
	t.Cleanup(func() { features = original })
	features = slices.Insert(slices.Clone(original), len(original)/2, feature{name: "is a hit", driver: "hits", value: func(t *titleInputs) float32 {
		if isHit(t.pop.day, t.title) {
			return 1
		}
		return 0
	}})

	if _, err := x.Forecast(0, start+n, stored, archive); !errors.Is(err, ErrModelFormat) {
		t.Errorf("a model that was fitted without the feature gives %v", err)
	}
	f := New(data).Learned(0, start+n)
	hits := 0
	for title := range int32(10) {
		if !isHit(start+n, title) {
			continue
		}
		hits++
		drivers := f.Explain(0, title)
		if !slices.ContainsFunc(drivers, func(d Driver) bool { return d.Name == "hits" && d.Views > 50 }) {
			t.Errorf("title %d is a hit, and its drivers are %v", title, drivers)
		}
	}
	if hits == 0 {
		t.Fatal("the day has no hit")
	}
}
