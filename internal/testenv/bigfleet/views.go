package bigfleet

import (
	"context"
	"io"
	"math"
	"math/rand/v2"
	"runtime"
	"slices"
	"strconv"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/sqlstore"
)

// rungMix is the running total of the share of views on each rung of the ladder.
var rungMix = []float64{0.02, 0.06, 0.14, 0.30, 0.60, 0.85, 0.96, 1}

// copyViews writes the history, a few days at a time. It copies straight to the
// partitions, which is faster, and so has to give each PoP's day its version itself.
//
// Not prepared: partitions are named after their days.
func (s Shape) copyViews(ctx context.Context, store *db.DB, url string, c content) error {
	var days []catalog.Day
	for day := s.Day - catalog.Day(s.Days); day < s.Day; day++ {
		days = append(days, day)
		if s.PoPs*s.RowsPerDay < sqlstore.LargeDayRows {
			continue
		}
		if err := store.Internal().AddPartitions(ctx, sqlstore.ViewDaily, []catalog.Day{day}); err != nil {
			return err
		}
	}
	partitions, err := store.Internal().Partitions(ctx, sqlstore.ViewDaily)
	if err != nil {
		return err
	}
	var workers errgroup.Group
	workers.SetLimit(runtime.GOMAXPROCS(0))
	for _, day := range days {
		workers.Go(func() error {
			return withConn(ctx, url, func(conn *pgx.Conn) error {
				r, w := io.Pipe()
				defer r.Close()
				go func() { w.CloseWithError(s.writeViews(w, c, day)) }()
				_, err := conn.PgConn().CopyFrom(ctx, r, `COPY `+partitions.For(day)+` (day, pop_id, title_id, bitrate_kbps, views) FROM STDIN`)
				if err != nil {
					return err
				}
				_, err = conn.Exec(ctx, `INSERT INTO history_version (table_name, day, pop_id) SELECT 'view_daily', $1, pop_id FROM pop`, day.Time())
				return err
			})
		})
	}
	return workers.Wait()
}

// writeViews draws a day's views for each PoP until they fill the wanted number of rows.
func (s Shape) writeViews(w io.Writer, c content, day catalog.Day) error {
	random := rand.New(rand.NewPCG(2, uint64(day)))
	views := make([]int, s.Titles*len(ladder))
	var tastes [regions][]float64
	for region := range tastes {
		tastes[region] = s.taste(c, region, day)
	}
	var text []byte
	for pop := range s.PoPs {
		var cells []int
		for len(cells) < min(s.RowsPerDay, s.Titles) {
			cell := draw(random, tastes[pop%regions])*len(ladder) + draw(random, rungMix)
			views[cell]++
			if views[cell] == 1 {
				cells = append(cells, cell)
			}
		}
		slices.Sort(cells)
		prefix := day.String() + "\t" + PoPID(pop) + "\t"
		text = text[:0]
		for _, cell := range cells {
			text = append(text, prefix...)
			text = append(text, c.titles[cell/len(ladder)].ID...)
			text = strconv.AppendInt(append(text, '\t'), int64(ladder[cell%len(ladder)]), 10)
			text = strconv.AppendInt(append(text, '\t'), int64(views[cell]), 10)
			text = append(text, '\n')
			views[cell] = 0
		}
		if _, err := w.Write(text); err != nil {
			return err
		}
	}
	return nil
}

// taste returns the running total of the titles' weights: Zipf's law, a liking
// for some genres, and a burst on release that fades.
func (s Shape) taste(c content, region int, day catalog.Day) []float64 {
	totals, total := make([]float64, s.Titles), 0.0
	for i := range totals {
		weight := 1 / float64(i+1)
		if i%genres%4 == region%4 {
			weight *= 3
		}
		if released, ok := c.released[i]; ok && day < released {
			weight = 0
		} else if ok {
			weight += 0.1 * math.Exp(float64(released-day)/5)
		}
		total += weight
		totals[i] = total
	}
	return totals
}

func draw(random *rand.Rand, totals []float64) int {
	i, _ := slices.BinarySearch(totals, random.Float64()*totals[len(totals)-1])
	return i
}
