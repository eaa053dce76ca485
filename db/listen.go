package db

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"
)

// listen passes on a channel's notifications until ctx is done or the connection
// fails. It calls started once none can be missed any more.
//
// Not prepared: LISTEN names a channel, and no table.
func (d *DB) listen(ctx context.Context, channel string, started func(), notified func(payload string)) error {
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
