// Package synth is 'advisor generate'. It generates video traffic from a seed: titles
// whose popularity follows Zipf's law, releases that fade, a daily rhythm, and viewers
// who stop part-way. New draws the catalogue, and Traffic.WriteTrace writes its
// requests.
package synth

import (
	"bufio"
	"container/heap"
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"math"
	"math/rand/v2"
	"sort"
	"time"

	"gonum.org/v1/gonum/stat/distuv"

	"cacheadvisor/internal/offline/trace"
)

// Config describes the traffic.
type Config struct {
	Seed           uint64
	Days           int
	Titles         int // in the catalogue on the first day
	ReleasesPerDay int
	ViewsPerDay    int
	Zipf           float64 // the popularity of the title of rank r is r^-Zipf
	TitleBytes     int64   // the median
}

// DefaultConfig is a month of one small site.
func DefaultConfig() Config {
	return Config{Seed: 1, Days: 30, Titles: 5000, ReleasesPerDay: 10, ViewsPerDay: 3000, Zipf: 0.9, TitleBytes: 100e6}
}

const (
	// A player asks for rangeBytes at a time, as fast as 4 Mb/s video plays.
	rangeBytes    = 4 * trace.DefaultChunkBytes
	rangeInterval = 16 * time.Second

	finishShare = 0.3  // of viewers watch to the end
	meanWatched = 0.25 // of a title, by the others

	sizeSpread = 0.7 // the standard deviation of the logarithm of titles' sizes

	openingBoost = 30 // times its lasting popularity, which a release has on its first day
	peakHour     = 21
	rhythmDepth  = 0.8 // the peak is this far above the mean, and the trough below
)

var firstDay = time.Date(2026, time.January, 1, 0, 0, 0, 0, time.UTC)

type title struct {
	ranges     int     // that a player needs for all of it
	popularity float64 // once the boost of its release has faded
	release    int     // day; 0 for the first catalogue
	halfLife   float64 // of a release's boost, in hours
}

// Traffic is a catalogue and the seed of its viewers.
type Traffic struct {
	config Config
	titles []title
}

// New draws the catalogue.
func New(c Config) (*Traffic, error) {
	const most = 10_000_000
	switch {
	case c.Days < 1 || c.Days > 3660:
		return nil, errors.New("days must be from 1 to 3,660")
	case c.Titles < 1 || c.Titles > most || c.ReleasesPerDay < 0 || c.ReleasesPerDay > most/c.Days:
		return nil, errors.New("there must be from 1 to 10,000,000 titles, and at most 10,000,000 releases")
	case c.ViewsPerDay < 1 || c.ViewsPerDay > most:
		return nil, errors.New("views per day must be from 1 to 10,000,000")
	case !(c.Zipf >= 0 && c.Zipf <= 10):
		return nil, errors.New("the Zipf exponent must be from 0 to 10")
	case c.TitleBytes < 1 || c.TitleBytes > 1e11:
		return nil, errors.New("the size of a title must be from 1 byte to 100 GB")
	}
	random := rand.New(rand.NewPCG(c.Seed, 1))
	t := &Traffic{config: c, titles: make([]title, c.Titles+(c.Days-1)*c.ReleasesPerDay)}
	for i := range t.titles {
		rank := i + 1
		release := 0
		if i >= c.Titles {
			rank = 1 + random.IntN(c.Titles)
			release = 1 + (i-c.Titles)/c.ReleasesPerDay
		}
		size := float64(c.TitleBytes) * math.Exp(sizeSpread*random.NormFloat64())
		t.titles[i] = title{
			ranges:     int(math.Ceil(size / rangeBytes)),
			popularity: math.Pow(float64(rank), -c.Zipf),
			release:    release,
			halfLife:   24 * (1 + 4*random.Float64()), // one to five days
		}
	}
	return t, nil
}

