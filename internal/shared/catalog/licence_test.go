package catalog

import (
	"maps"
	"slices"
	"strings"
	"testing"
	"time"
)

func march(day int) Day { return DayOf(time.Date(2026, 3, day, 0, 0, 0, 0, time.UTC)) }

func licencesOf(list ...Licence) Licences {
	all := Licences{}
	for _, l := range list {
		all.Add(l)
	}
	return all
}

func TestAPlanTakesATitleFromJustBeforeItsLicenceUntilItEnds(t *testing.T) {
	all := licencesOf(
		Licence{TitleID: "film", FirstDay: march(10), LastDay: march(12)},
		Licence{TitleID: "film", Region: "asia", LastDay: march(8)},
		Licence{TitleID: "local", Region: "ASIA"},
		Licence{TitleID: "match", Until: march(11).Time().Add(12 * time.Hour)},
	)
	oslo := PoP{Region: "europe", Timezone: "Europe/Oslo"}
	tokyo := PoP{Region: "asia", Timezone: "Asia/Tokyo"}
	for _, c := range []struct {
		pop  PoP
		day  Day
		now  time.Time
		want string
	}{
		{pop: oslo, day: march(8), want: "film local"},
		{pop: oslo, day: march(9), want: "local"},
		{pop: oslo, day: march(11), want: "local"},
		{pop: oslo, day: march(11), now: march(11).Time().Add(13 * time.Hour), want: "local match"},
		{pop: oslo, day: march(12), want: "local match"},
		{pop: oslo, day: march(13), want: "film local match"},
		{pop: tokyo, day: march(8), want: ""},
		{pop: tokyo, day: march(10), want: "film"},
	} {
		got := strings.Join(slices.Sorted(maps.Keys(all.Unlicensed(c.pop, c.day, c.now))), " ")
		if got != c.want {
			t.Errorf("%s on %s at %v leaves out %q, want %q", c.pop.Region, c.day, c.now, got, c.want)
		}
	}
}

func TestGapsAreWhatNoLicenceCoversInEveryZoneOfARegion(t *testing.T) {
	all := licencesOf(
		Licence{TitleID: "film", FirstDay: march(20), LastDay: march(21)},
		Licence{TitleID: "film", FirstDay: march(1), LastDay: march(5)},
		Licence{TitleID: "film", FirstDay: march(2), LastDay: march(3)},
		Licence{TitleID: "film", FirstDay: march(6), LastDay: march(9)},
	)
	east := time.FixedZone("east", 3600)
	got := all.Gaps("film", "europe", time.UTC, east)
	want := []Period{
		{End: march(1).Time()},
		{Start: march(10).Time().Add(-time.Hour), End: march(20).Time()},
		{Start: march(22).Time().Add(-time.Hour)},
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %v\nwant %v", got, want)
	}
	if gaps := all.Gaps("other", "europe", time.UTC); gaps != nil {
		t.Errorf("a title with no licence has the gaps %v", gaps)
	}
}
