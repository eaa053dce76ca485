package sqlstore_test

import (
	"errors"
	"reflect"
	"testing"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/sqlstore"
	"cacheadvisor/internal/testenv"
)

type sampleRow struct {
	Day        catalog.Day
	Sizes      []int64
	Attributes map[string]int
}

const sampleRows = `
	SELECT jsonb_build_object(n, n) AS attributes, ARRAY[n]::bigint[] AS sizes, n AS day FROM generate_series(1, $1::int) n`

func connect(tb testing.TB) *pgx.Conn {
	conn, err := pgx.Connect(tb.Context(), testenv.Database(tb))
	if err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() { conn.Close(tb.Context()) })
	return conn
}

func TestForEachNamed(t *testing.T) {
	conn := connect(t)

	t.Run("copies of rows stay intact", func(t *testing.T) {
		var got []sampleRow
		rows, _ := conn.Query(t.Context(), sampleRows, 2)
		err := sqlstore.ForEachNamed(rows, func(row *sampleRow) error {
			got = append(got, *row)
			return nil
		})
		want := []sampleRow{
			{Day: 1, Sizes: []int64{1}, Attributes: map[string]int{"1": 1}},
			{Day: 2, Sizes: []int64{2}, Attributes: map[string]int{"2": 2}},
		}
		if err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("got %v and the error %v, want %v", got, err, want)
		}
	})

	t.Run("only the lax form allows a field with no column", func(t *testing.T) {
		ignore := func(*sampleRow) error { return nil }
		rows, _ := conn.Query(t.Context(), `SELECT 1 AS day`)
		if err := sqlstore.ForEachNamed(rows, ignore); err == nil {
			t.Error("ForEachNamed gave no error")
		}
		rows, _ = conn.Query(t.Context(), `SELECT 1 AS day`)
		if err := sqlstore.ForEachNamedLax(rows, ignore); err != nil {
			t.Error(err)
		}
	})

	t.Run("errors are passed on", func(t *testing.T) {
		errStop := errors.New("stop")
		stop := func(*sampleRow) error { return errStop }
		rows, _ := conn.Query(t.Context(), sampleRows, 2)
		if err := sqlstore.ForEachNamed(rows, stop); !errors.Is(err, errStop) {
			t.Errorf("got the error %v, want that of the callback", err)
		}
		rows, _ = conn.Query(t.Context(), `SELECT FROM no_such_table`)
		if err := sqlstore.ForEachNamed(rows, stop); err == nil || errors.Is(err, errStop) {
			t.Errorf("got the error %v, want that of the query", err)
		}
	})
}
