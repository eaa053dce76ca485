package clickhouse

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"cacheadvisor/internal/shared/catalog"
)

// source is a table whose columns have been found.
type source struct {
	url        string
	table      string            // SQL that names it through parameters
	parameters map[string]string // the names of the table and of the columns that it has
}

// open asks ClickHouse for the table's columns, and matches them to ours.
func open(ctx context.Context, c Config) (*source, error) {
	if err := c.Check(); err != nil {
		return nil, err
	}
	s := &source{url: c.URL, table: "{table:Identifier}", parameters: map[string]string{"table": c.Table}}
	if database, table, qualified := strings.Cut(c.Table, "."); qualified {
		s.table = "{database:Identifier}.{table:Identifier}"
		s.parameters = map[string]string{"database": database, "table": table}
	}
	var present []string
	describe := query{sql: "DESCRIBE TABLE " + s.table, parameters: s.parameters}
	err := eachRow(ctx, s.url, describe, func(column struct{ Name string }) error {
		present = append(present, column.Name)
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("look at the table %s: %w", c.Table, err)
	}
	for _, ours := range slices.Concat(requiredColumns, optionalColumns) {
		theirs, isMapped := c.Columns[ours]
		theirs = cmp.Or(theirs, ours)
		switch {
		case isMapped && c.Columns[ours] == "" && slices.Contains(optionalColumns, ours):
			// An empty name leaves out a column that has one of our names and another meaning.
		case slices.Contains(present, theirs):
			s.parameters[ours] = theirs
		case isMapped || slices.Contains(requiredColumns, ours):
			return nil, fmt.Errorf("the table %s has no column %q: give --clickhouse-columns %s=NAME, with one of %s",
				c.Table, theirs, ours, strings.Join(present, ", "))
		}
	}
	return s, nil
}

func (s *source) has(column string) bool { return s.parameters[column] != "" }

// text and number return SQL for a column, with a default where it is NULL or missing.
func (s *source) text(column string) string {
	if !s.has(column) {
		return "''"
	}
	return "ifNull(toString({" + column + ":Identifier}), '')"
}

func (s *source) number(column, otherwise string) string {
	if !s.has(column) {
		return "toInt64(" + otherwise + ")"
	}
	return "greatest(toInt64(ifNull({" + column + ":Identifier}, " + otherwise + ")), toInt64(0))"
}

// dayQuery returns a query whose SQL can select from `events`: the rows of some PoPs'
// local day. Their columns start with an underscore, so that they hide none of the table's.
func (s *source) dayQuery(day catalog.Day, pops []localPoP, sql string) query {
	days := sentTable{name: "pop_days", structure: "_pop String, _start Int64, _end Int64"}
	first := pops[0].startOf(day)
	last := pops[0].startOf(day + 1)
	for _, pop := range pops {
		start := pop.startOf(day)
		end := pop.startOf(day + 1)
		days.rows = append(days.rows, []any{pop.id, start, end})
		first = min(first, start)
		last = max(last, end)
	}
	// A row is one play, unless it says otherwise or is a request for a later part.
	plays := "1"
	if s.has("offset_bytes") {
		plays = "_offset = 0"
	}
	q := query{parameters: maps.Clone(s.parameters), tables: []sentTable{days}, sql: `
		WITH events AS (
			SELECT * FROM (
				SELECT toInt64(toUnixTimestamp({viewed_at:Identifier})) AS _at,
					` + s.text("pop_id") + ` AS _pop, ` + s.text("title_id") + ` AS _title, ` + s.text("episode_id") + ` AS _episode,
					least(` + s.number("bitrate_kbps", "0") + `, 2147483647) AS _kbps, ` + s.number("bytes", "0") + ` AS _bytes,
					` + s.number("offset_bytes", "0") + ` AS _offset, ` + s.number("views", plays) + ` AS _views
				FROM ` + s.table + `
				WHERE {viewed_at:Identifier} >= toDateTime({first:Int64}) AND {viewed_at:Identifier} < toDateTime({last:Int64})
			) AS logged INNER JOIN pop_days USING (_pop)
			WHERE _at >= _start AND _at < _end AND _title != '')
		` + sql}
	q.parameters["first"] = strconv.FormatInt(first, 10)
	q.parameters["last"] = strconv.FormatInt(last, 10)
	return q
}

// localPoP is a PoP with its time zone.
type localPoP struct {
	id   string
	zone *time.Location
}

// startOf returns the Unix time at which a local day starts.
func (p localPoP) startOf(day catalog.Day) int64 {
	year, month, date := day.Time().Date()
	start := time.Date(year, month, date, 0, 0, 0, 0, p.zone)
	// Where the clocks jump or fall back at midnight, time.Date may be an hour off either way.
	for catalog.DayOf(start) < day {
		start = start.Add(15 * time.Minute)
	}
	for catalog.DayOf(start.Add(-15*time.Minute)) == day {
		start = start.Add(-15 * time.Minute)
	}
	return start.Unix()
}

// maxIDBytes is the limit of view_event, and keeps a row within view_daily's index.
const maxIDBytes = 768

// eachTotal has ClickHouse add up some PoPs' local day, and calls each for every total.
func (s *source) eachTotal(ctx context.Context, day catalog.Day, pops []localPoP, each func(catalog.DailyViews) error) error {
	// json.Number, because whether large numbers are quoted depends on the server's version.
	type total struct {
		PoP     string      `json:"_pop"`
		Title   string      `json:"_title"`
		Episode string      `json:"_episode"`
		Kbps    json.Number `json:"_kbps"`
		Views   json.Number `json:"total_views"`
		Bytes   json.Number `json:"total_bytes"`
	}
	// The sums are capped as Postgres caps them.
	q := s.dayQuery(day, pops, `
		SELECT _pop, _title, _episode, _kbps,
			toInt64(least(sum(toInt128(_views)), 1000000000000000000)) AS total_views,
			toInt64(least(sum(toInt128(_bytes)), 1000000000000000000)) AS total_bytes
		FROM events GROUP BY _pop, _title, _episode, _kbps`)
	skipped := 0
	err := eachRow(ctx, s.url, q, func(t total) error {
		if max(len(t.Title), len(t.Episode)) > maxIDBytes || strings.ContainsRune(t.Title+t.Episode, 0) {
			skipped++
			return nil
		}
		kbps, kbpsErr := t.Kbps.Int64()
		views, viewsErr := t.Views.Int64()
		bytes, bytesErr := t.Bytes.Int64()
		if err := cmp.Or(kbpsErr, viewsErr, bytesErr); err != nil {
			return err
		}
		watched := catalog.Watched{PoPID: t.PoP, TitleID: t.Title, EpisodeID: t.Episode, BitrateKbps: int(kbps)}
		return each(catalog.DailyViews{Day: day, Watched: watched, Views: views, Bytes: bytes})
	})
	if skipped > 0 {
		slog.Warn("left out totals from ClickHouse whose ids are too long or hold NUL", "day", day, "totals", skipped)
	}
	if err != nil {
		return fmt.Errorf("read the totals of %s: %w", day, err)
	}
	return nil
}

// playBytes has the size of one whole play of each thing watched. Its keys have no PoP.
type playBytes map[catalog.Watched]float64

// note adds what a total names, with no size yet, if it may have any watch-through.
func (p playBytes) note(total catalog.DailyViews) {
	if total.Bytes > 0 {
		total.PoPID = ""
		p[total.Watched] = 0
	}
}

// watchThrough has ClickHouse do what catalog.WatchThrough.Add does, for every row of
// some PoPs' local day. ClickHouse does not know the catalogue, so the sizes are sent along.
func (s *source) watchThrough(ctx context.Context, day catalog.Day, pops []localPoP, sizes playBytes) ([]catalog.DailyWatchThrough, error) {
	sent := sentTable{name: "sizes", structure: "_title String, _episode String, _kbps Int64, _size Float64"}
	for w, size := range sizes {
		if size > 0 {
			sent.rows = append(sent.rows, []any{w.TitleID, w.EpisodeID, w.BitrateKbps, size})
		}
	}
	if len(sent.rows) == 0 {
		return nil, nil
	}
	// The bytes of a row that sums up several views do not say where any of them stopped.
	isOneRequest := "_views = 1"
	if s.has("offset_bytes") {
		isOneRequest = "_views <= 1"
	}
	q := s.dayQuery(day, pops, `
		SELECT _pop, sumForEach(arrayMap(
			part -> greatest(0., least((_offset + toFloat64(_bytes)) / _size * {parts:UInt8}, part + 1.) - greatest(_offset / _size * {parts:UInt8}, part + 0.)),
			range({parts:UInt8}))) AS parts
		FROM events INNER JOIN sizes USING (_title, _episode, _kbps)
		WHERE _bytes > 0 AND `+isOneRequest+` GROUP BY _pop`)
	q.parameters["parts"] = strconv.Itoa(catalog.WatchParts)
	q.tables = append(q.tables, sent)
	type sum struct {
		PoP   string               `json:"_pop"`
		Parts catalog.WatchThrough `json:"parts"`
	}
	var sums []catalog.DailyWatchThrough
	err := eachRow(ctx, s.url, q, func(row sum) error {
		sums = append(sums, catalog.DailyWatchThrough{PoPID: row.PoP, Day: day, Parts: row.Parts})
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("read the watch-through of %s: %w", day, err)
	}
	return sums, nil
}

// localPoPs leaves out a PoP whose time zone is unknown, as the roll-up does. Planning it fails with that cause.
func localPoPs(pops []catalog.PoP) (local []localPoP) {
	zones := map[string]*time.Location{}
	for _, pop := range pops {
		if zones[pop.Timezone] == nil {
			zones[pop.Timezone], _ = time.LoadLocation(pop.Timezone)
		}
		if zone := zones[pop.Timezone]; zone != nil {
			local = append(local, localPoP{id: pop.ID, zone: zone})
		}
	}
	return local
}
