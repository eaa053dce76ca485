package logline

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"sync"
)

var (
	variable    = regexp.MustCompile(`\$(?:\{(\w+)\}|(\w+))`)
	quotedPiece = regexp.MustCompile(`'([^']*)'|"((?:[^"\\]|\\.)*)"`)
	percentCode = regexp.MustCompile(`%[<>]?(?:\{([^}]*)\})?([a-zA-Z%])`)
	backslashes = strings.NewReplacer(`\t`, "\t", `\"`, `"`, `\\`, `\`)
)

// percentCodes respells the codes of Apache and varnishncsa as nginx's variables.
var percentCodes = map[string]string{
	"%t": "[${time_local}]", "%r": "${request}", "%m": "${request_method}", "%U": "${request_uri}", "%s": "${status}",
	"%b": "${body_bytes_sent}", "%B": "${body_bytes_sent}", "%O": "${bytes_sent}", "%q": "", "%%": "%",
	"%h": "${remote_addr}", "%a": "${remote_addr}", "%v": "${host}", "%V": "${host}",
	"%{Varnish:hitmiss}x": "${cache_status}", "%{Varnish:handling}x": "${cache_status}",
}

// template is a format string: variables, with fixed text between them.
type template struct {
	start string
	steps []step
	dialect
	// padded means that a space in the format stands for any number of them.
	padded bool
}

// step is a variable and the text that ends it. Only the last may have no end.
type step struct {
	field    field
	end      string
	mismatch error // for a line in which end is missing
	spaces   int   // how many spaces the value itself holds
	isList   bool  // it may be several values with commas between, as nginx logs for upstreams
}

// builtIn returns the compiled rows of formats.
var builtIn = sync.OnceValue(func() (templates []*template) {
	for _, f := range formats {
		templates = append(templates, mustCompile(f.layout))
	}
	return templates
})

// mustCompile is for the formats that are built in.
func mustCompile(format string) *template {
	t, err := compile(format, names{})
	if err != nil {
		panic(err)
	}
	t.padded = true
	return t
}

// compile reads a format string of nginx, Apache or varnishncsa.
func compile(format string, given names) (*template, error) {
	format = asNginxFormat(format)
	found := variable.FindAllStringSubmatch(format, -1)
	if len(found) == 0 {
		return nil, errors.New("write " + listOfFormats() + ", or a format string in single quotes, " +
			"such as '$time_iso8601 $request_uri $status $body_bytes_sent'")
	}
	texts := variable.Split(format, -1)
	t := &template{start: texts[0]}
	var titles []string
	for i, match := range found {
		// Variables with nothing between them, as in $uri$is_args$args, are read as
		// one. That one stands for the path if the path is among them.
		name := match[1] + match[2]
		if i == 0 || texts[i] != "" {
			titles = append(titles, name)
			t.steps = append(t.steps, newStep(name))
		} else if isPath(name) || isPath(titles[len(titles)-1]) {
			titles[len(titles)-1] = "request_uri"
		}
		last := &t.steps[len(t.steps)-1]
		last.end = texts[i+1]
		last.mismatch = mismatchError(fmt.Sprintf("%q does not follow $%s", last.end, titles[len(titles)-1]))
	}
	// With no line to go by, only a variable's name can suggest that it is the status.
	resolved, err := given.resolve(titles, make([]string, len(titles)))
	if err != nil {
		return nil, err
	}
	c := resolved.columnsOf(titles)
	for i, f := range c.fields {
		t.steps[i].field = f
	}
	t.dialect = c.dialect
	return t, nil
}

func isPath(name string) bool { return name == "uri" || name == "request_uri" }

func newStep(name string) step {
	s := step{isList: strings.HasPrefix(name, "upstream_") || name == "http_x_forwarded_for"}
	switch name {
	case "time_local":
		s.spaces = 1 // before the zone
	case "request":
		s.spaces = 2 // around the target
	}
	return s
}

// asNginxFormat also takes a whole log_format or LogFormat directive, pasted from
// a server's configuration.
func asNginxFormat(format string) string {
	format = strings.TrimSpace(format)
	if strings.HasPrefix(format, "log_format") || strings.HasPrefix(format, "LogFormat") || strings.HasPrefix(format, "'") {
		var joined strings.Builder
		for _, piece := range quotedPiece.FindAllStringSubmatch(format, -1) {
			joined.WriteString(piece[1] + piece[2])
		}
		format = joined.String()
	}
	format = backslashes.Replace(format)
	if variable.MatchString(format) {
		return format
	}
	return percentCode.ReplaceAllStringFunc(format, asNginxVariable)
}

func asNginxVariable(code string) string {
	match := percentCode.FindStringSubmatch(code)
	argument, letter := match[1], match[2]
	header := strings.ToLower(strings.ReplaceAll(argument, "-", "_"))
	known, isKnown := percentCodes[strings.NewReplacer("%>", "%", "%<", "%").Replace(code)]
	switch {
	case isKnown:
		return known
	case letter == "t" && strings.Contains(argument, " "):
		return "${time_local}" // which also holds a space
	case letter == "t":
		return "${time}"
	case letter == "i":
		return "${http_" + header + "}"
	case letter == "o":
		return "${sent_http_" + header + "}"
	}
	return "${" + letter + "}"
}

// split passes over anything after the last variable, where operators add their own.
func (t *template) split(line string, r *record) error {
	_, err := t.cut(line, r)
	return err
}

// cut reads the template's fields from the start of line, and returns what follows them.
func (t *template) cut(line string, r *record) (rest string, err error) {
	rest, ok := strings.CutPrefix(line, t.start)
	if !ok {
		return "", mismatchError(fmt.Sprintf("the line does not start with %q", t.start))
	}
	for i := range t.steps {
		s := &t.steps[i]
		for t.padded && strings.HasPrefix(rest, " ") {
			rest = rest[1:]
		}
		n := s.length(rest)
		if n < 0 {
			return "", s.mismatch
		}
		r.text[s.field] = rest[:n]
		rest = rest[n+len(s.end):]
	}
	r.dialect = t.dialect
	return rest, nil
}

// length returns how much of rest is the step's value, or -1 if its end is missing.
func (s *step) length(rest string) int {
	if s.end == "" {
		if i := strings.IndexByte(rest, ' '); i >= 0 && (s.field == fieldBytes || s.field == fieldStatus) {
			return i
		}
		return len(rest)
	}
	spaces := s.spaces
	for from := 0; ; {
		i := strings.IndexByte(rest[from:], s.end[0])
		if i < 0 {
			return -1
		}
		i += from
		switch {
		case !strings.HasPrefix(rest[i:], s.end):
			// Only the first character of the end is here.
		case s.end[0] == '"' && isEscaped(rest[:i]):
			// The quote is part of the value.
		case s.end == " " && spaces > 0:
			spaces--
		case s.isList && s.end[0] == ' ' && continuesList(rest, i):
			// Another item follows.
		default:
			return i
		}
		from = i + 1
	}
}

// isEscaped reports whether before ends in an odd number of backslashes.
func isEscaped(before string) bool {
	return (len(before)-len(strings.TrimRight(before, `\`)))%2 == 1
}

// continuesList reports whether the space at i is part of ", " or " : ".
func continuesList(rest string, i int) bool {
	return strings.HasSuffix(rest[:i], ",") || strings.HasSuffix(rest[:i], " :") || strings.HasPrefix(rest[i:], " : ")
}
