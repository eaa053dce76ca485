package nightjob

import (
	"context"
	"fmt"
	"log/slog"

	"cacheadvisor/internal/ingest/clickhouse"
	"cacheadvisor/internal/shared/catalog"
)

// fetch reads from ClickHouse the days that a night lacks. One model serves the fleet,
// so it needs the other PoPs' days as well as those of the PoPs that it plans.
func (r *runner) fetch(ctx context.Context, day catalog.Day, planned []*Result) error {
	sites, err := r.store.Sites(ctx)
	if err != nil {
		return err
	}
	req := clickhouse.Request{From: r.req.HistoryFrom(day), Until: day, Planned: map[string]bool{}, Now: r.now}
	for _, site := range sites {
		req.PoPs = append(req.PoPs, site.PoP)
	}
	for _, result := range planned {
		req.Planned[result.PoPID] = true
	}
	done, err := clickhouse.Fetch(ctx, r.store.Internal(), r.req.ClickHouse, req)
	if err != nil {
		return fmt.Errorf("fetch the history from ClickHouse: %w", err)
	}
	if done.Days > 0 {
		slog.Info("read from ClickHouse", "days", done.Days, "totals", done.Totals)
	}
	return nil
}
