package bigfleet

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
)

// rungMix is the running total of the share of views on each rung of the ladder.
var rungMix = []float64{0.02, 0.06, 0.14, 0.30, 0.60, 0.85, 0.96, 1}

func (s Shape) copyViews(ctx context.Context, conn *pgx.Conn, c content) error {
	r, w := io.Pipe()
	defer r.Close()
	go func() { w.CloseWithError(s.writeViews(w, c)) }()
	_, err := conn.PgConn().CopyFrom(ctx, r, `COPY view_daily (day, pop_id, title_id, bitrate_kbps, views) FROM STDIN`)
	return err
}

// writeViews draws views for each PoP and day until they fill the wanted number of rows.
func (s Shape) writeViews(w io.Writer, c content) error {
	out, random := bufio.NewWriter(w), rand.New(rand.NewPCG(2, 2))
	views := make([]int, s.Titles*len(ladder))
	for day := s.Day - catalog.Day(s.Days); day < s.Day; day++ {
		var tastes [regions][]float64
		for region := range tastes {
			tastes[region] = s.taste(c, region, day)
		}
		for pop := range s.PoPs {
			var cells []int
			for len(cells) < min(s.RowsPerDay, s.Titles) {
				cell := draw(random, tastes[pop%regions])*len(ladder) + draw(random, rungMix)
				if views[cell]++; views[cell] == 1 {
					cells = append(cells, cell)
				}
			}
			slices.Sort(cells)
			prefix := day.String() + "\t" + PoPID(pop)
			for _, cell := range cells {
				fmt.Fprintf(out, "%s\t%s\t%d\t%d\n", prefix, c.titles[cell/len(ladder)].ID, ladder[cell%len(ladder)], views[cell])
				views[cell] = 0
			}
		}
	}
	return out.Flush()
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