// popularityAt returns the title's weight in an hour, which is counted from the start of
// the trace.
func (t title) popularityAt(hour int) float64 {
	age := float64(hour - 24*t.release)
	switch {
	case t.release == 0:
		return t.popularity
	case age < 0:
		return 0
	default:
		return t.popularity * (1 + (openingBoost-1)*math.Exp2(-age/t.halfLife))
	}
}

// viewer is one play of a title. At the time at it asks for the range numbered next, and
// it ends before the range numbered stop.
type viewer struct {
	at                time.Duration
	title, next, stop int
}

// viewers is a heap, with the viewer whose next request comes first at the top. Pop
// returns nothing, because callers read the top before they remove it.
type viewers []viewer

func (v *viewers) Len() int           { return len(*v) }
func (v *viewers) Less(i, j int) bool { return (*v)[i].at < (*v)[j].at }
func (v *viewers) Swap(i, j int)      { (*v)[i], (*v)[j] = (*v)[j], (*v)[i] }
func (v *viewers) Push(x any)         { *v = append(*v, x.(viewer)) }

func (v *viewers) Pop() any {
	*v = (*v)[:len(*v)-1]
	return nil
}

// requests yields each range request, in order of time.
func (t *Traffic) requests() iter.Seq[viewer] {
	return func(yield func(viewer) bool) {
		random := rand.New(rand.NewPCG(t.config.Seed, 2))
		var watching viewers
		for hour := range 24 * t.config.Days {
			t.arrive(random, hour, &watching)
			for len(watching) > 0 && watching[0].at < time.Duration(hour+1)*time.Hour {
				v := &watching[0]
				if !yield(*v) {
					return
				}
				v.next++
				if v.next == v.stop {
					heap.Pop(&watching)
				} else {
					v.at += rangeInterval
					heap.Fix(&watching, 0)
				}
			}
		}
	}
}

// arrive adds the viewers who start in an hour.
func (t *Traffic) arrive(random *rand.Rand, hour int, watching *viewers) {
	cumulative := make([]float64, len(t.titles))
	total := 0.0
	for i, title := range t.titles {
		total += title.popularityAt(hour)
		cumulative[i] = total
	}
	rhythm := 1 + rhythmDepth*math.Cos(2*math.Pi*float64(hour-peakHour)/24)
	count := distuv.Poisson{Lambda: rhythm * float64(t.config.ViewsPerDay) / 24, Src: random}.Rand()
	for range int(count) {
		v := viewer{
			at:    time.Duration(hour)*time.Hour + time.Duration(random.Int64N(int64(time.Hour))),
			title: sort.SearchFloat64s(cumulative, random.Float64()*total),
		}
		v.stop = t.titles[v.title].ranges
		if random.Float64() > finishShare {
			v.stop = min(v.stop, 1+int(random.ExpFloat64()*meanWatched*float64(v.stop)))
		}
		heap.Push(watching, v)
	}
}

// WriteTrace writes the requests as a CSV trace. Its names mark it as synthetic.
func (t *Traffic) WriteTrace(ctx context.Context, w io.Writer) error {
	out := bufio.NewWriter(w)
	fmt.Fprintln(out, "time,object_id,first_byte,last_byte")
	for v := range t.requests() {
		first := int64(v.next) * rangeBytes
		_, err := fmt.Fprintf(out, "%s,%s%d,%d,%d\n", firstDay.Add(v.at).Format("2006-01-02T15:04:05.000Z"),
			trace.SyntheticPrefix, v.title, first, first+rangeBytes-1)
		if err := errors.Join(err, ctx.Err()); err != nil {
			return err
		}
	}
	return out.Flush()
}

// WriteReleases writes the calendar as a releases file.
func (t *Traffic) WriteReleases(w io.Writer) error {
	out := bufio.NewWriter(w)
	fmt.Fprintln(out, "title_id,release_date")
	for i := t.config.Titles; i < len(t.titles); i++ {
		fmt.Fprintf(out, "%s%d,%s\n", trace.SyntheticPrefix, i, firstDay.AddDate(0, 0, t.titles[i].release).Format(time.DateOnly))
	}
	return out.Flush()
}
