package sqlstore

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"cacheadvisor/internal/shared/catalog"
)

// This file and night_summaries.go are the SQL of package nightcache, which explains the tables.

// stalePacks lists the PoPs' days whose pack is missing, out of date, or not of the format $1.
const stalePacks = `
	history_version v WHERE table_name = 'view_daily' AND NOT EXISTS (
		SELECT FROM night_pack p WHERE (p.pop_id, p.day, p.version, p.format) = (v.pop_id, v.day, v.version, $1))`

// DaysToPack returns, in order, the days from `from` up to `until` on which some pack is stale.
func (s Store) DaysToPack(ctx context.Context, format int, from, until catalog.Day) ([]catalog.Day, error) {
	return collect(ctx, s, "the days that have changed", pgx.RowTo[catalog.Day], `
		SELECT DISTINCT day - date '1970-01-01' FROM `+stalePacks+` AND day >= $2 AND day < $3 ORDER BY 1`,
		format, from.Time(), until.Time())
}

// Pack is a PoP's day of view_daily in one value.
type Pack struct {
	PoPID    string
	Version  int64
	Digest   int64
	LastName *int32 // nil if it has no rows
	Packed   []byte
}

// StalePacks returns the PoP and the due version of at most `limit` of a day's stale
// packs. They are in order of PoP, and start with the PoP firstPoP or the next.
func (s Store) StalePacks(ctx context.Context, format int, day catalog.Day, firstPoP string, limit int) ([]Pack, error) {
	return collect(ctx, s, "the PoPs that have changed", pgx.RowToStructByNameLax[Pack], `
		SELECT pop_id, version FROM `+stalePacks+` AND day = $2 AND pop_id >= $3 ORDER BY pop_id LIMIT $4`,
		format, day.Time(), firstPoP, limit)
}

// DailyRow is a row of view_daily. Its text is valid only until the next row.
type DailyRow struct {
	PoPID, TitleID, EpisodeID pgtype.DriverBytes
	BitrateKbps               int32
	Views, Bytes              int64
}

// EachDailyRow calls each for the rows of some PoPs' day, in no order.
func (s Store) EachDailyRow(ctx context.Context, day catalog.Day, popIDs []string, each func(*DailyRow)) error {
	rows, _ := s.conn.Query(ctx, `
		SELECT pop_id, title_id, episode_id, bitrate_kbps, views, bytes FROM view_daily WHERE day = $1 AND pop_id = ANY($2)`,
		day.Time(), popIDs)
	err := ForEachNamed(rows, func(r *DailyRow) error {
		each(r)
		return nil
	})
	if err != nil {
		return fmt.Errorf("read the views of %s: %w", day, err)
	}
	return nil
}

// Name is a title and an episode as history gives them.
type Name struct{ TitleID, EpisodeID string }

// NumberNames returns the numbers of some names, and gives new names the next ones.
// It must run in a transaction.
func (s Store) NumberNames(ctx context.Context, names []Name) ([]int32, error) {
	titles := make([]string, len(names))
	episodes := make([]string, len(names))
	for i, name := range names {
		titles[i] = name.TitleID
		episodes[i] = name.EpisodeID
	}
	lookUp := func() ([]int32, error) {
		return collect(ctx, s, "the numbers of titles", pgx.RowTo[int32], `
			SELECT name_id FROM unnest($1::text[], $2::text[]) WITH ORDINALITY given (title_id, episode_id, place)
			JOIN night_name USING (title_id, episode_id) ORDER BY place`, titles, episodes)
	}
	numbers, err := lookUp()
	if err != nil || len(numbers) == len(names) {
		return numbers, err
	}
	var statements pgx.Batch
	statements.Queue(`SELECT pg_advisory_xact_lock(hashtextextended('cacheadvisor names', 0))`)
	statements.Queue(`
		INSERT INTO night_name
		SELECT (SELECT coalesce(max(name_id), -1) FROM night_name) + row_number() OVER (ORDER BY title_id, episode_id), title_id, episode_id
		FROM (SELECT title_id COLLATE "C", episode_id COLLATE "C" FROM unnest($1::text[], $2::text[]) given (title_id, episode_id)) given
		WHERE NOT EXISTS (SELECT FROM night_name n WHERE (n.title_id, n.episode_id) = (given.title_id, given.episode_id))`, titles, episodes)
	if err := s.conn.SendBatch(ctx, &statements).Close(); err != nil {
		return nil, fmt.Errorf("number new titles: %w", err)
	}
	return lookUp()
}

// Names returns all the names, in order of number.
func (s Store) Names(ctx context.Context) ([]Name, error) {
	return collect(ctx, s, "the titles of the history", pgx.RowToStructByName[Name],
		`SELECT title_id, episode_id FROM night_name ORDER BY name_id`)
}

// SavePacks stores some PoPs' packs for a day.
func (s Store) SavePacks(ctx context.Context, format int, day catalog.Day, packs []Pack) error {
	var statements pgx.Batch
	// If the commit is lost in a crash, the packs are simply made again.
	statements.Queue(`SET LOCAL synchronous_commit = off`)
	for _, p := range packs {
		statements.Queue(`
			INSERT INTO night_pack (pop_id, day, format, version, digest, last_name, packed) VALUES ($1, $2, $3, $4, $5, $6, $7)
			ON CONFLICT (pop_id, day) DO UPDATE SET (format, version, digest, last_name, packed) =
				(excluded.format, excluded.version, excluded.digest, excluded.last_name, excluded.packed)`,
			p.PoPID, day.Time(), format, p.Version, p.Digest, p.LastName, p.Packed)
	}
	if err := s.conn.SendBatch(ctx, &statements).Close(); err != nil {
		return fmt.Errorf("store the packed views of %s: %w", day, err)
	}
	return nil
}

// EachPack calls each for a PoP's packs from `from` up to `until`, oldest first.
func (s Store) EachPack(ctx context.Context, popID string, from, until catalog.Day, each func(catalog.Day, []byte) error) error {
	return s.eachPacked(ctx, "the history of "+popID, each, `
		SELECT day - date '1970-01-01' AS day, packed FROM night_pack
		WHERE pop_id = $1 AND day >= $2 AND day < $3 ORDER BY night_pack.day`,
		popID, from.Time(), until.Time())
}

// eachPacked runs a query for days and packed values. A value is valid only during its call.
func (s Store) eachPacked(ctx context.Context, what string, each func(catalog.Day, []byte) error, sql string, args ...any) error {
	type packedRow struct {
		Day    catalog.Day
		Packed pgtype.DriverBytes
	}
	rows, _ := s.conn.Query(ctx, sql, args...)
	err := ForEachNamed(rows, func(row *packedRow) error { return each(row.Day, row.Packed) })
	if err != nil {
		return fmt.Errorf("read %s: %w", what, err)
	}
	return nil
}

// ClearNightCache empties the cache. It also takes note of days that were written
// straight to a partition, or with triggers off, which nothing else would notice.
func (s Store) ClearNightCache(ctx context.Context) error {
	// Names stay, because a night that is running may hold their numbers.
	_, err := s.conn.Exec(ctx, `
		INSERT INTO history_version (table_name, day, pop_id)
		SELECT DISTINCT 'view_daily', day, pop_id FROM view_daily ON CONFLICT DO NOTHING;
		TRUNCATE night_pack, night_summary, night_region, night_model`)
	if err != nil {
		return fmt.Errorf("empty the night's cache: %w", err)
	}
	return nil
}
