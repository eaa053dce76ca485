package backtest

import (
	"fmt"
	"math"
	"math/rand/v2"

	"gonum.org/v1/gonum/stat/distuv"

	"cacheadvisor/internal/shared/catalog"
)

const (
	firstDay = catalog.Day(20_003)
	gb       = 1_000_000_000
)

// rhythm gives a title's draw on a day. It is called for each day in order.
type rhythm func(random *rand.Rand, title, day int, yesterday float64) float64

func zipf(title int) float64 { return 1 / float64(title+2) }

func steady(_ *rand.Rand, title, _ int, _ float64) float64 { return zipf(title) }

// wandering is the rhythm for which yesterday's list is the best there is.
func wandering(random *rand.Rand, title, day int, yesterday float64) float64 {
	if day == 0 {
		return zipf(title)
	}
	return math.Pow(yesterday, 0.98) * math.Pow(zipf(title), 0.02) * math.Exp(0.2*random.NormFloat64())
}

// generate makes Poisson views of 1 GB films, in PoPs that hold `slots` of them.
func generate(r rhythm, pops, titles, days, slots int, viewsPerDay float64) (data Data) {
	random := rand.New(rand.NewPCG(7, uint64(titles)))
	for title := range titles {
		key := catalog.RenditionKey{TitleID: fmt.Sprintf("t%03d", title), Kind: catalog.Video}
		data.Renditions = append(data.Renditions, catalog.Rendition{ID: key.ID(), RenditionKey: key, SizeBytes: gb})
	}
	for pop := range pops {
		id, draws := fmt.Sprint("p", pop), make([]float64, titles)
		data.PoPs = append(data.PoPs, catalog.PoP{ID: id, Timezone: "UTC", CapacityBytes: int64(slots) * gb})
		for day := range days {
			var total float64
			for title := range draws {
				draws[title] = r(random, title, day, draws[title])
				total += draws[title]
			}
			for title, draw := range draws {
				if views := poisson(random, viewsPerDay*draw/total); views > 0 {
					watched := catalog.Watched{PoPID: id, TitleID: data.Renditions[title].TitleID}
					data.Views = append(data.Views, catalog.DailyViews{Watched: watched, Day: firstDay + catalog.Day(day), Views: views})
				}
			}
		}
	}
	return data
}

func poisson(random *rand.Rand, mean float64) int64 {
	if mean <= 0 {
		return 0
	}
	return int64(distuv.Poisson{Lambda: mean, Src: random}.Rand())
}

// shows makes 42 days of 120 shows, of four episodes in five bitrates, in a PoP
// of phones and a PoP of televisions. Each episode loses 40% of the last one's
// viewers. With whole set, each show is one rendition, and must be held whole.
func shows(whole bool) (data Data) {
	ladder := []int{400, 1200, 3000, 6000, 16000}
	mixes := [][]float64{{0.2, 0.45, 0.3, 0.045, 0.005}, {0.01, 0.04, 0.25, 0.6, 0.1}}
	size := func(kbps int) int64 { return int64(kbps) * 1000 / 8 * 45 * 60 }
	random := rand.New(rand.NewPCG(11, 11))
	add := func(key catalog.RenditionKey, size int64) {
		data.Renditions = append(data.Renditions, catalog.Rendition{ID: key.ID(), RenditionKey: key, SizeBytes: size})
	}
	var catalogue int64
	for title := range 120 {
		id, before := fmt.Sprint("s", title), catalogue
		for episode := range 4 {
			for rung, kbps := range ladder {
				key := catalog.RenditionKey{TitleID: id, EpisodeID: fmt.Sprint("e", episode), Kind: catalog.Video, BitrateKbps: kbps}
				if catalogue += size(kbps); !whole {
					add(key, size(kbps))
				}
				for i := range 42 * len(mixes) {
					pop, day := i%len(mixes), catalog.Day(i/len(mixes))
					views := poisson(random, 500*zipf(title)*math.Pow(0.6, float64(episode))*mixes[pop][rung])
					watched := catalog.Watched{PoPID: fmt.Sprint("p", pop), TitleID: id, EpisodeID: key.EpisodeID, BitrateKbps: kbps}
					data.Views = append(data.Views, catalog.DailyViews{Watched: watched, Day: firstDay + day, Views: views, Bytes: views * size(kbps)})
				}
			}
		}
		if whole {
			add(catalog.RenditionKey{TitleID: id, Kind: catalog.Video}, catalogue-before)
		}
	}
	for pop := range mixes {
		data.PoPs = append(data.PoPs, catalog.PoP{ID: fmt.Sprint("p", pop), Timezone: "UTC", CapacityBytes: catalogue / 4})
	}
	return data
}
