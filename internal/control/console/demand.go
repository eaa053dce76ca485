package console

import (
	"errors"
	"fmt"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/api"
	"cacheadvisor/internal/shared/catalog"
)

const (
	// maxBuckets is a week of minutes.
	maxBuckets = 7 * 24 * 60
	// usualBuckets is the most buckets that are returned if the request names no step.
	usualBuckets = 1440
)

type demandView struct {
	PoPID       string      `json:"pop_id,omitempty"`
	TitleID     string      `json:"title_id,omitempty"`
	StepSeconds int         `json:"step_seconds"`
	Buckets     []db.Bucket `json:"buckets"`
}

func (c *console) demandSeries(r request) (v demandView, err error) {
	to, toErr := param(r, "to", c.now(), parseInstant)
	from, fromErr := param(r, "from", to.Add(-recentSpan), parseInstant)
	step, stepErr := param(r, "step", stepFor(to.Sub(from)), parseStep)
	popID, popErr := param(r, "pop", "", catalog.CleanID)
	titleID, titleErr := param(r, "title", "", catalog.CleanID)
	err = errors.Join(toErr, fromErr, stepErr, popErr, titleErr)
	switch {
	case err != nil:
		return v, err
	case !from.Before(to):
		return v, api.BadRequest(errors.New("from must be before to"))
	case to.Sub(from)/step > maxBuckets:
		return v, api.BadRequest(fmt.Errorf("the window has more than %d steps: give a longer step", maxBuckets))
	}
	v = demandView{PoPID: popID, TitleID: titleID, StepSeconds: int(step / time.Second)}
	v.Buckets, err = c.demand.Get(r.Context(), db.Series{PoPID: popID, TitleID: titleID, Step: step}, db.Span{From: from, To: to})
	return v, err
}

// stepFor picks a step for a span of the given length. It uses only a few round steps,
// so that similar requests share their cached buckets.
func stepFor(length time.Duration) time.Duration {
	const day = 24 * time.Hour
	for _, step := range []time.Duration{time.Minute, 5 * time.Minute, time.Hour, day} {
		if length/step <= usualBuckets {
			return step
		}
	}
	return 30 * day
}

func parseStep(text string) (time.Duration, error) {
	step, err := time.ParseDuration(text)
	if err != nil || step < time.Minute || step%time.Minute != 0 {
		return time.Minute, errors.New("give a whole number of minutes, such as 1m, 15m or 24h")
	}
	return step, nil
}

// parseInstant reads a time in RFC 3339, or as a browser's date and time field sends it,
// which is taken as UTC.
func parseInstant(text string) (time.Time, error) {
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04"} {
		if t, err := time.Parse(layout, text); err == nil && t.Unix() >= 0 && t.Year() < 2200 {
			return t, nil
		}
	}
	return time.Time{}, errors.New("give a time between 1970 and 2200, such as 2026-03-19T07:00:00Z")
}
