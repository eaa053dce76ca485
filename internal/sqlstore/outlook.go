package sqlstore

import (
	"context"
	"encoding/binary"
	"fmt"
	"math"
	"slices"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
)

// A record of format 1 is, in big-endian order: the rendition's id, its expected
// plays as a float32, and a byte of flags.
const (
	outlookFormat     = 1
	outlookRecordSize = 13

	playsOffset = 8
	flagsOffset = 12

	requiredFlag = 1 << 0
	plannedFlag  = 1 << 1
)

// Outlook is what a nightly plan assumed.
type Outlook struct {
	Forecast catalog.Forecast
	Terms
}

// Terms is the small part of an Outlook: what the plan's fills were weighed against.
type Terms struct {
	Upstream                 catalog.Upstream
	PricePerMbps, PricePerGB float64
}

// AddOutlook stores the outlook of a nightly plan.
func (s Store) AddOutlook(ctx context.Context, planID int64, o Outlook) error {
	_, err := s.conn.Exec(ctx, `INSERT INTO plan_outlook VALUES ($1, $2, $3, $4, $5, $6, $7, $8)`,
		planID, outlookFormat, encodeExpected(o.Forecast.Renditions), o.Forecast.Reach[:],
		o.Upstream.P95BytesPerSecond, o.Upstream.MeanBytesPerSecond, o.PricePerMbps, o.PricePerGB)
	if err != nil {
		return fmt.Errorf("store the plan's outlook: %w", err)
	}
	return nil
}

// Terms returns the terms of a PoP's nightly plan. They are zero for a plan of the first release.
func (s Store) Terms(ctx context.Context, popID string, nightNumber int) (Terms, error) {
	type termsRow struct {
		catalog.Upstream
		PricePerMbps, PricePerGB float64
	}
	found, err := collect(ctx, s, "the plan's terms", pgx.RowToStructByName[termsRow], `
		SELECT p95_bytes_per_second, mean_bytes_per_second, price_per_mbps, price_per_gb
		FROM plan JOIN plan_outlook USING (plan_id) WHERE (pop_id, plan_number) = ($1, $2)`, popID, nightNumber)
	if len(found) == 0 {
		return Terms{}, err
	}
	row := found[0]
	return Terms{Upstream: row.Upstream, PricePerMbps: row.PricePerMbps, PricePerGB: row.PricePerGB}, nil
}

// Forecast returns the forecast of a PoP's nightly plan.
func (s Store) Forecast(ctx context.Context, popID string, nightNumber int) (catalog.Forecast, error) {
	type forecastRow struct {
		Renditions []byte
		Reach      []float64
	}
	found, err := collect(ctx, s, "the plan's forecast", pgx.RowToStructByName[forecastRow], `
		SELECT renditions, reach FROM plan JOIN plan_outlook USING (plan_id)
		WHERE (pop_id, plan_number, format) = ($1, $2, $3)`, popID, nightNumber, outlookFormat)
	if err != nil {
		return catalog.Forecast{}, err
	}
	if len(found) == 0 {
		return s.forecastFromPriorities(ctx, popID, nightNumber)
	}
	forecast := catalog.Forecast{Renditions: decodeExpected(found[0].Renditions)}
	copy(forecast.Reach[:], found[0].Reach)
	return forecast, nil
}

// forecastFromPriorities serves a plan of the first release, which has no outlook.
// A rendition's priority is its expected plays, and pins have the highest.
func (s Store) forecastFromPriorities(ctx context.Context, popID string, nightNumber int) (catalog.Forecast, error) {
	expected, err := collect(ctx, s, "the plan's priorities", pgx.RowToStructByNameLax[catalog.Expected], `
		SELECT rendition_id, max(priority) AS plays, true AS planned
		FROM plan JOIN plan_appliance USING (plan_id), unnest(rendition_ids, priorities) item (rendition_id, priority)
		WHERE (pop_id, plan_number) = ($1, $2) GROUP BY 1 ORDER BY 1`, popID, nightNumber)
	return catalog.Forecast{Renditions: expected, Reach: catalog.ReachOf(catalog.WatchThrough{})}, err
}

func encodeExpected(renditions []catalog.Expected) []byte {
	records := make([]byte, 0, len(renditions)*outlookRecordSize)
	for _, e := range renditions {
		var flags byte
		if e.Required {
			flags |= requiredFlag
		}
		if e.Planned {
			flags |= plannedFlag
		}
		records = binary.BigEndian.AppendUint64(records, uint64(e.RenditionID))
		records = binary.BigEndian.AppendUint32(records, math.Float32bits(e.Plays))
		records = append(records, flags)
	}
	return records
}

func decodeExpected(records []byte) []catalog.Expected {
	renditions := make([]catalog.Expected, 0, len(records)/outlookRecordSize)
	for record := range slices.Chunk(records, outlookRecordSize) {
		renditions = append(renditions, catalog.Expected{
			RenditionID: catalog.RenditionID(binary.BigEndian.Uint64(record)),
			Plays:       math.Float32frombits(binary.BigEndian.Uint32(record[playsOffset:])),
			Required:    record[flagsOffset]&requiredFlag != 0,
			Planned:     record[flagsOffset]&plannedFlag != 0,
		})
	}
	return renditions
}
