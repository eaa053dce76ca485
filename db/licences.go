package db

import (
	"context"
	"fmt"
	"iter"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
)

// ImportLicences replaces all the licences of each title that is given any. It changes
// plans from the next run on, and what appliances serve once EnforceLicences has run.
func (d *DB) ImportLicences(ctx context.Context, licences iter.Seq2[catalog.Licence, error]) (Imported, error) {
	return loader[catalog.Licence]{
		table:   "licence",
		columns: []string{"title_id", "region", "available_from", "available_until", "first_day", "last_day"},
		values: func(l catalog.Licence) []any {
			return []any{l.TitleID, l.Region, timeOrNull(l.From), timeOrNull(l.Until), dayOrNull(l.FirstDay), dayOrNull(l.LastDay)}
		},
		lock: catalogLock,
		merge: `
			WITH replaced AS (
				DELETE FROM licence old WHERE title_id IN (SELECT title_id FROM staged_licence) AND NOT EXISTS (
					SELECT FROM staged_licence s WHERE s.title_id = old.title_id
						AND (s.region, s.available_from, s.available_until, s.first_day, s.last_day) IS NOT DISTINCT FROM
							(old.region, old.available_from, old.available_until, old.first_day, old.last_day)))
			INSERT INTO licence
			SELECT title_id, region, available_from, available_until, first_day, last_day FROM staged_licence
			EXCEPT SELECT * FROM licence`,
	}.load(ctx, d, licences)
}

func timeOrNull(t time.Time) *time.Time {
	if t.IsZero() {
		return nil
	}
	return &t
}

func dayOrNull(day catalog.Day) *time.Time {
	if day == 0 {
		return nil
	}
	return new(day.Time())
}

// Licences returns the licences of one title or, if titleID is empty, of all.
func (d *DB) Licences(ctx context.Context, titleID string) (catalog.Licences, error) {
	return readLicences(ctx, d.pool, titleID)
}

func readLicences(ctx context.Context, q querier, titleID string) (catalog.Licences, error) {
	list, err := collect(ctx, q, pgx.RowToStructByName[catalog.Licence], `
		SELECT title_id, region,
			coalesce(nullif(available_from, '-infinity'), `+noTime+`) AS "from",
			coalesce(nullif(available_until, 'infinity'), `+noTime+`) AS until,
			coalesce(nullif(first_day, '-infinity') - date '1970-01-01', 0) AS first_day,
			coalesce(nullif(last_day, 'infinity') - date '1970-01-01', 0) AS last_day
		FROM licence WHERE $1 IN ('', title_id)`, storable(titleID))
	if err != nil {
		return nil, fmt.Errorf("read the licences: %w", err)
	}
	licences := catalog.Licences{}
	for _, licence := range list {
		licences.Add(licence)
	}
	return licences, nil
}
