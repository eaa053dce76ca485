package db

import (
	"context"
	"encoding/binary"
	"fmt"
	"math"
	"net"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"cacheadvisor/internal/shared/catalog"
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

// encodedDemand is some rows of demand in the binary format of COPY.
type encodedDemand struct {
	events      map[catalog.Day][]byte // rows of view_event, by their day in UTC
	pending     []byte                 // rows of view_pending_batch, one for each PoP
	first, last int64                  // the span of the rows, in Unix seconds
}

const (
	eventColumns   = ` (pop_id, viewed_at, title_id, episode_id, bitrate_kbps, bytes, views)`
	pendingColumns = ` (pop_id, viewed_at, title_id, episode_id, bitrate_kbps, bytes, views, is_sum)`
	// usualRowBytes saves most buffers from growing.
	usualRowBytes = 80
)

// eventFields encodes the columns from viewed_at to views. In view_pending_batch, each is an array.
var eventFields = []struct {
	typeOID     uint32
	appendValue func([]byte, *catalog.Demand) []byte
}{
	{pgtype.TimestamptzOID, func(row []byte, d *catalog.Demand) []byte { return appendTime(row, d.At) }},
	{pgtype.TextOID, func(row []byte, d *catalog.Demand) []byte { return appendText(row, d.TitleID) }},
	{pgtype.TextOID, func(row []byte, d *catalog.Demand) []byte { return appendText(row, d.EpisodeID) }},
	{pgtype.Int4OID, func(row []byte, d *catalog.Demand) []byte { return appendInt32(row, int32(d.BitrateKbps)) }},
	{pgtype.Int8OID, func(row []byte, d *catalog.Demand) []byte { return appendInt64(row, d.Bytes) }},
	{pgtype.Int8OID, func(row []byte, d *catalog.Demand) []byte { return appendInt64(row, d.Views) }},
}

func encodeDemand(demand []catalog.Demand, isSum bool) (*encodedDemand, error) {
	e := &encodedDemand{events: map[catalog.Day][]byte{}, first: math.MaxInt64, last: math.MinInt64}
	for i := range demand {
		d := &demand[i]
		if d.BitrateKbps != int(int32(d.BitrateKbps)) {
			return nil, fmt.Errorf("add view events: the bitrate %d is over %d kbps", d.BitrateKbps, math.MaxInt32)
		}
		e.first = min(e.first, d.At.Unix())
		e.last = max(e.last, d.At.Unix())
	}
	dayOf := func(d *catalog.Demand) catalog.Day { return catalog.DayOf(d.At.UTC()) }
	for _, events := range groupDemand(demand, dayOf) {
		rows := make([]byte, 0, len(events)*usualRowBytes)
		for _, d := range events {
			rows = appendEvent(rows, d)
		}
		e.events[dayOf(events[0])] = rows
	}
	e.pending = make([]byte, 0, len(demand)*usualRowBytes)
	for _, events := range groupDemand(demand, func(d *catalog.Demand) string { return d.PoPID }) {
		e.pending = appendPendingBatch(e.pending, events, isSum)
	}
	return e, nil
}

// groupDemand puts the rows that have the same key in one group.
func groupDemand[K comparable](demand []catalog.Demand, keyOf func(*catalog.Demand) K) [][]*catalog.Demand {
	var groups [][]*catalog.Demand
	indexes := map[K]int{}
	for i := range demand {
		key := keyOf(&demand[i])
		index, found := indexes[key]
		if !found {
			index = len(groups)
			indexes[key] = index
			groups = append(groups, nil)
		}
		groups[index] = append(groups[index], &demand[i])
	}
	return groups
}

func appendEvent(rows []byte, d *catalog.Demand) []byte {
	rows = appendFieldCount(rows, uint16(1+len(eventFields)))
	rows = appendText(rows, d.PoPID)
	for _, field := range eventFields {
		rows = field.appendValue(rows, d)
	}
	return rows
}

// appendPendingBatch appends one row for some events of one PoP.
func appendPendingBatch(rows []byte, events []*catalog.Demand, isSum bool) []byte {
	rows = appendFieldCount(rows, uint16(1+len(eventFields)+1))
	rows = appendText(rows, events[0].PoPID)
	for _, field := range eventFields {
		rows = appendArray(rows, field.typeOID, events, field.appendValue)
	}
	return appendBool(rows, isSum)
}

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
