package db

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"math"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/sqlstore"
)

// addViewEvents adds rows that are each one view to the history. The next roll-up
// counts them, and works out their watch-through from their bytes.
func addViewEvents(ctx context.Context, tx pgx.Tx, events []catalog.Demand) error {
	return copyDemand(ctx, tx, events, false)
}

// addRequestSums adds rows that each sum up many requests to the history. Their bytes
// do not say where any viewer stopped, so the caller states their watch-through.
func addRequestSums(ctx context.Context, tx pgx.Tx, sums []catalog.Demand, watched []catalog.TimedWatchThrough) error {
	if err := copyDemand(ctx, tx, sums, true); err != nil {
		return err
	}
	return addWatchThrough(ctx, tx, watched)
}

// copyDemand does what an INSERT into view_event and its trigger would do. It
// writes to the partitions and to view_pending itself, because a trigger on the
// parent table makes COPY insert one row at a time.
func copyDemand(ctx context.Context, tx pgx.Tx, demand []catalog.Demand, isSum bool) error {
	if len(demand) == 0 {
		return nil
	}
	// Every writer takes this lock, which keeps the partitions as they are until the commit.
	if _, err := tx.Exec(ctx, `LOCK ONLY view_event IN ROW EXCLUSIVE MODE`); err != nil {
		return fmt.Errorf("add view events: %w", err)
	}
	partitions, err := sqlstore.New(tx).Partitions(ctx, sqlstore.ViewEvents)
	if err != nil {
		return fmt.Errorf("add view events: %w", err)
	}
	const usualRowBytes = 96
	pending := make([]byte, 0, len(demand)*usualRowBytes)
	byPartition := map[string][]byte{}
	for i := range demand {
		d := &demand[i]
		if d.BitrateKbps != int(int32(d.BitrateKbps)) {
			return fmt.Errorf("add view events: the bitrate %d is over %d kbps", d.BitrateKbps, math.MaxInt32)
		}
		partition := partitions.For(catalog.DayOf(d.At.UTC()))
		if len(byPartition) == 0 {
			byPartition[partition] = make([]byte, 0, cap(pending))
		}
		byPartition[partition] = appendDemand(appendFieldCount(byPartition[partition], 7), d)
		pending = appendBool(appendDemand(appendFieldCount(pending, 8), d), isSum)
	}
	for partition, rows := range byPartition {
		if err := copyBinary(ctx, tx, partition+` (`+demandColumns+`)`, rows); err != nil {
			return fmt.Errorf("add view events: %w", err)
		}
	}
	if err := copyBinary(ctx, tx, `view_pending (`+demandColumns+`, is_sum)`, pending); err != nil {
		return fmt.Errorf("queue view events: %w", err)
	}
	return announceLateViews(ctx, tx, demand)
}

// announceLateViews tells WatchLateViews the span of the rows that are over a minute old.
func announceLateViews(ctx context.Context, tx pgx.Tx, demand []catalog.Demand) error {
	first := int64(math.MaxInt64)
	last := int64(math.MinInt64)
	for i := range demand {
		first = min(first, demand[i].At.Unix())
		last = max(last, demand[i].At.Unix())
	}
	_, err := tx.Exec(ctx, `
		SELECT pg_notify('late_views', $1::bigint || ' ' || least($2::bigint, late_before))
		FROM CAST(floor(extract(epoch FROM statement_timestamp() - interval '1 minute')) AS bigint) late_before
		WHERE $1::bigint <= late_before`, first, last)
	if err != nil {
		return fmt.Errorf("announce late view events: %w", err)
	}
	return nil
}

// The rest of this file writes the binary format of COPY, in which each field is
// its length and then its value. pgx can write it too, but at several times the cost.

const demandColumns = "viewed_at, pop_id, title_id, episode_id, bitrate_kbps, bytes, views"

// postgresEpochMicros is the time from which Postgres counts a binary timestamp.
var postgresEpochMicros = time.Date(2000, time.January, 1, 0, 0, 0, 0, time.UTC).UnixMicro()

func appendDemand(row []byte, d *catalog.Demand) []byte {
	row = appendInt64(row, d.At.UnixMicro()-postgresEpochMicros)
	row = appendText(row, d.PoPID)
	row = appendText(row, d.TitleID)
	row = appendText(row, d.EpisodeID)
	row = appendInt32(row, int32(d.BitrateKbps))
	row = appendInt64(row, d.Bytes)
	return appendInt64(row, d.Views)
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
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(row, 4), uint32(value))
}

func appendInt64(row []byte, value int64) []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint32(row, 8), uint64(value))
}

func appendText(row []byte, value string) []byte {
	return append(binary.BigEndian.AppendUint32(row, uint32(len(value))), value...)
}

// copyBinary sends encoded rows to a table, whose name may be followed by its columns.
func copyBinary(ctx context.Context, tx pgx.Tx, table string, rows []byte) error {
	const header, trailer = "PGCOPY\n\xff\r\n\x00" + "\x00\x00\x00\x00" + "\x00\x00\x00\x00", "\xff\xff"
	data := io.MultiReader(strings.NewReader(header), bytes.NewReader(rows), strings.NewReader(trailer))
	_, err := tx.Conn().PgConn().CopyFrom(ctx, data, `COPY `+table+` FROM STDIN (FORMAT binary)`)
	return err
}
