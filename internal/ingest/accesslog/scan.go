package accesslog

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"

	"cacheadvisor/internal/ingest/lines"
	"cacheadvisor/internal/ingest/logline"
	"cacheadvisor/internal/ingest/table"
)

const (
	// maxUnreadableStart is how many lines may be unreadable, from the start, before the rest is not tried.
	maxUnreadableStart = 1000
	// textBlockBytes is how much text of consecutive lines shares one allocation.
	textBlockBytes = 32 << 10

	linesPerBatch = 512
	batchesAhead  = 8
	// bytesPerBatch bounds the memory of a log whose lines are very long.
	bytesPerBatch = 1 << 20
)

// line is a readable line of a log.
type line struct {
	logline.Request
	number int
	text   string
}

// scanner hands a log's lines to a parser, and counts those that it cannot read.
type scanner struct {
	parser *logline.Parser
	stats  *Stats
	visit  func(*line) error
	line   line // the current one
}

// scan calls visit with every line that it can read. The line does not outlive the call.
func scan(r io.Reader, o Options, stats *Stats, visit func(*line) error) error {
	o.Lines.Zone = o.Reading.Zone
	o.Lines.DateOrder = o.Reading.DateOrder
	parser, err := logline.NewParser(o.Lines)
	if err != nil {
		return err
	}
	s := scanner{parser: parser, stats: stats, visit: visit}
	content := bufio.NewReader(r)
	if table.IsBinary(content) {
		err = s.scanTable(r, content, o.Reading)
	} else {
		err = s.scanText(content, o.Reading.Options)
	}
	if err != nil {
		return err
	}
	stats.lacksStatus = parser.LacksStatus()
	return stats.checkReadable()
}

func (s *scanner) scanText(r io.Reader, o lines.Options) (err error) {
	text, err := lines.NewScanner(r, o)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, text.Close()) }()
	// JSON Lines are read as lines, so that a damaged one does not spoil those that follow.
	if text.IsJSON() && !text.IsJSONLines() {
		text.SplitObjects()
	}
	var block strings.Builder
	for text.Scan() {
		s.line.number = text.Number()
		s.line.text = copyInto(&block, trimPadding(text.Bytes()))
		if err := s.take(s.parser.Parse(s.line.text)); err != nil {
			return err
		}
	}
	return text.Err()
}

// copyInto is string(text), with one allocation for many lines.
func copyInto(block *strings.Builder, text []byte) string {
	if block.Cap()-block.Len() < len(text) {
		block.Reset()
		block.Grow(max(len(text), textBlockBytes))
	}
	start := block.Len()
	block.Write(text)
	return block.String()[start:]
}

// trimPadding takes off spaces, the run of NULs that logrotate's copytruncate can
// leave, and the end-of-file mark of DOS.
func trimPadding(text []byte) []byte {
	if len(text) > 0 && text[0] > ' ' && text[len(text)-1] > ' ' {
		return text
	}
	return bytes.Trim(text, " \x00\x1a")
}

// scanTable reads a log that is a Parquet file or a workbook.
func (s *scanner) scanTable(original io.Reader, content *bufio.Reader, o table.Options) (err error) {
	rows, err := table.OpenBinary(original, content, o)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, rows.Close()) }()
	for rows.Next() {
		s.line.number = rows.Line()
		s.line.text = strings.Join(rows.Cells(), "\t")
		if err := s.take(s.parser.ParseRow(rows.Titles(), rows.Cells())); err != nil {
			return err
		}
	}
	return rows.Err()
}

// take acts on what the parser made of the current line.
func (s *scanner) take(req *logline.Request, cause error) error {
	l := &s.line
	if req != nil {
		s.stats.Lines++
		l.Request = *req
		return s.visit(l)
	}
	if cause == nil {
		return nil // The line is a header or a comment.
	}
	if _, isFatal := errors.AsType[*logline.LogError](cause); isFatal {
		return fmt.Errorf("line %d: %w", l.number, cause)
	}
	s.stats.Lines++
	if logline.IsDiagnostic(l.text) {
		s.stats.Unrelated++
		return nil
	}
	s.stats.Unreadable.add(l.number, l.text, cause)
	if s.stats.Lines == maxUnreadableStart && s.stats.Unreadable.Count == maxUnreadableStart {
		return s.stats.checkReadable()
	}
	return nil
}

// scanAhead is scan with the reading and parsing on a goroutine of their own, since
// they take about as long as what visit does with the lines. It passes the lines in batches,
// and adds the counts that scan keeps to stats at the end.
func (l *Log) scanAhead(ctx context.Context, o Options, stats *Stats, visit func(batch []line) error) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	full := make(chan []line, batchesAhead)
	empty := make(chan []line, batchesAhead)
	for range batchesAhead {
		empty <- nil
	}

	var scanned Stats
	var scanErr error
	go func() {
		defer close(full)
		batch := <-empty
		batchBytes := 0
		scanErr = l.scan(ctx, o, &scanned, func(next *line) error {
			batch = append(batch, *next)
			batchBytes += len(next.text)
			if len(batch) < linesPerBatch && batchBytes < bytesPerBatch {
				return nil
			}
			full <- batch
			batch = <-empty
			batchBytes = 0
			return ctx.Err()
		})
		full <- batch
	}()

	// After an error, the batches are still handed back, so that the goroutine can end.
	var visitErr error
	for batch := range full {
		if visitErr == nil {
			visitErr = visit(batch)
		}
		if visitErr != nil {
			stop()
		}
		empty <- batch[:0]
	}
	stats.Add(scanned)
	return cmp.Or(visitErr, scanErr, ctx.Err())
}
