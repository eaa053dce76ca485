package db

import (
	"context"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/retry"
)

// listen passes on a channel's notifications until ctx is done or the connection
// fails. It calls started once none can be missed any more.
//
// Notifications do not get through a pooler. There it calls started every second,
// which tells the caller that it may have missed some.
//
// Not prepared: LISTEN names a channel, and no table.
func (d *DB) listen(ctx context.Context, channel string, started func(), notified func(payload string)) error {
	for d.pooled {
		started()
		if !retry.Sleep(ctx, time.Second) {
			return ctx.Err()
		}
	}
	conn, err := pgx.ConnectConfig(ctx, d.pool.Config().ConnConfig)
	if err != nil {
		return fmt.Errorf("connect to Postgres: %w", err)
	}
	defer conn.Close(ctx)
	if _, err := conn.Exec(ctx, `LISTEN `+pgx.Identifier{channel}.Sanitize()); err != nil {
		return fmt.Errorf("listen to %s: %w", channel, err)
	}
	started()
	for {
		notification, err := conn.WaitForNotification(ctx)
		if err != nil {
			return fmt.Errorf("listen to %s: %w", channel, err)
		}
		notified(notification.Payload)
	}
}
