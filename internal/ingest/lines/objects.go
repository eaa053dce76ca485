package lines

import (
	"bufio"
	"bytes"
	"io"
	"regexp"
)

// listOfObjects matches the start of a JSON array of objects, of objects that are
// indented, or of the {"records": [...]} in which Azure exports them. Comments
// and a Markdown fence may come first.
var listOfObjects = regexp.MustCompile(`^\x{FEFF}?\s*(?:(?://|\x60{3}).*\s+)*(?:(\[|\{\s*"(?i:records)"\s*:\s*\[)\s*[{\]]|\{[ \t]*[\r\n])`)

// NewRecordScanner is NewScanner for a file of records. If the file is JSON whose
// objects are not one to a line, the Scanner yields and numbers the objects.
func NewRecordScanner(r io.Reader, o Options) (*Scanner, error) {
	s, err := NewScanner(r, o)
	if err != nil {
		return nil, err
	}
	const enough = 256
	start, _ := s.text.Peek(enough) // Scan meets any error again.
	if match := listOfObjects.FindSubmatchIndex(start); match != nil {
		_, _ = s.text.Discard(max(match[3], 0))
		s.scanner.Split(s.splitObjects)
	}
	return s, nil
}

// splitObjects passes over the commas and brackets between objects.
func (s *Scanner) splitObjects(data []byte, atEOF bool) (advance int, object []byte, err error) {
	start := bytes.IndexByte(data, '{')
	if start < 0 {
		return len(data), nil, nil
	}
	depth := 0
	inString := false
	for i := start; i < len(data); i++ {
		switch c := data[i]; {
		case c == '"':
			inString = !inString
		case inString && c == '\\':
			i++
		case inString:
		case c == '{':
			depth++
		case c == '}':
			depth--
		}
		if depth == 0 {
			s.ended = true
			return i + 1, data[start : i+1], nil
		}
	}
	s.ended = false
	if atEOF {
		return len(data), data[start:], bufio.ErrFinalToken // The caller finds that it is cut short.
	}
	return start, nil, nil
}
