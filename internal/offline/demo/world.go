package demo

import (
	"math"
	"math/rand/v2"
	"strings"
	"time"

	"gonum.org/v1/gonum/stat/distuv"

	"cacheadvisor/internal/shared/catalog"
)

const (
	// zone is that of all the PoPs, so that they agree on what tomorrow is.
	zone        = "Europe/Paris"
	historyDays = 56

	filesPerTitle = 4
	fileBytes     = 50_000
	titleBytes    = filesPerTitle * fileBytes
	titlesPerPoP  = 8

	// releaseEvery is the number of days between releases. The last release is tomorrow.
	releaseEvery = 3
	// backCatalog is the number of titles that are older than the history.
	backCatalog = 30

	// These are the views a day in a PoP of the title's own language: of the back
	// catalogue's best title, and of an average release on its first day.
	topDailyViews     = 900
	openingDailyViews = 2400
	// halfLifeDays is how fast a release fades.
	halfLifeDays = 5
	// In a PoP of another language, a title gets these shares of those views.
	englishShare = 0.6
	foreignShare = 0.15

	weekendLift = 1.3
	// Demand peaks at this local hour, and is then this far above its mean.
	peakHour   = 21
	peakHeight = 0.8
)

type pop struct {
	id, language        string
	latitude, longitude float64
	appliances          []string
}

var (
	pops = []pop{
		{id: "berlin", language: "de", latitude: 52.52, longitude: 13.40, appliances: []string{"berlin-1"}},
		{id: "madrid", language: "es", latitude: 40.42, longitude: -3.70, appliances: []string{"madrid-1"}},
		{id: "paris", language: "fr", latitude: 48.86, longitude: 2.35, appliances: []string{"paris-1", "paris-2"}},
	}
	languages = []string{"de", "es", "fr", "en"}
	genres    = []string{"drama", "comedy", "thriller"}

	// The lists' lengths have no common factor, so stepping through both repeats no name.
	firstWords  = []string{"Silent", "Golden", "Last", "Winter", "Hidden", "Paper", "Distant"}
	secondWords = []string{"Harbour", "Orchard", "Signal", "Tide", "Frontier", "Garden", "Bridge", "Comet"}
)

type title struct {
	id, name, language, genre string
	release                   catalog.Day // 0 for the back catalogue
	dailyViews                float64     // before its age, its language and the weekday are taken into account
}

// world is a small service's generated catalogue and audience.
type world struct {
	now      time.Time // in zone
	tomorrow catalog.Day
	titles   []title
	random   *rand.Rand
}

func newWorld(now time.Time) (*world, error) {
	location, err := time.LoadLocation(zone)
	if err != nil {
		return nil, err
	}
	w := &world{now: now.In(location), random: rand.New(rand.NewPCG(1, 1))}
	w.tomorrow = catalog.DayOf(w.now) + 1
	for rank := range backCatalog {
		w.addTitle(0, topDailyViews/float64(1+rank/2))
	}
	for ago := historyDays / releaseEvery; ago >= 0; ago-- {
		release := w.tomorrow - catalog.Day(ago*releaseEvery)
		success := 0.7 + 0.6*w.random.Float64()
		w.addTitle(release, openingDailyViews*success)
	}
	// Every PoP wants the premiere, although none has a view of it to go by.
	w.premiere().language = "en"
	return w, nil
}

func (w *world) addTitle(release catalog.Day, dailyViews float64) {
	n := len(w.titles)
	name := firstWords[n%len(firstWords)] + " " + secondWords[n%len(secondWords)]
	w.titles = append(w.titles, title{
		id: strings.ToLower(strings.ReplaceAll(name, " ", "-")), name: name,
		language: languages[n%len(languages)], genre: genres[n%len(genres)], release: release, dailyViews: dailyViews,
	})
}

// premiere is the title that opens tomorrow.
func (w *world) premiere() *title { return &w.titles[len(w.titles)-1] }

// meanViews returns a title's expected views in a PoP on a day.
func (t title) meanViews(p pop, day catalog.Day) float64 {
	if day < t.release {
		return 0
	}
	views := t.dailyViews
	if t.release != 0 {
		views *= math.Exp2(-float64(day-t.release) / halfLifeDays)
	}
	if t.language == "en" {
		views *= englishShare
	} else if t.language != p.language {
		views *= foreignShare
	}
	if weekday := day.Time().Weekday(); weekday == time.Saturday || weekday == time.Sunday {
		views *= weekendLift
	}
	return views
}

// shareOfDay is the part of a day's views that falls in a short span from at.
func shareOfDay(at time.Time, span time.Duration) float64 {
	hour := float64(at.Hour()) + float64(at.Minute())/60
	return (1 + peakHeight*math.Cos(2*math.Pi*(hour-peakHour)/24)) * span.Hours() / 24
}

// poisson draws a count with the given mean.
func (w *world) poisson(mean float64) int {
	if mean <= 0 {
		return 0
	}
	return int(distuv.Poisson{Lambda: mean, Src: w.random}.Rand())
}

// forEachViewer calls start for each viewer who begins a title in a short span of time
// from at.
func (w *world) forEachViewer(at time.Time, span time.Duration, start func(pop, title)) {
	day := catalog.DayOf(at)
	share := shareOfDay(at, span)
	for _, p := range pops {
		for _, t := range w.titles {
			for range w.poisson(t.meanViews(p, day) * share) {
				start(p, t)
			}
		}
	}
}

// midnight is when a day starts in zone.
func (w *world) midnight(day catalog.Day) time.Time {
	year, month, date := day.Time().Date()
	return time.Date(year, month, date, 0, 0, 0, 0, w.now.Location())
}
