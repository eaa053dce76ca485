package forecast

import (
	"fmt"
	"math"
	"math/rand/v2"
	"reflect"
	"slices"
	"testing"
)

// start is a multiple of MaxRefitDays.
const start = 20_020

// days makes n days from start, on which a title has the views that `views` gives.
func days(n, titles int, views func(day, title int) float64) (all []Day) {
	for day := range n {
		d := Day{Day: int32(start + day)}
		for title := range titles {
			if v := views(day, title); v > 0 {
				d.Views = append(d.Views, Views{int32(title), float32(v)})
			}
		}
		all = append(all, d)
	}
	return all
}

func demandOf(f *Forecast, pop int, title int32) Demand {
	all := f.PoP(pop)
	if i := slices.IndexFunc(all, func(d Demand) bool { return d.Title == title }); i >= 0 {
		return all[i]
	}
	return Demand{}
}

func viewsOf(f *Forecast, pop int, title int32) float64 { return demandOf(f, pop, title).Views }

// both runs a test on each method's forecast for the day after n.
func both(t *testing.T, data Data, n int32, test func(*testing.T, *Forecast)) {
	t.Run("classic", func(t *testing.T) { test(t, New(data).Classic(0, start+n)) })
	t.Run("learned", func(t *testing.T) {
		f := New(data).Learned(0, start+n)
		if !f.IsLearned() {
			t.Fatal("nothing was learned")
		}
		test(t, f)
	})
}

func TestClassicAveragesFromOldestToNewest(t *testing.T) {
	views := func(day, title int) float64 { return float64([]int{1 + day, 40 - day}[title]) }
	f := New(Data{PoPs: []PoP{{Days: days(40, 2, views)}}, Titles: make([]Title, 2)}).Classic(0, start+40)
	average := func(n int, alpha float64) float64 {
		level := views(40-n, 0)
		for day := 41 - n; day < 40; day++ {
			level += alpha * (views(day, 0) - level)
		}
		return level
	}
	if got, want := viewsOf(f, 0, 0), 0.7*average(7, 0.3)+0.3*average(30, 0.05); math.Abs(got-want) > 1e-6 {
		t.Errorf("got %v, want %v", got, want)
	}
	if rising, falling := viewsOf(f, 0, 0), viewsOf(f, 0, 1); rising < 3*falling {
		t.Errorf("the rising title gets %.1f and the falling one %.1f", rising, falling)
	}
}

// tastes has two PoPs, which watch even and odd titles, and two titles that nobody has seen.
func tastes(n int) Data {
	data := Data{Titles: make([]Title, 22)}
	for i := range data.Titles {
		data.Titles[i].Attributes = map[string][]string{"genre": {fmt.Sprint(i % 2)}}
	}
	for pop := range 2 {
		data.PoPs = append(data.PoPs, PoP{Region: fmt.Sprint("r", pop), Days: days(n, 20, func(_, title int) float64 {
			return []float64{100, 5}[(title+pop)%2]
		})})
	}
	return data
}

// A boost that multiplies history, or is capped by its peak, gives a new title nothing.
func TestNewTitleStartsFromSimilarOnesAndSignals(t *testing.T) {
	data := tastes(30)
	data.Titles = append(data.Titles, data.Titles[20])
	data.Releases = []Release{{Title: 20, Day: start + 30}, {Title: 21, Day: start + 30}, {Title: 22, Day: start + 30}}
	data.Signals = []Signal{{Day: start + 29, Title: 22, Kind: "search", PoP: -1, Value: 7}}
	both(t, data, 30, func(t *testing.T, f *Forecast) {
		if liked, other := viewsOf(f, 0, 20), viewsOf(f, 0, 21); liked < 100 || other <= 0 || other > 100 {
			t.Errorf("the liked genre opens with %.0f, the other with %.0f", liked, other)
		}
		if viewsOf(f, 1, 21) < 100 || viewsOf(f, 0, 22) <= viewsOf(f, 0, 20) {
			t.Errorf("got %v and %v", f.PoP(0), f.PoP(1))
		}
	})
}

