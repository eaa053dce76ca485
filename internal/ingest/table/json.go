package table

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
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

// cells returns an object's values in the order of the header. It reuses cells.
func (o *objects) cells(cells []string, object string) ([]string, error) {
	if err := checkNesting(object); err != nil {
		return nil, err
	}
	if !gjson.Valid(object) {
		return nil, explainInvalid(object)
	}
	cells = padded(cells[:0], o.header.width())
	var err error
	gjson.Parse(object).ForEach(func(key, v gjson.Result) bool {
		var place int
		place, err = o.place(key.Str)
		if err != nil {
			return false
		}
		cells = padded(cells, o.header.width())
		if cells[place] != "" {
			err = fmt.Errorf("key %s is there twice", value.Quote(key.Str))
		}
		cells[place] = cellOf(v)
		return err == nil
	})
	return cells, err
}

func explainInvalid(text string) error {
	// In Shift JIS and GBK, the second byte of a letter may look like a backslash.
	if !utf8.ValidString(text) {
		return errors.New("this is not valid JSON, nor UTF-8: name its code page with --encoding")
	}
	return fmt.Errorf("this is not valid JSON: %w", json.Unmarshal([]byte(text), new(any)))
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
		place = o.header.width() - 1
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

// checkNesting comes before gjson sees an object, because gjson recurses without limit.
func checkNesting(object string) error {
	if strings.Count(object, "{")+strings.Count(object, "[") <= maxNesting {
		return nil
	}
	depth := 0
	for _, c := range jsonString.ReplaceAllString(object, "") {
		switch c {
		case '{', '[':
			depth++
		case '}', ']':
			depth--
		}
		if depth > maxNesting {
			return fmt.Errorf("the JSON is nested deeper than the limit of %d", maxNesting)
		}
	}
	return nil
}

var jsonString = regexp.MustCompile(`"([^"\\]|\\.)*"`)

// jsonFile is a run of objects: one on each line, indented, or in an array.
type jsonFile struct {
	*objects
	scanner *lines.Scanner
}

func (j *jsonFile) next(cells []string) (row, error) {
	if !j.scanner.Scan() {
		return row{}, cmp.Or(j.scanner.Err(), io.EOF)
	}
	cells, err := j.cells(cells, string(j.scanner.Bytes()))
	return row{line: j.scanner.Number(), cells: cells}, atLine(j.scanner.Number(), err)
}
