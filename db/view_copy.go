package db

import (
	"context"
	"fmt"
	"math"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/sqlstore"
)

// addViewEvents adds rows that are each one view to the history. The next roll-up
// counts them, and works out their watch-through from their bytes.
func addViewEvents(ctx context.Context, tx pgx.Tx, events []catalog.Demand) error {
	encoded, err := encodeDemand(events, false)
	if err != nil {
		return err
	}
	return encoded.write(ctx, tx)
}

// addRequestSums adds rows that each sum up many requests to the history. Their bytes
// do not say where any viewer stopped, so the caller states their watch-through.
func addRequestSums(ctx context.Context, tx pgx.Tx, sums []catalog.Demand, watched []catalog.TimedWatchThrough) error {
	encoded, err := encodeDemand(sums, true)
	if err != nil {
		return err
	}
	encoded.watched = watched
	return encoded.write(ctx, tx)
}

// encodedDemand is some rows of demand in the binary format of COPY. Encoding is apart
// from writing so that an import can encode one batch while Postgres stores another.
type encodedDemand struct {
	events      map[catalog.Day][]byte // rows of view_event, by their day in UTC
	pending     []byte                 // rows of view_pending_batch, one for each PoP
	first, last int64                  // the span of the rows, in Unix seconds
	watched     []catalog.TimedWatchThrough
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

// write has the effect of an INSERT into view_event and of that table's trigger.
// It writes to the partitions and queues the rows itself, because a trigger on the
// parent table makes COPY insert one row at a time.
func (e *encodedDemand) write(ctx context.Context, tx pgx.Tx) error {
	if len(e.events) == 0 {
		return addWatchThrough(ctx, tx, e.watched)
	}
	if err := e.copyToPartitions(ctx, tx); err != nil {
		return fmt.Errorf("add view events: %w", err)
	}
	if err := copyBinary(ctx, tx, `view_pending_batch`+pendingColumns, e.pending); err != nil {
		return fmt.Errorf("queue view events: %w", err)
	}
	if err := announceLateViews(ctx, tx, e.first, e.last); err != nil {
		return err
	}
	return addWatchThrough(ctx, tx, e.watched)
}

func (e *encodedDemand) copyToPartitions(ctx context.Context, tx pgx.Tx) error {
	// Every writer takes this lock, which keeps the partitions as they are until the commit.
	if _, err := tx.Exec(ctx, `LOCK ONLY view_event IN ROW EXCLUSIVE MODE`); err != nil {
		return err
	}
	partitions, err := sqlstore.New(tx).Partitions(ctx, sqlstore.ViewEvents)
	if err != nil {
		return err
	}
	byPartition := map[string][][]byte{}
	for day, rows := range e.events {
		partition := partitions.For(day)
		byPartition[partition] = append(byPartition[partition], rows)
	}
	for partition, rows := range byPartition {
		if err := copyBinary(ctx, tx, partition+eventColumns, rows...); err != nil {
			return err
		}
	}
	return nil
}

// announceLateViews tells WatchLateViews which part of a span of Unix seconds is over a minute old.
func announceLateViews(ctx context.Context, tx pgx.Tx, first, last int64) error {
	_, err := tx.Exec(ctx, `
		SELECT pg_notify('late_views', $1::bigint || ' ' || least($2::bigint, late_before))
		FROM CAST(floor(extract(epoch FROM statement_timestamp() - interval '1 minute')) AS bigint) late_before
		WHERE $1::bigint <= late_before`, first, last)
	if err != nil {
		return fmt.Errorf("announce late view events: %w", err)
	}
	return nil
}
