package logline

import (
	"errors"
	"slices"
	"strings"

	"github.com/tidwall/gjson"
)

const (
	// maxBrackets bounds how deep a line can nest, and so the parser's stack.
	maxBrackets = 1000
	// maxShapes bounds the sets of keys whose columns are remembered.
	maxShapes = 256
)

// jsonFormat is a JSON object on each line. A nested value is named by its keys,
// with dots between them.
type jsonFormat struct {
	names    names
	resolved bool
	// Some servers leave out the keys that have no value, so lines differ in shape.
	shapes       map[string]*columns
	keys, values []string
	lastKeys     []string
	last         *columns
}

func (j *jsonFormat) split(line string, r *record) error {
	start := strings.IndexByte(line, '{')
	if start < 0 {
		return mismatchError("this is not a JSON object")
	}
	object := strings.TrimSuffix(line[start:], ",")
	if err := checkJSON(object); err != nil {
		return err
	}
	j.keys = j.keys[:0]
	j.values = j.values[:0]
	j.flatten("", gjson.Parse(object))
	if j.last == nil || !slices.Equal(j.keys, j.lastKeys) {
		c, err := j.columns()
		if err != nil {
			return err
		}
		j.last = c
		j.lastKeys = append(j.lastKeys[:0], j.keys...)
	}
	j.last.fill(r, j.values)
	return nil
}

func checkJSON(text string) error {
	if strings.Count(text, "{")+strings.Count(text, "[") > maxBrackets {
		return errors.New("the line has more objects and arrays than the limit of 1000")
	}
	if !gjson.Valid(text) {
		return mismatchError("this is not valid JSON")
	}
	return nil
}

// flatten lists an object's values. A list stands for its first item, as with the
// headers in Caddy's log, and --log-field may name it with or without ".0".
func (j *jsonFormat) flatten(prefix string, object gjson.Result) {
	object.ForEach(func(key, v gjson.Result) bool {
		name := prefix + key.Str
		if v.IsArray() {
			v = v.Get("0")
			if slices.ContainsFunc(j.names[:], func(given string) bool { return strings.HasPrefix(given, name+".0") }) {
				name += ".0"
			}
		}
		if v.IsObject() {
			j.flatten(name+".", v)
			return true
		}
		text := v.Raw
		if v.Type == gjson.String || v.Type == gjson.Null {
			text = v.Str
		}
		j.keys = append(j.keys, name)
		j.values = append(j.values, text)
		return true
	})
}

// columns lays the fields out over the keys of the current line. A field keeps
// the name under which it was first found.
func (j *jsonFormat) columns() (*columns, error) {
	shape := strings.Join(j.keys, "\x00")
	if c := j.shapes[shape]; c != nil {
		return c, nil
	}
	if j.resolved {
		j.names = j.names.choose(j.keys)
	} else {
		found, err := j.names.resolve(j.keys, j.values)
		if err != nil {
			return nil, err
		}
		j.names = found
		j.resolved = true
	}
	c := j.names.columnsOf(j.keys)
	if j.shapes == nil || len(j.shapes) == maxShapes {
		j.shapes = map[string]*columns{}
	}
	j.shapes[shape] = c
	return c, nil
}

// underKey unwraps a line that is the text under one key of a JSON object.
func underKey(key string) func(string) (string, bool) {
	return func(line string) (string, bool) {
		if !strings.HasPrefix(line, "{") || checkJSON(line) != nil {
			return "", false
		}
		inner := gjson.Get(line, key)
		if inner.IsObject() {
			return inner.Raw, true
		}
		return strings.TrimSpace(inner.Str), inner.Type == gjson.String
	}
}
