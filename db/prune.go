package db

import (
	"context"
	"fmt"
	"time"
)

// Pruned counts the rows that Prune deleted.
type Pruned struct {
	Plans          int64 `json:"plans"`
	QueueRows      int64 `json:"queue_rows"`
	Runs           int64 `json:"runs"`
	TrafficMinutes int64 `json:"traffic_minutes"`
	RejectedEvents int64 `json:"rejected_events"`
}

// neededPlans lists the plans that outlive their retention: the active one, its
// night, what a rollback would return to, and the newest, whose number must not
// be given out again.
const neededPlans = `
	SELECT pop_id, unnest(ARRAY[a.plan_number, a.night_number, a.fallback_number, coalesce(f.night_number, 0)])
	FROM plan a LEFT JOIN (SELECT pop_id, plan_number AS fallback_number, night_number FROM plan) f USING (pop_id, fallback_number)
	WHERE a.state IN ('active', 'staged')
	UNION SELECT pop_id, max(plan_number) FROM plan GROUP BY 1`

// Prune deletes the plans, closed queue rows, runs, traffic and rejected events
// from before a given time. It works in short transactions, so that it can run
// beside the night's work and in several advisors at once.
func (d *DB) Prune(ctx context.Context, before time.Time) (Pruned, error) {
	var p Pruned
	// The queue's rows go after their plans, so a crash in between leaves orphans
	// that the next call finds.
	const (
		planBatch = 50 // A plan takes its large lists and forecasts with it.
		rowBatch  = 100_000
	)
	steps := []struct {
		deleted *int64
		table   string
		isOld   string // a condition on the row "old"
		batch   int
	}{
		{
			deleted: &p.Plans, table: "plan", batch: planBatch,
			isOld: `coalesce(activated_at, created_at) < $1 AND (pop_id, plan_number) NOT IN (` + neededPlans + `)`,
		},
		{
			deleted: &p.QueueRows, table: "pop_fill_queue", batch: rowBatch,
			isOld: `NOT ` + openFill + ` AND coalesce(completed_at, scheduled_at) < $1
				AND NOT EXISTS (SELECT FROM plan p WHERE p.plan_id = old.plan_id)`,
		},
		{
			deleted: &p.Runs, table: "run", batch: rowBatch,
			isOld: `started_at < $1 AND run_id < (SELECT max(run_id) FROM run WHERE pop_id = old.pop_id)`,
		},
		{deleted: &p.TrafficMinutes, table: "pop_traffic", batch: rowBatch, isOld: `minute < $1`},
		{deleted: &p.RejectedEvents, table: "rejected_event", batch: rowBatch, isOld: `rejected_at < $1`},
	}
	for _, step := range steps {
		for {
			result, err := d.pool.Exec(ctx, `
				DELETE FROM `+step.table+` WHERE ctid = ANY(ARRAY(
					SELECT ctid FROM `+step.table+` old WHERE `+step.isOld+` LIMIT $2 FOR UPDATE OF old SKIP LOCKED))`, before, step.batch)
			if err != nil {
				return p, fmt.Errorf("prune %s: %w", step.table, err)
			}
			*step.deleted += result.RowsAffected()
			if result.RowsAffected() < int64(step.batch) {
				break
			}
		}
	}
	return p, nil
}
