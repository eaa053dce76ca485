package db

import (
	"context"
	"encoding/binary"
	"net"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
)

// This file writes the binary format of COPY, in which each field is its length and
// then its value. pgx can write it too, but at several times the cost.

const (
	// copyHeader is the signature, followed by no flags and no extension.
	copyHeader  = "PGCOPY\n\xff\r\n\x00" + "\x00\x00\x00\x00" + "\x00\x00\x00\x00"
	copyTrailer = "\xff\xff"
)

// postgresEpochMicros is the time from which Postgres counts a binary timestamp.
var postgresEpochMicros = time.Date(2000, time.January, 1, 0, 0, 0, 0, time.UTC).UnixMicro()

// copyBinary sends encoded rows to a table, whose name is followed by its columns.
func copyBinary(ctx context.Context, tx pgx.Tx, table string, rows ...[]byte) error {
	data := net.Buffers(slices.Concat([][]byte{[]byte(copyHeader)}, rows, [][]byte{[]byte(copyTrailer)}))
	_, err := tx.Conn().PgConn().CopyFrom(ctx, &data, `COPY `+table+` FROM STDIN (FORMAT binary)`)
	return err
}

func appendFieldCount(row []byte, fields uint16) []byte {
	return binary.BigEndian.AppendUint16(row, fields)
}

func appendBool(row []byte, value bool) []byte {
	row = binary.BigEndian.AppendUint32(row, 1)
	if value {
		return append(row, 1)
	}
	return append(row, 0)
}

func appendInt32(row []byte, value int32) []byte {
	row = binary.BigEndian.AppendUint32(row, 4)
	return binary.BigEndian.AppendUint32(row, uint32(value))
}

func appendInt64(row []byte, value int64) []byte {
	row = binary.BigEndian.AppendUint32(row, 8)
	return binary.BigEndian.AppendUint64(row, uint64(value))
}

func appendText(row []byte, value string) []byte {
	row = binary.BigEndian.AppendUint32(row, uint32(len(value)))
	return append(row, value...)
}

func appendTime(row []byte, value time.Time) []byte {
	return appendInt64(row, value.UnixMicro()-postgresEpochMicros)
}

// appendArray appends a field that is an array of one dimension. itemOID is the type
// of the field that appendItem appends.
func appendArray[T any](row []byte, itemOID uint32, items []T, appendItem func([]byte, T) []byte) []byte {
	const lengthBytes, dimensions, hasNulls, firstIndex = 4, 1, 0, 1
	start := len(row)
	row = append(row, make([]byte, lengthBytes)...)
	for _, word := range []uint32{dimensions, hasNulls, itemOID, uint32(len(items)), firstIndex} {
		row = binary.BigEndian.AppendUint32(row, word)
	}
	for _, item := range items {
		row = appendItem(row, item)
	}
	binary.BigEndian.PutUint32(row[start:], uint32(len(row)-start-lengthBytes))
	return row
}
