package sqlstore

import (
	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
)

// ForEachNamed scans each row into a struct, whose fields must match the columns by
// name as for pgx.RowToStructByName, and calls visit with it. It closes the rows.
//
// It matches the names once and reuses one struct, where pgx does both anew for each
// row. That makes it as fast as scanning by position, so it suits queries that return
// millions of rows. visit may copy the struct, but must not keep the pointer.
func ForEachNamed[T any](rows pgx.Rows, visit func(row *T) error) error {
	return forEach(rows, pgx.RowToAddrOfStructByName[T], visit)
}

// ForEachNamedLax is like ForEachNamed, but the struct may have fields with no column.
func ForEachNamedLax[T any](rows pgx.Rows, visit func(row *T) error) error {
	return forEach(rows, pgx.RowToAddrOfStructByNameLax[T], visit)
}

func forEach[T any](rows pgx.Rows, match pgx.RowToFunc[*T], visit func(row *T) error) error {
	defer rows.Close()
	var row *T
	var fields []any
	for rows.Next() {
		if row == nil {
			var err error
			row, fields, err = matchFields(rows, match)
			if err != nil {
				return err
			}
		}
		if err := rows.Scan(fields...); err != nil {
			return err
		}
		if err := visit(row); err != nil {
			return err
		}
		// Scanning the next row must not write into a slice or a map that visit has kept.
		var empty T
		*row = empty
	}
	return rows.Err()
}

// matchFields returns a new struct, and pointers to its fields in the order of the columns.
func matchFields[T any](rows pgx.Rows, match pgx.RowToFunc[*T]) (*T, []any, error) {
	recorder := &fieldRecorder{CollectableRow: rows}
	row, err := match(recorder)
	return row, recorder.fields, err
}

// fieldRecorder poses as a row, to learn which field pgx would scan each column into.
type fieldRecorder struct {
	pgx.CollectableRow
	fields []any
}

func (r *fieldRecorder) Scan(fields ...any) error {
	for _, field := range fields {
		r.fields = append(r.fields, withBasicType(field))
	}
	return nil
}

// withBasicType spares pgx the reflection that it needs for each value of a named type.
func withBasicType(field any) any {
	switch field := field.(type) {
	case *catalog.Day:
		return (*int32)(field)
	case *catalog.RenditionID:
		return (*int64)(field)
	case *catalog.Kind:
		return (*string)(field)
	}
	return field
}
