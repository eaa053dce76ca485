package nightcache

import (
	"context"
	"sync/atomic"

	"github.com/cespare/xxhash/v2"

	"cacheadvisor/internal/control/packed"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/sqlstore"
)

// packBatch is how many PoPs' rows are in memory at once.
const packBatch = 50

// Pack packs every PoP's day from `from` up to `until` whose rows have changed, and
// returns how many there were. Open does this too, but Pack needs no catalogue, so it
// can be called while that is being read.
func Pack(ctx context.Context, store sqlstore.Store, from, until catalog.Day) (int, error) {
	days, err := store.DaysToPack(ctx, format, from, until)
	if err != nil {
		return 0, err
	}
	var made atomic.Int64
	err = inParallel(ctx, len(days), func(ctx context.Context, i int) error {
		packs, err := packDay(ctx, store, days[i])
		made.Add(int64(packs))
		return err
	})
	return int(made.Load()), err
}

// packDay packs a day's stale PoPs, and returns how many there were.
func packDay(ctx context.Context, store sqlstore.Store, day catalog.Day) (made int, err error) {
	// Going through the PoPs in order ends even if their rows keep changing.
	firstPoP := ""
	for {
		var packs []sqlstore.Pack
		err := store.Exclusively(ctx, "cacheadvisor packs of "+day.String(), func(tx sqlstore.Store) (err error) {
			packs, err = tx.StalePacks(ctx, format, day, firstPoP, packBatch)
			if err != nil || len(packs) == 0 {
				return err
			}
			if err := fillPacks(ctx, tx, day, packs); err != nil {
				return err
			}
			return tx.SavePacks(ctx, format, day, packs)
		})
		made += len(packs)
		if err != nil || len(packs) < packBatch {
			return made, err
		}
		firstPoP = packs[len(packs)-1].PoPID
	}
}

// fillPacks reads the rows of some packs, which have only their PoP and version so far.
func fillPacks(ctx context.Context, tx sqlstore.Store, day catalog.Day, packs []sqlstore.Pack) error {
	popIDs := make([]string, len(packs))
	packOf := map[string]int{}
	for i, p := range packs {
		popIDs[i] = p.PoPID
		packOf[p.PoPID] = i
	}
	// Rows first refer to a name by its place in this list, because its number may have to be given out.
	var names []sqlstore.Name
	placeOf := map[string]int32{}
	rows := make([][]packed.Row, len(packs))
	var text packed.Writer
	err := tx.EachDailyRow(ctx, day, popIDs, func(r *sqlstore.DailyRow) {
		text = append(text[:0], r.TitleID...)
		text = append(text, 0) // which no text in Postgres contains
		text = append(text, r.EpisodeID...)
		place, seen := placeOf[string(text)]
		if !seen {
			place = int32(len(names))
			placeOf[string(text)] = place
			names = append(names, sqlstore.Name{TitleID: string(r.TitleID), EpisodeID: string(r.EpisodeID)})
		}
		i := packOf[string(r.PoPID)]
		rows[i] = append(rows[i], packed.Row{Name: place, BitrateKbps: r.BitrateKbps, Views: r.Views, Bytes: r.Bytes})

		text = append(text, 0)
		text.Int(int64(r.BitrateKbps))
		text.Int(r.Views)
		text.Int(r.Bytes)
		packs[i].Digest += int64(xxhash.Sum64(text))
	})
	if err != nil {
		return err
	}
	numbers, err := tx.NumberNames(ctx, names)
	if err != nil {
		return err
	}
	for i, own := range rows {
		for j := range own {
			own[j].Name = numbers[own[j].Name]
		}
		packs[i].Packed = packed.Rows(own)
		if len(own) > 0 {
			packs[i].LastName = &own[len(own)-1].Name
		}
	}
	return nil
}