func TestClassicRisesTowardARelease(t *testing.T) {
	data := tastes(10)
	var last float64
	for ahead := int32(Horizon + 1); ahead >= 0; ahead-- {
		data.Releases = []Release{{Title: 20, Day: start + 10 + ahead}}
		views := viewsOf(New(data).Classic(0, start+10), 0, 20)
		if (views > last) != (ahead <= Horizon) {
			t.Errorf("%d days ahead it has %.0f views, after %.0f", ahead, views, last)
		}
		last = views
	}
}

func TestExpectedViewsAreHonoured(t *testing.T) {
	data := tastes(30)
	data.Releases = []Release{
		{Title: 20, Day: start + 30, ExpectedViews: 9000}, {Title: 21, Day: start + 32, Region: "r1", ExpectedViews: 500},
	}
	both(t, data, 30, func(t *testing.T, f *Forecast) {
		if sum := viewsOf(f, 0, 20) + viewsOf(f, 1, 20); math.Abs(sum-9000) > 1 {
			t.Errorf("the opening has %.0f views", sum)
		}
		if here, there := demandOf(f, 1, 21), demandOf(f, 0, 21); here.LaterViews != 500 || here.DaysAhead != 2 || there.LaterViews != 0 {
			t.Errorf("the regional release has %+v in its region and %+v outside", here, there)
		}
	})
}

func TestMissingLogsAreNotDaysOfNoDemand(t *testing.T) {
	data := tastes(36)
	known := data.PoPs[0].Days[:31]
	data.PoPs[0].Days = slices.Concat(known, []Day{{Day: start + 33, Views: []Views{{1, 3}}}})
	both(t, data, 36, func(t *testing.T, f *Forecast) {
		if got := viewsOf(f, 0, 0); math.Abs(got-100) > 10 {
			t.Errorf("a title with 100 views a day is forecast %.1f", got)
		}
	})
}

func TestLittleHistoryFallsBackToClassic(t *testing.T) {
	f := New(tastes(10))
	if learned := f.Learned(0, start+10); learned.IsLearned() || !slices.Equal(learned.PoP(0), f.Classic(0, start+10).PoP(0)) {
		t.Errorf("got %v", learned.PoP(0))
	}
	if got := New(Data{PoPs: make([]PoP, 1)}).Learned(0, start).PoP(0); len(got) > 0 {
		t.Errorf("with no data, got %v", got)
	}
}

func TestSparsePoPBorrowsFromItsRegion(t *testing.T) {
	data := tastes(30)
	sparse := days(30, 20, func(day, title int) float64 { return float64(1 - min(1, (title+2*day)%14)) })
	data.PoPs = append(data.PoPs, PoP{Region: "r0", Days: sparse}, PoP{Region: "r0"})
	f := New(data).Learned(0, start+30)
	for pop := 2; pop < 4; pop++ {
		if liked, other := viewsOf(f, pop, 18), viewsOf(f, pop, 19); liked < 2*other || liked == 0 {
			t.Errorf("PoP %d gives its region's taste %g views, and the other %g", pop, liked, other)
		}
	}
}

func TestLearnsWeekdays(t *testing.T) {
	data := Data{Titles: make([]Title, 10), PoPs: []PoP{{Days: days(84, 10, func(day, title int) float64 {
		if title < 3 && day%7 == 5 {
			return 500
		}
		return float64(20 + 10*title)
	})}}}
	f := New(data)
	if peak, after := viewsOf(f.Learned(0, start+82), 0, 0), viewsOf(f.Learned(0, start+83), 0, 0); peak < 1.8*after {
		t.Errorf("its weekly peak is forecast %.0f, and the day after %.0f", peak, after)
	}
}

