package logline

import (
	"net/netip"
	"strings"
)

var (
	commonTemplate   = mustCompile(`[$time_local] "$request" $status $body_bytes_sent`)
	combinedTemplate = mustCompile(`[$time_local] "$request" $status $body_bytes_sent "$http_referer" "$http_user_agent"`)
)

// combined is the combined format of nginx, Apache and varnishncsa, or the common
// format that it extends. Operators add fields before the time and after the user
// agent. Those that matter here are recognised by their values.
type combined struct {
	hasAgent bool     // an earlier line had a User-Agent, so a line without one is cut short
	extras   []string // reused from line to line
}

func (c *combined) split(line string, r *record) error {
	timeEnd := strings.Index(line, `] "`)
	if timeEnd < 0 && strings.Contains(line, `]  "`) {
		// A log_format of several strings easily gets a space too many here.
		return c.split(strings.Replace(line, `]  "`, `] "`, 1), r)
	}
	start := strings.LastIndexByte(line[:timeEnd+1], '[')
	if start < 0 {
		return mismatchError("the line has no time in brackets, followed by a request in quotes")
	}
	rest, err := combinedTemplate.cut(line[start:], r)
	if err == nil {
		c.hasAgent = true
	} else if !c.hasAgent {
		rest, err = commonTemplate.cut(line[start:], r)
	}
	if err != nil {
		return err
	}
	readFront(line[:start], r)
	if rest != "" {
		c.readExtras(rest, r)
	}
	return nil
}

// readFront takes the client from "192.0.2.1 - - ", and the host too from
// "cdn.example:443 192.0.2.1 - - ".
func readFront(front string, r *record) {
	first, rest, _ := strings.Cut(front, " ")
	r.text[fieldClient] = first
	if strings.HasPrefix(rest, "- ") || isAddress(first) {
		return
	}
	previous := first
	for word := range strings.FieldsSeq(rest) {
		if isAddress(word) {
			r.text[fieldClient] = word
			if strings.Contains(previous, ".") {
				r.text[fieldHost] = previous
			}
			return
		}
		previous = word
	}
}

// readExtras looks for a cache status, a range and a forwarded address. An address
// with no label counts only in the first place, where nginx's "main" format has
// it. Further on it is more often an upstream server's.
func (c *combined) readExtras(rest string, r *record) {
	c.extras = splitQuoted(c.extras[:0], strings.ReplaceAll(rest, `="`, `= "`), ' ')
	label := ""
	for i, text := range c.extras {
		if name, after, labelled := strings.Cut(text, "="); labelled && name != "bytes" {
			label = letters(name)
			text = after
		}
		if text == "" {
			continue // The value is in quotes, and comes next.
		}
		mayBeForwarded := i == 0 && label == "" || label == "xff" || strings.Contains(label, "forwarded")
		switch {
		case strings.HasPrefix(text, "bytes=") || strings.HasPrefix(text, "bytes "):
			if !strings.Contains(r.text[fieldRange], "/") { // Content-Range says more than Range.
				r.text[fieldRange] = text
			}
		case label == "host":
			r.text[fieldHost] = text
		case mayBeForwarded && isAddress(text):
			r.text[fieldForwarded] = text
		case r.text[fieldCache] == "" && !strings.ContainsAny(text, "./") && cacheWordIn(text) != CacheUnknown:
			r.text[fieldCache] = text
		}
		label = ""
	}
}

// isAddress reports whether text is an IP address, or a list that starts with one.
func isAddress(text string) bool {
	first, _, _ := strings.Cut(text, ",")
	_, err := netip.ParseAddr(first)
	return err == nil
}
