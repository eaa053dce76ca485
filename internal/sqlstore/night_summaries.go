package sqlstore

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
)

// countedPacks is the packs that have rows and whose PoP is in the fleet, each with
// a digest of its rows and of what its PoP is. The digests can be combined by XOR.
const countedPacks = `(
	SELECT day, pop_id, packed, last_name + 1 AS names, hashtextextended(pop_id || '/' || role || '/' || region, digest) AS digest
	FROM night_pack JOIN pop USING (pop_id) WHERE last_name IS NOT NULL) counted`

// PackedDay describes all the packs of one day.
type PackedDay struct {
	Day    catalog.Day
	Digest int64
	Names  int // they use only the first so many
}

// PackedDays returns, in order, the days from `from` up to `until` that have history.
func (s Store) PackedDays(ctx context.Context, from, until catalog.Day) ([]PackedDay, error) {
	return collect(ctx, s, "the days of the history", pgx.RowToStructByName[PackedDay], `
		SELECT day - date '1970-01-01' AS day, bit_xor(digest) AS digest, max(names) AS names
		FROM `+countedPacks+` WHERE day >= $1 AND day < $2 GROUP BY counted.day ORDER BY 1`, from.Time(), until.Time())
}

// DayPacks returns a day's packs by PoP, and describes them as PackedDays would.
func (s Store) DayPacks(ctx context.Context, day catalog.Day) (map[string][]byte, PackedDay, error) {
	type pack struct {
		PoPID  string
		Packed []byte
		Digest int64
		Names  int
	}
	found, err := collect(ctx, s, "the packed views of "+day.String(), pgx.RowToStructByName[pack],
		`SELECT pop_id, packed, digest, names FROM `+countedPacks+` WHERE day = $1`, day.Time())
	packs := map[string][]byte{}
	all := PackedDay{Day: day}
	for _, p := range found {
		packs[p.PoPID] = p.Packed
		all.Digest ^= p.Digest
		all.Names = max(all.Names, p.Names)
	}
	return packs, all, err
}

// Summary is a day's totals, and the stamp of what they were made from.
type Summary struct {
	Day    catalog.Day
	Stamp  int64
	Packed []byte
}

// Summaries returns the stored summaries from `from` up to `until`.
func (s Store) Summaries(ctx context.Context, from, until catalog.Day) ([]Summary, error) {
	return collect(ctx, s, "the daily summaries", pgx.RowToStructByName[Summary], `
		SELECT day - date '1970-01-01' AS day, stamp, packed FROM night_summary WHERE day >= $1 AND day < $2`, from.Time(), until.Time())
}

// SaveSummary replaces a day's summary and its regions' views. It must run in a transaction.
func (s Store) SaveSummary(ctx context.Context, summary Summary, regions map[string][]byte) error {
	day := summary.Day.Time()
	var statements pgx.Batch
	statements.Queue(`SET LOCAL synchronous_commit = off`)
	statements.Queue(`DELETE FROM night_summary WHERE day = $1`, day)
	statements.Queue(`INSERT INTO night_summary (day, stamp, packed) VALUES ($1, $2, $3)`, day, summary.Stamp, summary.Packed)
	for region, data := range regions {
		statements.Queue(`INSERT INTO night_region (day, region, packed) VALUES ($1, $2, $3)`, day, region, data)
	}
	if err := s.conn.SendBatch(ctx, &statements).Close(); err != nil {
		return fmt.Errorf("store the summary of %s: %w", summary.Day, err)
	}
	return nil
}

// EachRegionDay calls each for a region's views from `from` up to `until`, oldest first.
func (s Store) EachRegionDay(ctx context.Context, region string, from, until catalog.Day, each func(catalog.Day, []byte) error) error {
	return s.eachPacked(ctx, "the history of a region", each, `
		SELECT day - date '1970-01-01' AS day, packed FROM night_region
		WHERE region = $1 AND day >= $2 AND day < $3 ORDER BY night_region.day`,
		region, from.Time(), until.Time())
}

// SignalsDigest changes whenever a signal from `from` up to `until` does. It reads none of them.
func (s Store) SignalsDigest(ctx context.Context, from, until catalog.Day) (digest int64, err error) {
	err = s.conn.QueryRow(ctx, `
		SELECT coalesce(bit_xor(hashint8extended(version, 0)), 0) FROM history_version
		WHERE table_name = 'signal' AND day >= $1 AND day < $2`, from.Time(), until.Time()).Scan(&digest)
	if err != nil {
		return 0, fmt.Errorf("check for changed signals: %w", err)
	}
	return digest, nil
}

// Signals returns the signals from `from` up to `until`.
func (s Store) Signals(ctx context.Context, from, until catalog.Day) ([]catalog.Signal, error) {
	return collect(ctx, s, "the signals", pgx.RowToStructByName[catalog.Signal], `
		SELECT day - date '1970-01-01' AS day, title_id, kind, pop_id, region, value
		FROM signal WHERE day >= $1 AND day < $2`, from.Time(), until.Time())
}

// Model is a fitted model, and the stamp of what it was fitted on.
type Model struct {
	Stamp        int64
	SignalTitles []string
	Model        []byte
}

// Model returns the model that was fitted on the days from `from` up to fitDay, or the zero Model.
func (s Store) Model(ctx context.Context, from, fitDay catalog.Day) (Model, error) {
	found, err := collect(ctx, s, "the stored model", pgx.RowToStructByName[Model],
		`SELECT stamp, signal_titles, model FROM night_model WHERE (first_day, fit_day) = ($1, $2)`, from.Time(), fitDay.Time())
	if len(found) == 0 {
		return Model{}, err
	}
	return found[0], nil
}

// SaveModel stores a model, and keeps only a few others: those that PoPs in other
// time zones, or explanations of recent days, may still want.
func (s Store) SaveModel(ctx context.Context, from, fitDay catalog.Day, m Model) error {
	const keptModels = 8
	var statements pgx.Batch
	statements.Queue(`
		INSERT INTO night_model (first_day, fit_day, stamp, signal_titles, model) VALUES ($1, $2, $3, coalesce($4::text[], '{}'), $5)
		ON CONFLICT (first_day, fit_day) DO UPDATE SET (stamp, signal_titles, model, fitted_at) =
			(excluded.stamp, excluded.signal_titles, excluded.model, excluded.fitted_at)`,
		from.Time(), fitDay.Time(), m.Stamp, m.SignalTitles, m.Model)
	statements.Queue(`
		DELETE FROM night_model WHERE (first_day, fit_day) IN (
			SELECT first_day, fit_day FROM night_model ORDER BY fitted_at DESC OFFSET $1 FOR UPDATE SKIP LOCKED)`, keptModels)
	if err := s.conn.SendBatch(ctx, &statements).Close(); err != nil {
		return fmt.Errorf("store the model: %w", err)
	}
	return nil
}
