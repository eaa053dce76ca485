package db

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
)

// PinKind says which way a Pin overrides the forecast.
type PinKind string

// A pinned title is placed before all others, and an excluded one never.
const (
	Pinned   PinKind = "pin"
	Excluded PinKind = "exclude"
)

// Pin is an operator's order to always or never plan a title. A pin for one PoP takes
// precedence over one for every PoP.
type Pin struct {
	TitleID string       `json:"title_id"`
	PoPID   string       `json:"pop_id,omitempty"` // empty for every PoP
	Kind    PinKind      `json:"kind"`
	LastDay *catalog.Day `json:"last_day,omitempty"` // nil for no end
	Note    string       `json:"note,omitempty"`
}

// Pins is a list of pins and exclusions.
type Pins []Pin

// For returns the kind of each pin that is in force in a PoP on a day, by title.
func (pins Pins) For(popID string, day catalog.Day) map[string]PinKind {
	kinds := map[string]PinKind{}
	for _, p := range pins {
		if p.LastDay != nil && day > *p.LastDay {
			continue
		}
		isOwn := p.PoPID == popID
		isFallback := p.PoPID == "" && kinds[p.TitleID] == ""
		if isOwn || isFallback {
			kinds[p.TitleID] = p.Kind
		}
	}
	return kinds
}

// SetPin records a pin or an exclusion, in place of any for the same title and PoP.
func (d *DB) SetPin(ctx context.Context, p Pin) error {
	if err := d.checkNames(ctx, p.PoPID, p.TitleID); err != nil {
		return err
	}
	var lastDay *time.Time
	if p.LastDay != nil {
		lastDay = new(p.LastDay.Time())
	}
	_, err := d.pool.Exec(ctx, `
		INSERT INTO pin VALUES ($1, $2, $3, $4, $5)
		ON CONFLICT (title_id, pop_id) DO UPDATE SET (kind, last_day, note) = ($3, $4, $5)`,
		p.TitleID, p.PoPID, p.Kind, lastDay, storable(p.Note))
	if err != nil {
		return fmt.Errorf("record the pin: %w", err)
	}
	return nil
}

// RemovePin removes a pin or an exclusion, so that the forecast decides about the title
// again.
func (d *DB) RemovePin(ctx context.Context, titleID, popID string) error {
	removed, err := d.pool.Exec(ctx, `DELETE FROM pin WHERE (title_id, pop_id) = ($1, $2)`, storable(titleID), storable(popID))
	if err != nil {
		return fmt.Errorf("remove the pin: %w", err)
	}
	if removed.RowsAffected() == 0 {
		return notFound(pgx.ErrNoRows, "a pin or exclusion of title", titleID)
	}
	return nil
}

// Pins returns every pin and exclusion, by title and then by PoP.
func (d *DB) Pins(ctx context.Context) (Pins, error) { return readPins(ctx, d.pool) }

func readPins(ctx context.Context, q querier) (Pins, error) {
	pins, err := collect(ctx, q, pgx.RowToStructByName[Pin], `
		SELECT title_id, pop_id, kind, last_day - date '1970-01-01' AS last_day, note FROM pin ORDER BY title_id, pop_id`)
	if err != nil {
		return nil, fmt.Errorf("read pins: %w", err)
	}
	return pins, nil
}

// checkNames returns ErrNotFound for an unknown PoP or title, so that a typing error
// does not look like an empty result. An empty id is not checked.
func (d *DB) checkNames(ctx context.Context, popID, titleID string) error {
	type knownNames struct{ PoP, Title bool }
	known, err := collectOne(ctx, d.pool, pgx.RowToStructByName[knownNames], `
		SELECT $1 = '' OR EXISTS (SELECT FROM pop WHERE pop_id = $1) AS pop,
			$2 = '' OR EXISTS (SELECT FROM title WHERE title_id = $2) AS title`,
		storable(popID), storable(titleID))
	switch {
	case err != nil:
		return fmt.Errorf("look up the PoP and the title: %w", err)
	case !known.PoP:
		return notFound(pgx.ErrNoRows, "PoP", popID)
	case !known.Title:
		return notFound(pgx.ErrNoRows, "title", titleID)
	}
	return nil
}
