package lines

import (
	"bytes"
	"fmt"
	"regexp"
	"strings"

	"cacheadvisor/internal/ingest/value"
)

const (
	// remarks matches the comments and the Markdown fence that may come before JSON.
	remarks = `^[\s\x1e]*(?:(?://|\x60{3}).*\s+)*`
	// envelope matches the start of the {"records": [...]} in which services export a list.
	envelope = `(\{\s*"(?i:records|events|logs|data|results|items|rows)"\s*:\s*\[)\s*[{\]]`
	// peekBytes is how much of a file's start is enough for the patterns below.
	peekBytes = 4096
	// betweenObjects holds what is passed over between objects, apart from brackets.
	betweenObjects = " \t\r\n,\x00\x1a\x1e\u00a0" + byteOrderMark
)

var (
	// startOfJSON does not match a title in brackets, such as "[Draft] Views".
	startOfJSON     = regexp.MustCompile(remarks + `(?:\{|\[\s*(?:[{\]]|$))`)
	startOfEnvelope = regexp.MustCompile(remarks + envelope)
	// notOneALine matches an array, an indented object, or objects with nothing between them.
	notOneALine = regexp.MustCompile(remarks + `(?:\[|\{[ \t]*[\r\n]|\{[^\r\n]*\}\{")`)
)

// IsJSON reports whether the file starts as JSON objects do. Call it before Scan.
func (s *Scanner) IsJSON() bool { return startOfJSON.Match(s.peek()) }

// IsJSONLines reports whether the file starts as JSON with one object on each line.
// Call it before Scan.
func (s *Scanner) IsJSONLines() bool {
	return s.IsJSON() && !notOneALine.Match(s.peek()) && !startOfEnvelope.Match(s.peek())
}

func (s *Scanner) peek() []byte {
	start, _ := s.text.Peek(peekBytes) // Scan meets any error again.
	return start
}

// SplitObjects makes the Scanner yield JSON objects in place of lines. They may be
// indented, in an array, or one after another. Number is then the line on which an
// object starts. The objects are not validated. Call it before Scan.
func (s *Scanner) SplitObjects() {
	splitter := &objectSplitter{scanner: s, line: 1, hasEnvelopes: startOfEnvelope.Match(s.peek())}
	s.scanner.Split(splitter.split)
}

// objectSplitter is the state of a bufio.SplitFunc that finds JSON objects.
type objectSplitter struct {
	scanner      *Scanner
	line         int // the one on which the remaining data starts
	inArray      bool
	hasEnvelopes bool // each array of objects is in an envelope
}

func (o *objectSplitter) split(data []byte, atEOF bool) (advance int, object []byte, err error) {
	for object == nil && advance < len(data) {
		o.scanner.nextNumber = o.line
		length, isObject, err := o.nextPiece(data[advance:], atEOF)
		if err != nil {
			return 0, nil, fmt.Errorf("line %d: %w", o.line, err)
		}
		if length == 0 && atEOF {
			return 0, nil, fmt.Errorf("line %d: a JSON object is not closed: the file is cut short, or needs --encoding", o.line)
		}
		if length == 0 {
			break
		}
		piece := data[advance : advance+length]
		o.line += bytes.Count(piece, []byte("\n"))
		advance += length
		if isObject {
			object = piece
		}
	}
	if object == nil && atEOF && o.inArray {
		return 0, nil, fmt.Errorf("line %d: the JSON array is not closed: the file is cut short", o.line)
	}
	o.scanner.ended = true
	return advance, object, nil
}

// nextPiece returns the length of the object, the punctuation or the remark that data
// starts with. The length is 0 if more data is needed to find its end.
func (o *objectSplitter) nextPiece(data []byte, atEOF bool) (length int, isObject bool, err error) {
	if rest := bytes.TrimLeft(data, betweenObjects); len(rest) < len(data) {
		return len(data) - len(rest), false, nil
	}
	if o.hasEnvelopes && !o.inArray && data[0] == '{' {
		if match := startOfEnvelope.FindSubmatchIndex(data); match != nil {
			o.inArray = true
			return match[3], false, nil
		}
	}
	switch {
	case data[0] == '{':
		return lengthToClose(data, 0), true, nil
	case data[0] == ']' && o.inArray && o.hasEnvelopes:
		length = lengthToClose(data, 1) // This passes over the envelope's other keys.
		o.inArray = length == 0
		return length, false, nil
	case data[0] == '[' && !o.inArray, data[0] == ']' && o.inArray:
		o.inArray = !o.inArray
		return 1, false, nil
	}
	length = bytes.IndexAny(data, "\r\n")
	if length < 0 && !atEOF {
		return 0, false, nil
	}
	if length < 0 {
		length = len(data)
	}
	if line := string(data[:length]); !IsRemark(line) {
		return 0, false, fmt.Errorf("%s is not a JSON object", value.Quote(line))
	}
	return length, false, nil
}

// Fence starts the lines that come along when text is copied from Markdown.
const Fence = "```"

// IsRemark reports whether a line is a comment or a fence.
func IsRemark(line string) bool {
	return strings.HasPrefix(line, "//") || strings.HasPrefix(line, Fence)
}

// lengthToClose returns the length of data up to the brace that closes every open
// object, or 0 if that brace is not there. depth is how many are open before data.
func lengthToClose(data []byte, depth int) int {
	inString := false
	for i := 0; i < len(data); i++ {
		c := data[i]
		switch {
		case c == '"':
			inString = !inString
		case inString && c == '\\':
			i++
		case !inString && c == '{':
			depth++
		case !inString && c == '}':
			depth--
		}
		if depth == 0 {
			return i + 1
		}
	}
	return 0
}
