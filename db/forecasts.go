package db

import (
	"context"
	"encoding/binary"
	"fmt"
	"iter"
	"math"
	"slices"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/sqlstore"
)

// A record of format 1 is, in big-endian order: the expected views and the score
// as float32, the rank as uint32, and a byte that indexes the plan's verdicts.
const (
	forecastFormat = 1
	recordSize     = 13

	viewsOffset   = 0
	scoreOffset   = 4
	rankOffset    = 8
	verdictOffset = 12
)

// Choice is what a nightly plan expected of one title, and what it did about it.
type Choice struct {
	Verdict       string  `json:"verdict"` // a planning.Verdict
	ExpectedViews float64 `json:"expected_views"`
	Score         float64 `json:"score"` // of its best rendition: bytes served per byte stored
	Rank          int     `json:"rank"`  // from 1; 0 if it was not ranked
}

// Forecast is a nightly plan's choices, by title id.
type Forecast struct {
	Choices iter.Seq2[string, Choice]
	// Otherwise is the verdict on the titles that Choices leaves out.
	Otherwise string
	Ranked    int
	CutOff    float64
}

// TitleSlots is each title's place among a plan's records.
type TitleSlots map[string]int

// TitleSlots gives new titles their places, and returns them all.
func (d *DB) TitleSlots(ctx context.Context) (TitleSlots, error) {
	slots := TitleSlots{}
	err := d.inTx(ctx, func(tx pgx.Tx) error {
		_, err := tx.Exec(ctx, `
			LOCK title_slot IN SHARE ROW EXCLUSIVE MODE;
			INSERT INTO title_slot
			SELECT title_id, (SELECT coalesce(max(slot), -1) FROM title_slot) + row_number() OVER ()
			FROM title WHERE NOT EXISTS (SELECT FROM title_slot s WHERE s.title_id = title.title_id)`)
		if err != nil {
			return err
		}
		type titleSlot struct {
			TitleID string
			Slot    int
		}
		rows, _ := tx.Query(ctx, `SELECT title_id, slot FROM title_slot`)
		return sqlstore.ForEachNamed(rows, func(t *titleSlot) error {
			slots[t.TitleID] = t.Slot
			return nil
		})
	})
	if err != nil {
		return nil, fmt.Errorf("number the titles: %w", err)
	}
	return slots, nil
}

// AddForecast stores a nightly plan's choices.
func (t *PoPTx) AddForecast(ctx context.Context, p Plan, slots TitleSlots, f Forecast) error {
	records := make([]byte, len(slots)*recordSize)
	verdicts := []string{f.Otherwise}
	for title, c := range f.Choices {
		slot, known := slots[title]
		if !known {
			continue
		}
		verdict := slices.Index(verdicts, c.Verdict)
		if verdict < 0 {
			verdict = len(verdicts)
			verdicts = append(verdicts, c.Verdict)
		}
		record := records[slot*recordSize:]
		binary.BigEndian.PutUint32(record[viewsOffset:], math.Float32bits(float32(c.ExpectedViews)))
		binary.BigEndian.PutUint32(record[scoreOffset:], math.Float32bits(float32(c.Score)))
		binary.BigEndian.PutUint32(record[rankOffset:], uint32(c.Rank))
		record[verdictOffset] = byte(verdict)
	}
	_, err := t.tx.Exec(ctx, `INSERT INTO plan_forecast VALUES ($1, $2, $3, $4, $5, $6)`,
		p.ID, forecastFormat, f.Ranked, f.CutOff, verdicts, records)
	if err != nil {
		return fmt.Errorf("store the forecast: %w", err)
	}
	return nil
}

// TitleForecast is a Choice with the plan that made it.
type TitleForecast struct {
	PoPID      string      `json:"pop_id"`
	Day        catalog.Day `json:"day"`
	PlanNumber int         `json:"plan_number"`
	Choice
	Ranked int     `json:"ranked"`
	CutOff float64 `json:"cut_off"` // the score that a newcomer had to beat
}

// TitleForecasts returns a title's stored forecast for each PoP and day, from
// the nightly plan for that day that was active last. The days include from and
// to, and an empty popID is every PoP.
func (d *DB) TitleForecasts(ctx context.Context, titleID, popID string, from, to catalog.Day) ([]TitleForecast, error) {
	return titleForecasts(ctx, d.pool, titleID, `
		SELECT DISTINCT ON (pop_id, day) * FROM plan p
		WHERE day BETWEEN $4 AND $5 AND $6 IN ('', pop_id) AND activated_at IS NOT NULL AND `+isNightly+`
		ORDER BY pop_id, day, state = 'rolled_back', activated_at DESC, plan_number DESC`, from.Time(), to.Time(), storable(popID))
}

