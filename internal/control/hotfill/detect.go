package hotfill

import (
	"context"
	"fmt"
	"time"

	"cacheadvisor/db"
)

const (
	// episodesWatched is how many of a PoP's busiest episodes are looked at.
	episodesWatched = 20
	// minShare is the part of a PoP's views under which no episode is worth a fill outside the window.
	minShare = 0.01
	// maxNotFilledShare is how much of a PoP's traffic may miss while its fills wait for the window.
	maxNotFilledShare = 0.1
)

// Watch hot-fills whatever has surged in the hour before now. It returns only
// the fills that it made. Any number of advisors may call it at once.
func (s Settings) Watch(ctx context.Context, store *db.DB, now time.Time) ([]Result, error) {
	activity, err := store.RecentActivity(ctx, episodesWatched, now)
	if err != nil {
		return nil, err
	}
	orders := s.surges(activity)
	if len(orders) == 0 {
		return nil, nil
	}
	results, err := s.Fill(ctx, store, orders, now)
	var made []Result
	for _, r := range results {
		if r.Renditions > 0 {
			made = append(made, r)
		}
	}
	return made, err
}

// surges picks what is watched far more than usual, or is being missed while it waits in the queue.
func (s Settings) surges(activity []db.Activity) []Order {
	hourly, daily := map[string]float64{}, map[string]float64{}
	for _, a := range activity {
		if a.DailyViews > 0 {
			hourly[a.PoPID] += float64(a.Views)
			daily[a.PoPID] += a.DailyViews
		}
	}
	var orders []Order
	for _, a := range activity {
		views := float64(a.Views)
		if !a.Missing || a.Views < s.MinViews || views < minShare*float64(a.PoPViews) {
			continue
		}
		// The other titles tell how busy this hour is, so that the evening peak is no surge.
		busy := 1.0 / 24
		if others := daily[a.PoPID] - a.DailyViews; others >= 1 {
			busy = max(busy, (hourly[a.PoPID]-views)/others)
		}
		order := Order{PoPID: a.PoPID, TitleID: a.TitleID, EpisodeID: a.EpisodeID, Bitrates: a.Bitrates}
		usual := a.DailyViews * busy
		switch {
		case views >= s.Factor*usual:
			order.Reason = fmt.Sprintf("%d views in an hour, where %.0f are usual", a.Views, usual)
		case a.Waiting && a.NotFilledShare > maxNotFilledShare:
			order.Reason = fmt.Sprintf("%d views in an hour, and %.0f%% of the PoP's traffic waits for fills", a.Views, 100*a.NotFilledShare)
		default:
			continue
		}
		orders = append(orders, order)
	}
	return orders
}
