package db

import (
	"context"
	"fmt"
	"log/slog"
	"time"

	"github.com/jackc/pgx/v5"
)

// AuditEntry is one attempt at a write.
type AuditEntry struct {
	At      time.Time `json:"at"`
	Actor   string    `json:"actor"`
	Action  string    `json:"action"`
	Subject string    `json:"subject"`
	Outcome string    `json:"outcome"` // "done", the error, or empty if the outcome was never recorded
}

// Audited records an entry, runs write, and records how it went. If the entry
// cannot be recorded, write does not run.
func (d *DB) Audited(ctx context.Context, e AuditEntry, write func() error) error {
	var id int64
	err := d.pool.QueryRow(ctx, `INSERT INTO audit_log (at, actor, action, subject) VALUES ($1, $2, $3, $4) RETURNING audit_id`,
		e.At, e.Actor, e.Action, excerpt(e.Subject)).Scan(&id)
	if err != nil {
		return fmt.Errorf("write the audit log: %w", err)
	}
	writeErr := write()
	outcome := "done"
	if writeErr != nil {
		outcome = excerpt(writeErr.Error())
	}
	// The caller needs the result of the write, so a failure to record it is only logged.
	_, err = d.pool.Exec(context.WithoutCancel(ctx), `UPDATE audit_log SET outcome = $2 WHERE audit_id = $1`, id, outcome)
	if err != nil {
		slog.Warn("cannot record an outcome in the audit log", "audit_id", id, "outcome", outcome, "error", err)
	}
	return writeErr
}

// AuditLog returns entries, newest first.
func (d *DB) AuditLog(ctx context.Context, offset, limit int) ([]AuditEntry, error) {
	return collect(ctx, d.pool, pgx.RowToStructByName[AuditEntry],
		`SELECT at, actor, action, subject, outcome FROM audit_log ORDER BY audit_id DESC OFFSET $1 LIMIT $2`, offset, limit)
}
