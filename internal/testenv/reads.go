package testenv

import (
	"testing"

	"github.com/jackc/pgx/v5"
)

// RowsRead returns how many rows and index entries Postgres read from each table
// while work ran. A partition counts as its parent. Postgres publishes a
// session's counts as it ends, so work must open and close its own connections,
// and no others may be open.
func RowsRead(t testing.TB, url string, work func()) map[string]int64 {
	t.Helper()
	conn, err := pgx.Connect(t.Context(), url)
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close(t.Context())
	totals := func() (read map[string]int64) {
		Eventually(t, "the other sessions to end", func() (alone bool) {
			err := conn.QueryRow(t.Context(), `
				SELECT count(*) = 1 FROM pg_stat_activity WHERE datname = current_database() AND backend_type <> 'autovacuum worker'`).Scan(&alone)
			return err == nil && alone
		})
		err := conn.QueryRow(t.Context(), `
			SELECT jsonb_object_agg(name, rows) FROM (
				SELECT coalesce(pg_partition_root(relid), relid)::regclass::text AS name,
					sum(seq_tup_read + coalesce((SELECT sum(idx_tup_read) FROM pg_stat_user_indexes i WHERE i.relid = t.relid), 0)) AS rows
				FROM pg_stat_user_tables t GROUP BY 1) tables`).Scan(&read)
		if err != nil {
			t.Fatal(err)
		}
		return read
	}
	before := totals()
	work()
	read := totals()
	for table := range read {
		read[table] -= before[table]
	}
	return read
}
