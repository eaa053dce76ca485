package nightcache

import (
	"context"
	"maps"
	"sync"
	"sync/atomic"

	"github.com/cespare/xxhash/v2"

	"cacheadvisor/internal/control/packed"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/sqlstore"
)

// batchPoPs is how many PoPs' rows are in memory at once.
const batchPoPs = 50

// Pack packs every PoP's day from `from` up to `until` whose rows have changed, and
// returns how many there were. Open does this too, but Pack needs no catalogue, so it
// can be called while that is being read.
func Pack(ctx context.Context, store sqlstore.Store, from, until catalog.Day) (int, error) {
	days, err := store.DaysToPack(ctx, format, from, until)
	if err != nil {
		return 0, err
	}
	var made atomic.Int64
	p := &packer{store: store, numbers: map[sqlstore.Name]int32{}}
	err = inParallel(ctx, len(days), func(ctx context.Context, i int) error {
		packs, err := p.packDay(ctx, days[i])
		made.Add(int64(packs))
		return err
	})
	return int(made.Load()), err
}

// packer makes packs. It is safe for concurrent use.
type packer struct {
	store sqlstore.Store

	mu sync.RWMutex
	// numbers spares each batch from asking Postgres for much the same names as the last.
	numbers map[sqlstore.Name]int32
}

// packDay packs a day's stale PoPs, and returns how many there were.
func (p *packer) packDay(ctx context.Context, day catalog.Day) (made int, err error) {
	// Going through the PoPs in order ends even if their rows keep changing.
	firstPoP := ""
	for {
		packs, err := p.packBatch(ctx, day, firstPoP)
		made += len(packs)
		if err != nil || len(packs) < batchPoPs {
			return made, err
		}
		firstPoP = packs[len(packs)-1].PoPID
	}
}

// packBatch makes and stores a day's next stale packs, from the PoP firstPoP on.
func (p *packer) packBatch(ctx context.Context, day catalog.Day, firstPoP string) (packs []sqlstore.Pack, err error) {
	learned := map[sqlstore.Name]int32{}
	err = p.store.Exclusively(ctx, "cacheadvisor packs of "+day.String(), func(tx sqlstore.Store) (err error) {
		packs, err = tx.StalePacks(ctx, format, day, firstPoP, batchPoPs)
		if err != nil || len(packs) == 0 {
			return err
		}
		rows, names, err := readRows(ctx, tx, day, packs)
		if err != nil {
			return err
		}
		numbers, err := p.numbersOf(ctx, tx, names, learned)
		if err != nil {
			return err
		}
		for i := range packs {
			encode(&packs[i], rows[i], numbers)
		}
		return tx.SavePacks(ctx, format, day, packs)
	})
	if err != nil {
		return nil, err
	}
	// A new name's number may be used by other batches only once it has been committed.
	p.mu.Lock()
	defer p.mu.Unlock()
	maps.Copy(p.numbers, learned)
	return packs, nil
}

// readRows returns the rows of each pack, and sets its digest. A row's Name is an
// index into the names returned, since some of those may have no number yet.
func readRows(ctx context.Context, tx sqlstore.Store, day catalog.Day, packs []sqlstore.Pack) (rows [][]packed.Row, names []sqlstore.Name, err error) {
	popIDs := make([]string, len(packs))
	packOf := map[string]int{}
	for i, p := range packs {
		popIDs[i] = p.PoPID
		packOf[p.PoPID] = i
	}
	indexOf := map[string]int32{}
	rows = make([][]packed.Row, len(packs))
	var text packed.Writer
	err = tx.EachDailyRow(ctx, day, popIDs, func(r *sqlstore.DailyRow) {
		text = append(text[:0], r.TitleID...)
		text = append(text, 0) // which no text in Postgres contains
		text = append(text, r.EpisodeID...)
		index, seen := indexOf[string(text)]
		if !seen {
			index = int32(len(names))
			indexOf[string(text)] = index
			names = append(names, sqlstore.Name{TitleID: string(r.TitleID), EpisodeID: string(r.EpisodeID)})
		}
		i := packOf[string(r.PoPID)]
		rows[i] = append(rows[i], packed.Row{Name: index, BitrateKbps: r.BitrateKbps, Views: r.Views, Bytes: r.Bytes})

		// The digest is a sum of the rows' hashes, so their order does not matter.
		text = append(text, 0)
		text.Int(int64(r.BitrateKbps))
		text.Int(r.Views)
		text.Int(r.Bytes)
		packs[i].Digest += int64(xxhash.Sum64(text))
	})
	return rows, names, err
}

// numbersOf returns the number of each name. Those that it had to ask Postgres for, it also adds to learned.
func (p *packer) numbersOf(ctx context.Context, tx sqlstore.Store, names []sqlstore.Name, learned map[sqlstore.Name]int32) ([]int32, error) {
	numbers := make([]int32, len(names))
	var unknown []sqlstore.Name
	var positions []int // of the unknown names
	p.mu.RLock()
	for i, name := range names {
		number, known := p.numbers[name]
		numbers[i] = number
		if !known {
			unknown = append(unknown, name)
			positions = append(positions, i)
		}
	}
	p.mu.RUnlock()
	if len(unknown) == 0 {
		return numbers, nil
	}
	found, err := tx.NumberNames(ctx, unknown)
	if err != nil {
		return nil, err
	}
	for i, number := range found {
		numbers[positions[i]] = number
		learned[unknown[i]] = number
	}
	return numbers, nil
}

// encode gives rows the numbers of their names, and packs them.
func encode(pack *sqlstore.Pack, rows []packed.Row, numbers []int32) {
	for i := range rows {
		rows[i].Name = numbers[rows[i].Name]
	}
	pack.Packed = packed.Rows(rows)
	if len(rows) > 0 {
		pack.LastName = &rows[len(rows)-1].Name // Packing has sorted the rows.
	}
}
