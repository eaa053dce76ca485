package logline

import (
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/tidwall/gjson"
)

const (
	// maxBrackets bounds how deep a line of JSON can nest, and so the parser's stack.
	maxBrackets = 1000
	// maxShapes bounds the sets of keys whose columns are remembered.
	maxShapes = 256
	// minPairs is the fewest fields that a log can have: a time, a path and a size.
	minPairs = 3
)

// keyed is a format in which every line names its own fields: JSON, logfmt or LTSV.
type keyed struct {
	// readPairs appends a line's fields to keys and values.
	readPairs    func(k *keyed, line string) error
	keys, values []string

	names    names
	resolved bool // names holds all the fields that a log needs

	// Some servers leave out the keys that have no value, so lines differ in shape.
	shapes   map[string]*columns
	lastKeys []string
	last     *columns
}

func (k *keyed) split(line string, r *record) error {
	k.keys = k.keys[:0]
	k.values = k.values[:0]
	if err := k.readPairs(k, line); err != nil {
		return err
	}
	if k.last == nil || !slices.Equal(k.keys, k.lastKeys) {
		c, err := k.columns()
		if err != nil {
			return err
		}
		k.last = c
		k.lastKeys = append(k.lastKeys[:0], k.keys...)
	}
	return k.last.fill(r, k.values)
}

func (k *keyed) add(key, value string) {
	k.keys = append(k.keys, key)
	k.values = append(k.values, value)
}

// columns says which field each key of the current line holds. A field keeps the
// name under which it was first found.
func (k *keyed) columns() (*columns, error) {
	shape := strings.Join(k.keys, "\x00")
	if c := k.shapes[shape]; c != nil {
		return c, nil
	}
	if k.resolved {
		k.names = k.names.choose(k.keys)
	} else {
		found, err := k.names.resolve(k.keys, k.values)
		if err != nil {
			return nil, err
		}
		k.names = found
		k.resolved = true
	}
	c := k.names.columnsOf(k.keys)
	if k.shapes == nil || len(k.shapes) == maxShapes {
		k.shapes = map[string]*columns{}
	}
	k.shapes[shape] = c
	return c, nil
}

// readJSON reads the object that a line ends in.
func (k *keyed) readJSON(line string) error {
	start := strings.IndexByte(line, '{')
	if start < 0 {
		return mismatchError("this is not a JSON object")
	}
	object := strings.TrimSuffix(line[start:], ",")
	if err := checkJSON(object); err != nil {
		return err
	}
	k.flatten("", gjson.Parse(object))
	return nil
}

func checkJSON(text string) error {
	if strings.Count(text, "{")+strings.Count(text, "[") > maxBrackets {
		return fmt.Errorf("the line has more objects and arrays than the limit of %d", maxBrackets)
	}
	if !gjson.Valid(text) {
		return mismatchError("this is not valid JSON")
	}
	return nil
}

// flatten adds an object's values. A nested value is named by its keys, with dots
// between them. A list stands for its first item, as with the headers in Caddy's log,
// and --log-field may name it with or without ".0".
func (k *keyed) flatten(prefix string, object gjson.Result) {
	object.ForEach(func(key, v gjson.Result) bool {
		name := prefix + key.Str
		if v.IsArray() {
			v = v.Get("0")
			if slices.ContainsFunc(k.names[:], func(given string) bool { return strings.HasPrefix(given, name+".0") }) {
				name += ".0"
			}
		}
		switch {
		case v.IsObject():
			k.flatten(name+".", v)
		case v.Type == gjson.String || v.Type == gjson.Null:
			k.add(name, v.Str)
		default:
			k.add(name, v.Raw)
		}
		return true
	})
}

// readLTSV reads labelled tab-separated values, such as "status:200<TAB>size:1500".
func (k *keyed) readLTSV(line string) error {
	for pair := range strings.SplitSeq(line, "\t") {
		key, value, found := strings.Cut(pair, ":")
		if found && !strings.Contains(key, " ") {
			k.add(key, value)
		}
	}
	if len(k.keys) < minPairs {
		return mismatchError("the line is not label:value pairs between tabs")
	}
	return nil
}

var (
	logfmtPair = regexp.MustCompile(`(?:^| )([\w.@()-]+)=(?:"((?:[^"\\]|\\.)*)",?|(\S*))`)
	// leadingUnixTime is how Traffic Control starts a line of pairs.
	leadingUnixTime = regexp.MustCompile(`^\d{10}(\.\d+)?\b`)
)

// readLogfmt reads pairs such as status=200 agent="Player 1".
func (k *keyed) readLogfmt(line string) error {
	if at := leadingUnixTime.FindString(line); at != "" {
		k.add("msec", at)
	}
	for _, match := range logfmtPair.FindAllStringSubmatch(line, -1) {
		quoted, bare := match[2], match[3]
		k.add(match[1], quoted+bare)
	}
	if len(k.keys) < minPairs {
		return mismatchError("the line is not key=value pairs")
	}
	return nil
}
