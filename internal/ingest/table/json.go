package table

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"
	"unicode/utf8"

	"github.com/tidwall/gjson"

	"cacheadvisor/internal/ingest/lines"
	"cacheadvisor/internal/ingest/value"
)

const maxNesting = 32

// objects turns JSON objects into rows. A key that no earlier object had adds a column.
type objects struct {
	header *header
	places map[string]int // by the key as written
}

func newObjects(h *header) *objects { return &objects{header: h, places: map[string]int{}} }

func (o *objects) cells(cells []string, object string) ([]string, error) {
	if !gjson.Valid(object) {
		return nil, invalidJSON(object, json.Unmarshal([]byte(object), new(any)))
	}
	cells = append(cells[:0], make([]string, o.header.width)...)
	var err error
	gjson.Parse(object).ForEach(func(key, v gjson.Result) bool {
		var place int
		place, err = o.place(key.Str)
		if err != nil {
			return false
		}
		cells = append(cells, make([]string, o.header.width-len(cells))...)
		if cells[place] != "" {
			err = fmt.Errorf("key %s is there twice", value.Quote(key.Str))
		}
		cells[place] = cellOf(v)
		return err == nil
	})
	return cells, err
}

func invalidJSON(text string, cause error) error {
	// In Shift JIS and GBK, the second byte of a letter may look like a backslash.
	if !utf8.ValidString(text) {
		return errors.New("this is not valid JSON, nor UTF-8: name its code page with --encoding")
	}
	return fmt.Errorf("this is not valid JSON: %w", cause)
}

func (o *objects) place(key string) (int, error) {
	if place, ok := o.places[key]; ok {
		return place, nil
	}
	if len(o.places) >= maxColumns {
		return 0, fmt.Errorf("there are more keys than the limit of %d", maxColumns)
	}
	name, _ := o.header.name(key)
	place, ok := o.header.places[name]
	if !ok {
		if err := o.header.add(key); err != nil {
			return 0, err
		}
		place = o.header.width - 1
	}
	o.places[strings.Clone(key)] = place
	return place, nil
}

// cellOf keeps a number's own digits, and joins a list as a CSV file would.
func cellOf(v gjson.Result) string {
	switch {
	case v.Type == gjson.Null:
		return ""
	case v.Type == gjson.String:
		return trim(v.Str)
	case v.IsArray():
		var items []string
		for _, item := range v.Array() {
			items = append(items, cellOf(item))
		}
		return strings.Join(items, "|")
	}
	return v.Raw
}

// jsonFile is a run of objects: one a line, indented, or in an array.
type jsonFile struct {
	*objects
	lines   *lines.Scanner
	rest    string // of the current line
	inArray bool
}

func (j *jsonFile) next(cells []string) (row, error) {
	if err := j.seekObject(); err != nil {
		return row{}, err
	}
	number := j.lines.Number()
	object, err := j.readObject()
	if err == nil {
		cells, err = j.cells(cells, object)
	}
	return row{line: number, cells: cells}, atLine(number, err)
}

func (j *jsonFile) seekObject() error {
	for {
		switch j.rest = strings.TrimLeft(j.rest, " \t,\x1e"); {
		case strings.HasPrefix(j.rest, "{"):
			return nil
		case strings.HasPrefix(j.rest, "[") && !j.inArray, strings.HasPrefix(j.rest, "]") && j.inArray:
			j.rest, j.inArray = j.rest[1:], !j.inArray
		case !isRemark(j.rest):
			return atLine(j.lines.Number(), fmt.Errorf("%s is not a JSON object", value.Quote(j.rest)))
		case j.lines.Scan():
			j.rest = string(j.lines.Bytes())
		case j.lines.Err() != nil:
			return j.lines.Err()
		case j.inArray:
			return atLine(j.lines.Number(), errors.New("the JSON array is not closed: the file is cut short"))
		default:
			return io.EOF
		}
	}
}

func (j *jsonFile) readObject() (string, error) {
	var earlier strings.Builder
	for depth := 0; ; {
		end, err := closingBrace(j.rest, &depth)
		if err != nil {
			return "", err
		}
		if end > 0 {
			object := earlier.String() + j.rest[:end]
			j.rest = j.rest[end:]
			return object, nil
		}
		earlier.WriteString(j.rest + "\n")
		if earlier.Len() > lines.MaxBytes || !j.lines.Scan() {
			return "", errors.Join(errors.New("a JSON object is not closed within the limit of 1 MiB"), j.lines.Err())
		}
		j.rest = string(j.lines.Bytes())
	}
}

// closingBrace returns the end of the object that is open, or 0 if it goes on past s.
func closingBrace(s string, depth *int) (int, error) {
	inString := false
	for i := 0; i < len(s); i++ {
		switch c := s[i]; {
		case c == '"':
			inString = !inString
		case inString && c == '\\':
			i++
		case inString:
		case c == '{' || c == '[':
			if *depth++; *depth > maxNesting {
				return 0, fmt.Errorf("the JSON is nested deeper than the limit of %d", maxNesting)
			}
		case c == '}' || c == ']':
			if *depth--; *depth == 0 {
				return i + 1, nil
			}
		}
	}
	if inString {
		return 0, invalidJSON(s, errors.New("a string is not closed"))
	}
	return 0, nil
}

// isRemark reports whether a line holds nothing for a reader of JSON.
func isRemark(line string) bool {
	return trim(line) == "" || isFence(line) || strings.HasPrefix(line, "//")
}

// startsJSON tells JSON from a title in brackets, such as "[Draft] Views".
func startsJSON(line string) bool {
	inner, inArray := strings.CutPrefix(trim(line), "[")
	inner = trim(inner)
	return strings.HasPrefix(inner, "{") || inArray && (inner == "" || inner == "]")
}
