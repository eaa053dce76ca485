package bigfleet

import (
	"context"
	"io"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/sqlstore"
)

// rungMix is the running total of the share of views on each rung of the ladder.
var rungMix = []float64{0.02, 0.06, 0.14, 0.30, 0.60, 0.85, 0.96, 1}

// copyViews writes the history, a few days at a time.
func (s Shape) copyViews(ctx context.Context, store *db.DB, url string, c content) error {
	var days []catalog.Day
	for day := s.Day - catalog.Day(s.Days); day < s.Day; day++ {
		days = append(days, day)
		if !s.hasLargeDays() {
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
	return inParallel(ctx, url, days, func(conn *pgx.Conn, day catalog.Day) error {
		return pgx.BeginFunc(ctx, conn, func(tx pgx.Tx) error { return s.copyDay(ctx, tx, partitions.For(day), c, day) })
	})
}

// hasLargeDays reports whether each day gets a partition of its own.
func (s Shape) hasLargeDays() bool { return s.PoPs*s.RowsPerDay >= sqlstore.LargeDayRows }

// copyDay copies straight to a partition, which is faster, and so has to give each
// PoP's day its version itself. A large day is written frozen and without a log, so
// that it is written once and never needs a vacuum. It is no quicker to read for that.
//
// Not prepared: partitions are named after their days.
func (s Shape) copyDay(ctx context.Context, tx pgx.Tx, partition string, c content, day catalog.Day) error {
	statement := `COPY ` + partition + ` (day, pop_id, title_id, bitrate_kbps, views) FROM STDIN`
	if s.hasLargeDays() {
		statement += ` (FREEZE)`
		if _, err := tx.Exec(ctx, `ALTER TABLE `+partition+` SET UNLOGGED; TRUNCATE `+partition); err != nil {
			return err
		}
	}
	r, w := io.Pipe()
	defer r.Close()
	go func() { w.CloseWithError(s.writeViews(w, c, day)) }()
	if _, err := tx.Conn().PgConn().CopyFrom(ctx, r, statement); err != nil {
		return err
	}
	_, err := tx.Exec(ctx, `INSERT INTO history_version (table_name, day, pop_id) SELECT 'view_daily', $1, pop_id FROM pop`, day.Time())
	if err != nil || !s.hasLargeDays() {
		return err
	}
	_, err = tx.Exec(ctx, `ANALYZE `+partition)
	return err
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
	for _, pop := range s.popsByID() {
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

// popsByID returns the PoPs' indices in the order of view_daily's key, in which rows load fastest.
func (s Shape) popsByID() []int {
	pops := make([]int, s.PoPs)
	for i := range pops {
		pops[i] = i
	}
	slices.SortFunc(pops, func(a, b int) int { return strings.Compare(PoPID(a), PoPID(b)) })
	return pops
}

// taste returns the running total of the titles' weights: Zipf's law, a liking
// for some genres, and a burst on release that fades.
func (s Shape) taste(c content, region int, day catalog.Day) []float64 {
	totals := make([]float64, s.Titles)
	var total float64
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
