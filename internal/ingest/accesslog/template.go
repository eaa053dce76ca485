package accesslog

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"strings"
)

var (
	variable    = regexp.MustCompile(`\$(?:\{(\w+)\}|(\w+))`)
	quotedPiece = regexp.MustCompile(`'([^']*)'|"((?:[^"\\]|\\.)*)"`)
	percentCode = regexp.MustCompile(`%[<>]?(?:\{([^}]*)\})?([a-zA-Z%])`)
	backslashes = strings.NewReplacer(`\t`, "\t", `\"`, `"`, `\\`, `\`)
)

// percentCodes respells the codes of Apache and varnishncsa as nginx's variables.
var percentCodes = map[string]string{
	"t": "[${time_local}]", "r": "${request}", "m": "${request_method}", "U": "${request_uri}", "s": "${status}",
	"b": "${body_bytes_sent}", "B": "${body_bytes_sent}", "O": "${bytes_sent}", "q": "", "%": "%",
}

// template is a format string: variables, with fixed text between them.
type template struct {
	start []byte
	steps []step
}

// step is a variable and the text that ends it, which only the last may lack.
type step struct {
	field    field
	end      []byte
	mismatch error
	// spaces is how many spaces the value holds itself; list, that it may be
	// several values with commas between, as nginx logs for upstreams.
	spaces int
	list   bool
}

func mustCompile(format string) *template {
	t, err := compile(format, naming{})
	if err != nil {
		panic(err)
	}
	return t
}

func compile(format string, n naming) (*template, error) {
	format = normalize(format)
	found := variable.FindAllStringSubmatch(format, -1)
	if len(found) == 0 {
		return nil, errors.New("write combined, varnishncsa, cloudfront, json, or a format string in single quotes, such as '$time_iso8601 $request_uri $status $body_bytes_sent'")
	}
	texts := variable.Split(format, -1)
	t := &template{start: []byte(texts[0])}
	var names []string
	for i, match := range found {
		// Variables with nothing between them, as in $uri$is_args$args, read as
		// one, which stands for the path if that is among them.
		if name := match[1] + match[2]; i == 0 || texts[i] != "" {
			names, t.steps = append(names, name), append(t.steps, newStep(name))
		} else if last := &names[len(names)-1]; isPath(name) || isPath(*last) {
			*last = "request_uri"
		}
		last := &t.steps[len(t.steps)-1]
		last.end = []byte(texts[i+1])
		last.mismatch = mismatchError(fmt.Sprintf("%q does not follow $%s", texts[i+1], names[len(names)-1]))
	}
	layout, err := n.fieldsOf(names)
	for i, f := range layout {
		t.steps[i].field = f
	}
	return t, err
}

func isPath(name string) bool { return name == "uri" || name == "request_uri" }

func newStep(name string) step {
	return step{
		spaces: map[string]int{"time_local": 1, "request": 2}[name],
		list:   strings.HasPrefix(name, "upstream_") || name == "http_x_forwarded_for",
	}
}

// normalize also takes a whole log_format or LogFormat directive, pasted from a
// server's configuration.
func normalize(format string) string {
	format = strings.TrimSpace(format)
	if strings.HasPrefix(format, "log_format") || strings.HasPrefix(format, "LogFormat") || strings.HasPrefix(format, "'") {
		var joined strings.Builder
		for _, piece := range quotedPiece.FindAllStringSubmatch(format, -1) {
			joined.WriteString(piece[1] + piece[2])
		}
		format = joined.String()
	}
	if format = backslashes.Replace(format); variable.MatchString(format) {
		return format
	}
	return percentCode.ReplaceAllStringFunc(format, func(code string) string {
		m := percentCode.FindStringSubmatch(code)
		header := strings.ToLower(strings.ReplaceAll(m[1], "-", "_"))
		switch known, ok := percentCodes[m[2]]; {
		case m[1] == "" && ok:
			return known
		case m[2] == "t" && strings.Contains(m[1], " "):
			return "${time_local}" // which also holds a space
		case m[2] == "t":
			return "${time}"
		case m[2] == "i":
			return "${http_" + header + "}"
		case m[2] == "o":
			return "${sent_http_" + header + "}"
		}
		return "${" + m[2] + "}"
	})
}

// split passes over anything after the last variable, where operators add their own.
func (t *template) split(line []byte, f *fields) error {
	line, ok := bytes.CutPrefix(line, t.start)
	if !ok {
		return mismatchError(fmt.Sprintf("the line does not start with %q", t.start))
	}
	for i := range t.steps {
		s := &t.steps[i]
		n := s.length(line)
		if n < 0 {
			return s.mismatch
		}
		f[s.field], line = line[:n], line[n+len(s.end):]
	}
	return nil
}

// length returns how much of rest is the step's value, or -1.
func (s *step) length(rest []byte) int {
	if len(s.end) == 0 {
		if i := bytes.IndexByte(rest, ' '); i >= 0 && (s.field == fieldBytes || s.field == fieldStatus) {
			return i
		}
		return len(rest)
	}
	for from, spaces := 0, s.spaces; ; {
		i := bytes.Index(rest[from:], s.end)
		if i < 0 {
			return -1
		}
		i += from
		switch {
		case s.end[0] == '"' && escaped(rest[:i]):
		case string(s.end) == " " && spaces > 0:
			spaces--
		case s.list && s.end[0] == ' ' && continuesList(rest, i):
		default:
			return i
		}
		from = i + 1
	}
}

// escaped reports whether before ends in an odd number of backslashes.
func escaped(before []byte) bool {
	return (len(before)-len(bytes.TrimRight(before, `\`)))%2 == 1
}

// continuesList reports whether the space at i is part of ", " or " : ".
func continuesList(rest []byte, i int) bool {
	return bytes.HasSuffix(rest[:i], []byte(",")) || bytes.HasSuffix(rest[:i], []byte(" :")) || bytes.HasPrefix(rest[i:], []byte(" : "))
}
