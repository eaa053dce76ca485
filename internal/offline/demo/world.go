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

	// releaseEvery is the days between releases. The last one is tomorrow.
	releaseEvery = 3
	backCatalog  = 30
	// The back catalogue's best title draws topDraw views a day in a PoP of its
	// own language. A release opens at about openingDraw, and fades.
	topDraw, openingDraw = 900, 2400
	halfLifeDays         = 5
	foreignShare         = 0.15 // of that draw, in a PoP of another language
	englishShare         = 0.6
	weekendLift          = 1.3
	peakHour             = 21
)

type pop struct {
	id, language        string
	latitude, longitude float64
	appliances          []string
}

var (
	pops = []pop{
		{"berlin", "de", 52.52, 13.40, []string{"berlin-1"}},
		{"madrid", "es", 40.42, -3.70, []string{"madrid-1"}},
		{"paris", "fr", 48.86, 2.35, []string{"paris-1", "paris-2"}},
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
	draw                      float64
}

// A world is a small service's catalogue and audience, up to a moment.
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
		w.addTitle(0, topDraw/float64(1+rank/2))
	}
	for ago := historyDays / releaseEvery; ago >= 0; ago-- {
		w.addTitle(w.tomorrow-catalog.Day(ago*releaseEvery), openingDraw*(0.7+0.6*w.random.Float64()))
	}
	// Every PoP wants the premiere, although none has a view of it to go by.
	w.premiere().language = "en"
	return w, nil
}

func (w *world) addTitle(release catalog.Day, draw float64) {
	n := len(w.titles)
	name := firstWords[n%len(firstWords)] + " " + secondWords[n%len(secondWords)]
	w.titles = append(w.titles, title{
		id: strings.ToLower(strings.ReplaceAll(name, " ", "-")), name: name,
		language: languages[n%len(languages)], genre: genres[n%len(genres)], release: release, draw: draw,
	})
}

// premiere is the title that opens tomorrow.
func (w *world) premiere() *title { return &w.titles[len(w.titles)-1] }

// meanViews is what a title draws in a PoP on a day.
func (t title) meanViews(p pop, day catalog.Day) float64 {
	if day < t.release {
		return 0
	}
	views := t.draw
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
	return (1 + 0.8*math.Cos(2*math.Pi*(hour-peakHour)/24)) * span.Hours() / 24
}

// count draws how often something happens that does so this often on average.
func (w *world) count(mean float64) int {
	if mean <= 0 {
		return 0
	}
	return int(distuv.Poisson{Lambda: mean, Src: w.random}.Rand())
}

// viewers calls start for each viewer who begins a title in a short span from at.
func (w *world) viewers(at time.Time, span time.Duration, start func(pop, title)) {
	day := catalog.DayOf(at)
	share := shareOfDay(at, span)
	for _, p := range pops {
		for _, t := range w.titles {
			for range w.count(t.meanViews(p, day) * share) {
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
