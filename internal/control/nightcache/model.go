package nightcache

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"cacheadvisor/forecast"
	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/sqlstore"
)

// forecast makes the night with the stored model or, if that is stale, with a new one.
func (o *opener) forecast(ctx context.Context) (night *planning.Night, err error) {
	if o.Options.Policy == planning.Classic {
		return o.stored.Night(o.Day, o.Options, nil, reader{ctx: ctx, store: o.store})
	}
	fitDay := o.stored.FitDay(o.Day, o.Options)
	lock := fmt.Sprint("cacheadvisor model from ", o.from, " until ", fitDay)
	err = o.store.Exclusively(ctx, lock, func(tx sqlstore.Store) error {
		signalsDigest, err := tx.SignalsDigest(ctx, o.from, fitDay)
		if err != nil {
			return err
		}
		m, err := tx.Model(ctx, o.from, fitDay)
		if err != nil {
			return err
		}
		if m.Model != nil && m.Stamp == o.modelStamp(fitDay, signalsDigest, m.SignalTitles) {
			night, err = o.stored.Night(o.Day, o.Options, m.Model, reader{ctx: ctx, store: tx})
			if !errors.Is(err, forecast.ErrModelFormat) {
				return err
			}
		}
		model, err := o.fit(ctx, tx, fitDay, signalsDigest)
		if err != nil {
			return err
		}
		night, err = o.stored.Night(o.Day, o.Options, model, reader{ctx: ctx, store: tx})
		return err
	})
	return night, err
}

// daysBefore returns the days of the history that come before one.
func (o *opener) daysBefore(day catalog.Day) []sqlstore.PackedDay {
	end := slices.IndexFunc(o.days, func(d sqlstore.PackedDay) bool { return d.Day >= day })
	if end < 0 {
		return o.days
	}
	return o.days[:end]
}

// modelStamp covers all that a model depends on.
func (o *opener) modelStamp(fitDay catalog.Day, signalsDigest int64, signalTitles []string) int64 {
	var summaries uint64
	names := 0
	for _, d := range o.daysBefore(fitDay) {
		summaries += o.summaryStamp(d)
		names = max(names, d.Names)
	}
	return int64(stampOf(summaries, uint64(signalsDigest), o.stored.ModelDigest(fitDay, names, signalTitles)))
}

// fit trains a model. It stores the model too, unless the history changed meanwhile.
func (o *opener) fit(ctx context.Context, tx sqlstore.Store, fitDay catalog.Day, signalsDigest int64) ([]byte, error) {
	signals, err := tx.Signals(ctx, o.from, fitDay)
	if err != nil {
		return nil, err
	}
	model, err := o.stored.Fit(o.Day, o.Options, signals, reader{ctx: ctx, store: tx})
	if err != nil {
		return nil, err
	}
	o.work.Models++

	daysNow, err := tx.PackedDays(ctx, o.from, fitDay)
	if err != nil || !slices.Equal(daysNow, o.daysBefore(fitDay)) {
		return model, err
	}
	titles := map[string]bool{}
	for _, s := range signals {
		titles[s.TitleID] = true
	}
	stored := sqlstore.Model{SignalTitles: slices.Sorted(maps.Keys(titles)), Model: model}
	stored.Stamp = o.modelStamp(fitDay, signalsDigest, stored.SignalTitles)
	return model, tx.SaveModel(ctx, o.from, fitDay, stored)
}