// ActiveForecasts returns a title's stored forecast in the night that is active
// in one PoP or, if popID is empty, in each.
func (d *DB) ActiveForecasts(ctx context.Context, titleID, popID string) ([]TitleForecast, error) {
	return titleForecasts(ctx, d.pool, titleID, `
		SELECT n.* FROM plan a JOIN plan n ON (n.pop_id, n.plan_number) = (a.pop_id, a.night_number)
		WHERE a.state = 'active' AND $4 IN ('', a.pop_id)`, storable(popID))
}

// Choice returns what a nightly plan made of a title, or the zero value if it did not know the title.
func (t *PoPTx) Choice(ctx context.Context, p Plan, titleID string) (TitleForecast, error) {
	found, err := titleForecasts(ctx, t.tx, titleID, `SELECT * FROM plan WHERE plan_id = $4`, p.ID)
	if len(found) == 0 {
		return TitleForecast{}, err
	}
	return found[0], nil
}

func titleForecasts(ctx context.Context, q querier, titleID, plans string, args ...any) ([]TitleForecast, error) {
	type storedForecast struct {
		TitleForecast
		Record []byte
	}
	stored, err := collect(ctx, q, pgx.RowToStructByNameLax[storedForecast], `
		WITH found AS MATERIALIZED (
			SELECT p.pop_id, p.day, p.plan_number, f.ranked, f.cut_off, f.verdicts, substring(f.records FROM s.slot * $2 + 1 FOR $2) AS record
			FROM (`+plans+`) p JOIN plan_forecast f USING (plan_id), title_slot s
			WHERE s.title_id = $1 AND f.format = $3)
		SELECT pop_id, day - date '1970-01-01' AS day, plan_number, ranked, cut_off, verdicts[get_byte(record, $2 - 1) + 1] AS verdict, record
		FROM found WHERE length(record) = $2 ORDER BY pop_id, day`,
		append([]any{storable(titleID), recordSize, forecastFormat}, args...)...)
	if err != nil {
		return nil, fmt.Errorf("read the forecasts for %s: %w", titleID, err)
	}
	forecasts := make([]TitleForecast, len(stored))
	for i, f := range stored {
		f.ExpectedViews = float64(math.Float32frombits(binary.BigEndian.Uint32(f.Record[viewsOffset:])))
		f.Score = float64(math.Float32frombits(binary.BigEndian.Uint32(f.Record[scoreOffset:])))
		f.Rank = int(binary.BigEndian.Uint32(f.Record[rankOffset:]))
		forecasts[i] = f.TitleForecast
	}
	return forecasts, nil
}

// Whereabouts is how one rendition stands on one appliance.
type Whereabouts struct {
	PoPID       string `json:"pop_id"`
	ApplianceID string `json:"appliance_id"`
	catalog.RenditionKey
	SizeBytes int64 `json:"size_bytes"`
	// Status is "held", or that of its open row in the queue.
	Status string `json:"status"`
	Hot    bool   `json:"hot,omitempty"`
	// StartBytes is how much of its start is held or queued, and 0 for all of it.
	StartBytes int64 `json:"start_bytes,omitempty"`
}

// TitleWhereabouts returns where a title is held or queued, in one PoP or, if popID is empty, in all.
func (d *DB) TitleWhereabouts(ctx context.Context, titleID, popID string) ([]Whereabouts, error) {
	if err := d.checkNames(ctx, popID, titleID); err != nil {
		return nil, err
	}
	places, err := collect(ctx, d.pool, pgx.RowToStructByName[Whereabouts], `
		SELECT w.pop_id, w.appliance_id, r.title_id, r.episode_id, r.kind, r.track, r.bitrate_kbps, r.size_bytes, w.status, w.hot,
			w.start_bytes
		FROM (
			SELECT pop_id, appliance_id, rendition_id, rendition_version, 'held' AS status, false AS hot, start_bytes
			FROM pop_cache_entry WHERE title_id = $1
			UNION ALL
			SELECT pop_id, appliance_id, rendition_id, rendition_version, status, hot, start_bytes
			FROM pop_fill_queue WHERE title_id = $1 AND `+openFill+`) w
		JOIN rendition r USING (rendition_id, rendition_version)
		WHERE r.title_id = $1 AND $2 IN ('', w.pop_id) ORDER BY 1, 4, 5 DESC, 6, 7, 2`, titleID, popID)
	if err != nil {
		return nil, fmt.Errorf("find title %s: %w", titleID, err)
	}
	return places, nil
}
