package hotfill

import (
	"context"
	"fmt"
	"time"

	"cacheadvisor/db"
)

const (
	// episodesWatched is how many of a PoP's busiest episodes are checked for a surge.
	episodesWatched = 20
	// minShare is the least share of a PoP's views that is worth a fill outside the
	// window.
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

// surges returns an order for each episode that is watched far more than usual, or that
// causes many misses while its fill waits for the window.
func (s Settings) surges(activity []db.Activity) []Order {
	// These add up, by PoP, the episodes that have a history.
	hourly := map[string]float64{}
	daily := map[string]float64{}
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
		// The PoP's other episodes show what share of a day's views falls in this hour.
		// Without that, every evening would look like a surge.
		shareOfDay := 1.0 / 24
		if others := daily[a.PoPID] - a.DailyViews; others >= 1 {
			shareOfDay = max(shareOfDay, (hourly[a.PoPID]-views)/others)
		}
		order := Order{PoPID: a.PoPID, TitleID: a.TitleID, EpisodeID: a.EpisodeID, Bitrates: a.Bitrates}
		usual := a.DailyViews * shareOfDay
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
