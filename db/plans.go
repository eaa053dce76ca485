package db

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
)

// PlanState is where a plan stands.
type PlanState string

// A PoP has at most one active plan.
const (
	PlanActive     PlanState = "active"
	PlanStaged     PlanState = "staged" // waits for the canaries
	PlanHeld       PlanState = "held"   // by a guard rail, or by a canary's failure
	PlanSuperseded PlanState = "superseded"
	PlanRolledBack PlanState = "rolled_back"
)

// Trial is how a canary's plan has fared. It is empty for any other plan.
type Trial string

// The stages of a trial.
const (
	TrialRunning Trial = "running"
	TrialPassed  Trial = "passed"
	TrialFailed  Trial = "failed"
)

// Plan is a numbered desired state of one PoP, without its lists.
type Plan struct {
	ID              int64       `json:"-"`
	PoPID           string      `json:"pop_id"`
	Number          int         `json:"plan_number"`
	Day             catalog.Day `json:"day"`
	State           PlanState   `json:"state"`
	Reason          string      `json:"reason,omitempty"` // why it was held, rolled back or hot-filled
	Policy          string      `json:"policy"`
	PlannedBytes    int64       `json:"planned_bytes"`
	ExpectedHitRate float64     `json:"expected_hit_rate"`
	CreatedAt       time.Time   `json:"created_at"`
	ActivatedAt     time.Time   `json:"activated_at,omitzero"`
	// NightNumber is the nightly plan that a hot fill amends, or else Number.
	NightNumber int `json:"night_number"`
	// FallbackNumber is the plan that a rollback returns to; 0 if there is none.
	FallbackNumber int   `json:"fallback_number,omitempty"`
	HotBytes       int64 `json:"hot_bytes,omitempty"`
	Trial          Trial `json:"trial,omitempty"`

	InputDigest  string    `json:"-"`
	InputsReadAt time.Time `json:"-"`
}

// Exists is false of the zero Plan, which lookups return for none.
func (p Plan) Exists() bool { return p.Number > 0 }

// noTime is the zero time.Time, which stands for NULL.
const noTime = `timestamptz '0001-01-01 00:00Z'`

// selectPlans starts a query for Plans, whose table is "p".
const selectPlans = `
	SELECT p.plan_id AS id, p.pop_id, p.plan_number AS number, p.day - date '1970-01-01' AS day, p.state, p.reason, p.policy,
		p.planned_bytes, p.expected_hit_rate, p.created_at, coalesce(p.activated_at, ` + noTime + `) AS activated_at,
		p.night_number, p.fallback_number, p.hot_bytes, p.trial, p.input_digest,
		coalesce(p.inputs_read_at, ` + noTime + `) AS inputs_read_at
	FROM plan p `

// isNightly is true of the plans "p" that are not hot fills.
const isNightly = `p.night_number = p.plan_number`

func readPlans(ctx context.Context, q querier, clauses string, args ...any) ([]Plan, error) {
	plans, err := collect(ctx, q, pgx.RowToStructByName[Plan], selectPlans+clauses, args...)
	if err != nil {
		return nil, fmt.Errorf("read plans: %w", err)
	}
	return plans, nil
}

// readPlan returns the first plan that matches, or the zero Plan.
func readPlan(ctx context.Context, q querier, clauses string, args ...any) (Plan, error) {
	plans, err := readPlans(ctx, q, clauses+` LIMIT 1`, args...)
	if len(plans) == 0 {
		return Plan{}, err
	}
	return plans[0], nil
}

// ActivePlans returns the active plan of each PoP that has one, in PoP order.
func (d *DB) ActivePlans(ctx context.Context) ([]Plan, error) {
	return readPlans(ctx, d.pool, `WHERE state = 'active' ORDER BY pop_id`)
}

// Plans returns a PoP's plans, newest first.
func (d *DB) Plans(ctx context.Context, popID string) ([]Plan, error) {
	return readPlans(ctx, d.pool, `WHERE pop_id = $1 ORDER BY plan_number DESC`, storable(popID))
}

// LatestNights returns the newest nightly plan, in any state, of each PoP that
// has one, in PoP order.
func (d *DB) LatestNights(ctx context.Context) ([]Plan, error) {
	return readPlans(ctx, d.pool, `
		WHERE plan_id IN (
			SELECT (SELECT plan_id FROM plan p WHERE p.pop_id = pop.pop_id AND `+isNightly+` ORDER BY plan_number DESC LIMIT 1)
			FROM pop)
		ORDER BY pop_id`)
}

// PlansInRollout returns the canaries' plans that are on trial, and then those that wait for them.
func (d *DB) PlansInRollout(ctx context.Context) ([]Plan, error) {
	return readPlans(ctx, d.pool, `WHERE state = 'staged' OR trial = 'running' ORDER BY state = 'staged', pop_id`)
}

// Outcome is what a run did to a PoP.
type Outcome string

// The outcomes that the journal records.
const (
	Planned    Outcome = "planned"
	Staged     Outcome = "staged"
	Held       Outcome = "held"
	Failed     Outcome = "failed"
	RolledBack Outcome = "rolled_back"
	HotFilled  Outcome = "hot_fill"
)

// Run is an entry of the journal: an attempt to plan a PoP's day, or a later
// change to its plan.
type Run struct {
	ID         int64       `json:"run_id"`
	PoPID      string      `json:"pop_id"`
	Day        catalog.Day `json:"day"`
	StartedAt  time.Time   `json:"started_at"`
	Outcome    Outcome     `json:"outcome"`
	PlanNumber int         `json:"plan_number"` // 0 if it made no plan
	Detail     string      `json:"detail,omitempty"`
}

// RunFilter selects a page of the journal.
type RunFilter struct {
	PoPID    string // empty for all
	BeforeID int64  // 0 for the newest
	Limit    int
}

// Runs returns entries of the journal, newest first.
func (d *DB) Runs(ctx context.Context, f RunFilter) ([]Run, error) {
	if err := d.checkNames(ctx, f.PoPID, ""); err != nil {
		return nil, err
	}
	runs, err := collect(ctx, d.pool, pgx.RowToStructByName[Run], `
		SELECT run_id AS id, pop_id, day - date '1970-01-01' AS day, started_at, outcome, plan_number, detail FROM run
		WHERE ($1 = '' OR pop_id = $1) AND ($2::bigint = 0 OR run_id < $2) ORDER BY run_id DESC LIMIT $3`,
		pgx.QueryExecModeCacheDescribe, storable(f.PoPID), f.BeforeID, f.Limit)
	if err != nil {
		return nil, fmt.Errorf("read runs: %w", err)
	}
	return runs, nil
}

// RecordRun adds to the journal what changed no plan.
func (d *DB) RecordRun(ctx context.Context, r Run) error { return recordRun(ctx, d.pool, r) }

func recordRun(ctx context.Context, q querier, r Run) error {
	_, err := q.Exec(ctx, `INSERT INTO run (pop_id, day, started_at, outcome, plan_number, detail) VALUES ($1, $2, $3, $4, $5, $6)`,
		r.PoPID, r.Day.Time(), r.StartedAt, r.Outcome, r.PlanNumber, storable(r.Detail))
	if err != nil {
		return fmt.Errorf("record the run: %w", err)
	}
	return nil
}
