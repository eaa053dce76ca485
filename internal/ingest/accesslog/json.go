package accesslog

import (
	"bytes"
	"errors"
	"strings"

	"github.com/tidwall/gjson"
)

// maxBrackets bounds how deep a line can nest, and so the parser's stack.
const maxBrackets = 1000

// jsonFormat is a JSON object a line, perhaps after a syslog header. A field's
// name is a key, or keys with dots between them.
type jsonFormat struct {
	given    naming
	paths    naming // in gjson's syntax
	resolved bool
	text     []byte
}

func (j *jsonFormat) split(line []byte, f *fields) error {
	start := bytes.IndexByte(line, '{')
	if start < 0 {
		return mismatchError("this is not a JSON object")
	}
	object := string(bytes.TrimSuffix(line[start:], []byte(",")))
	if strings.Count(object, "{")+strings.Count(object, "[") > maxBrackets {
		return errors.New("the line has more objects and arrays than the limit of 1000")
	}
	if !gjson.Valid(object) {
		return mismatchError("this is not valid JSON")
	}
	// Some servers leave out the key of a header that was not sent, so the
	// first line may not have shown where the User-Agent is.
	if !j.resolved || j.paths[fieldAgent] == "" && strings.Contains(object, ownAgent) {
		if err := j.resolve(object); err != nil {
			return err
		}
	}
	j.text = j.text[:0]
	for which, path := range j.paths {
		if path == "" {
			continue
		}
		if v := gjson.Get(object, path); v.Type != gjson.Null {
			from := len(j.text)
			j.text = append(j.text, textOf(v)...)
			f[which] = j.text[from:]
		} else if which := field(which); which == fieldBytes || which == fieldStatus {
			return errors.New("the line has no " + strings.ReplaceAll(path, `\`, ""))
		}
	}
	return nil
}

func (j *jsonFormat) resolve(object string) error {
	names, err := j.given.resolve(func(name string) bool { return jsonPath(object, name) != "" })
	for which, name := range names {
		j.paths[which] = jsonPath(object, name)
	}
	j.resolved = err == nil
	return err
}

// jsonPath returns the gjson path of the plain value that name stands for, or "".
// Escaping keeps gjson from taking a name such as @timestamp for a command.
func jsonPath(object, name string) string {
	if name == "" {
		return ""
	}
	flat := gjson.Escape(name)
	for _, path := range []string{flat, strings.ReplaceAll(flat, `\.`, ".")} {
		if v := gjson.Get(object, path); v.Exists() && v.Type != gjson.JSON {
			return path
		}
	}
	return ""
}

func textOf(v gjson.Result) string {
	if v.Type == gjson.Number {
		return strings.TrimSuffix(v.Raw, ".0")
	}
	return v.Str
}
