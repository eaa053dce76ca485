package bigfleet

import (
	"context"
	"errors"
	"runtime"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"
)

func execute(ctx context.Context, url, sql string) error {
	return withConn(ctx, url, func(conn *pgx.Conn) error {
		_, err := conn.Exec(ctx, sql)
		return err
	})
}

// column returns the rows of a query for one column of text.
func column(ctx context.Context, url, sql string) (values []string, err error) {
	err = withConn(ctx, url, func(conn *pgx.Conn) (err error) {
		rows, _ := conn.Query(ctx, sql) // CollectRows returns the error
		values, err = pgx.CollectRows(rows, pgx.RowTo[string])
		return err
	})
	return values, err
}

// inParallel does each job, on as many connections as there are cores.
func inParallel[T any](ctx context.Context, url string, jobs []T, do func(*pgx.Conn, T) error) error {
	queue := make(chan T, len(jobs))
	for _, job := range jobs {
		queue <- job
	}
	close(queue)
	var workers errgroup.Group
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() error {
			return withConn(ctx, url, func(conn *pgx.Conn) error {
				for job := range queue {
					if err := do(conn, job); err != nil {
						return err
					}
				}
				return nil
			})
		})
	}
	return workers.Wait()
}

func withConn(ctx context.Context, url string, fn func(*pgx.Conn) error) error {
	conn, err := pgx.Connect(ctx, url)
	if err != nil {
		return err
	}
	return errors.Join(fn(conn), conn.Close(ctx))
}