// openings has a release a day, whose draw is `draw` and halves daily, beside one steady title.
func openings(n int, draw func(title int) float64) Data {
	data := Data{Titles: make([]Title, n+2)}
	data.PoPs = []PoP{{Days: days(n, n+1, func(day, title int) float64 {
		if title == 0 {
			return 1000
		}
		if age := day - (title - 1); age >= 0 && age < 8 {
			return draw(title) / float64(int(1)<<age)
		}
		return 0
	})}}
	for title := 1; title < n+2; title++ {
		data.Releases = append(data.Releases, Release{Title: int32(title), Day: int32(start + min(title-1, n))})
	}
	data.Titles = append(data.Titles, Title{})
	data.Releases = append(data.Releases, Release{Title: int32(n + 2), Day: int32(start + n)})
	return data
}

func TestLearnsWhichAttributePredictsAnOpening(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	big := func(title int) bool { return title%3 == 0 }
	data := openings(70, func(title int) float64 { return map[bool]float64{true: 800, false: 40}[big(title)] })
	for i := range data.Titles {
		data.Titles[i].Attributes = map[string][]string{"studio": {fmt.Sprint(big(i))}, "colour": {fmt.Sprint(random.IntN(4))}}
	}
	f := New(data).Learned(0, start+70)
	if small, big := viewsOf(f, 0, 71), viewsOf(f, 0, 72); big < 5*small {
		t.Errorf("the big studio opens with %.0f, and the small one with %.0f", big, small)
	}
}

func TestLearnsWhichSignalPredictsAnOpeningAndSaysSo(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 2))
	draws := make([]float64, 73)
	for i := range draws {
		draws[i] = 20 * math.Pow(50, random.Float64())
	}
	draws[71], draws[72] = 30, 900
	data := openings(70, func(title int) float64 { return draws[title] })
	for _, r := range data.Releases {
		data.Signals = append(data.Signals,
			Signal{Day: r.Day - 1, Title: r.Title, Kind: "trailers", PoP: -1, Value: 1e6 * draws[r.Title]},
			Signal{Day: r.Day - 1, Title: r.Title, Kind: "noise", Value: random.Float64()})
	}
	f := New(data).Learned(0, start+70)
	if small, big := viewsOf(f, 0, 71), viewsOf(f, 0, 72); big < 6*small {
		t.Errorf("30 times the signal opens with %.0f against %.0f", big, small)
	}
	if drivers := f.Explain(0, 72); drivers[0].Name != "signal: trailers" {
		t.Errorf("it is put down to %v", drivers)
	}
	for _, d := range f.PoP(0) {
		var sum float64
		for _, driver := range f.Explain(0, d.Title) {
			sum += driver.Views
		}
		if math.Abs(sum-d.Views) > 1e-3*(1+d.Views) {
			t.Errorf("title %d has %v views, and drivers that add up to %v", d.Title, d.Views, sum)
		}
	}
}

func TestNewSeasonDrawsOnItsShow(t *testing.T) {
	data := openings(168, func(title int) float64 { return map[bool]float64{true: 3000, false: 50}[title == 5] })
	data.Releases = append(data.Releases, Release{Title: 5, Day: start + 168})
	both(t, data, 168, func(t *testing.T, f *Forecast) {
		if season, other := viewsOf(f, 0, 5), viewsOf(f, 0, 170); season < 3*other {
			t.Errorf("a hit's second season opens with %.0f, and an unknown title with %.0f", season, other)
		}
	})
}

func TestForecastDoesNotDependOnEarlierQuestions(t *testing.T) {
	data := openings(60, func(title int) float64 { return float64(50 + title*title%700) })
	stepping := New(data)
	for day := int32(start + 40); day < start+60; day += 3 {
		if got, want := stepping.Learned(0, day).PoP(0), New(data).Learned(0, day).PoP(0); !reflect.DeepEqual(got, want) {
			t.Fatalf("day %d: got %v, want %v", day, got, want)
		}
	}
}
