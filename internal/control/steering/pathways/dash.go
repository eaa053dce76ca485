package pathways

import (
	"bytes"
	"encoding/xml"
	"fmt"
	"html"
	"io"
	"strings"
)

// child is an element directly inside the MPD element.
type child struct {
	name       string
	start, end int64 // offsets in the document
	text       string
	attributes []xml.Attr
}

// outline is the top of an MPD.
type outline struct {
	prefix   string // of the namespace, with its colon
	children []child
	end      int64 // where the closing tag starts
}

func readOutline(mpd []byte) (o outline, err error) {
	decoder := xml.NewDecoder(bytes.NewReader(mpd))
	// Only offsets and ASCII names are needed, so the bytes may stay as they are.
	decoder.CharsetReader = func(_ string, input io.Reader) (io.Reader, error) { return input, nil }
	depth := 0
	for {
		before := decoder.InputOffset()
		token, err := decoder.RawToken()
		if err != nil {
			return o, fmt.Errorf("%w: %w", ErrNotSteerable, err)
		}
		switch token := token.(type) {
		case xml.StartElement:
			depth++
			if depth == 1 && token.Name.Space != "" {
				o.prefix = token.Name.Space + ":"
			} else if depth == 2 {
				o.children = append(o.children, child{name: token.Name.Local, start: before, attributes: token.Attr})
			}
		case xml.CharData:
			if depth == 2 {
				o.children[len(o.children)-1].text += string(token)
			}
		case xml.EndElement:
			depth--
			if depth == 1 {
				o.children[len(o.children)-1].end = decoder.InputOffset()
			} else if depth < 1 {
				o.end = before
				return o, nil
			}
		}
	}
}

// DASH returns an MPD with a BaseURL for each pathway, in place of its own relative one.
func (s Steering) DASH(mpd []byte) ([]byte, error) {
	o, err := readOutline(mpd)
	if err != nil {
		return nil, err
	}
	var base child
	var firstAfterBase *child // the schema puts BaseURL after ProgramInformation and before all else
	for i, c := range o.children {
		text := strings.TrimSpace(c.text)
		if c.name == "ContentSteering" || (c.name == "BaseURL" && namesItsServer.MatchString(text)) {
			return nil, ErrNotSteerable
		}
		if c.name == "BaseURL" && base.name == "" {
			base = c
		}
		if c.name != "ProgramInformation" && firstAfterBase == nil {
			firstAfterBase = &o.children[i]
		}
	}
	if firstAfterBase == nil {
		return nil, ErrNotSteerable
	}

	var out bytes.Buffer
	copied := firstAfterBase.start
	out.Write(mpd[:copied])
	for _, p := range s.Pathways {
		fmt.Fprintf(&out, "<%sBaseURL serviceLocation=\"%s\"", o.prefix, p.ID)
		for _, a := range base.attributes {
			if a.Name.Space == "" && a.Name.Local != "serviceLocation" {
				fmt.Fprintf(&out, " %s=\"%s\"", a.Name.Local, html.EscapeString(a.Value))
			}
		}
		fmt.Fprintf(&out, ">%s</%sBaseURL>\n", html.EscapeString(s.resolve(p, strings.TrimSpace(base.text))), o.prefix)
	}
	for _, c := range o.children {
		if c.name == "BaseURL" {
			out.Write(mpd[copied:c.start])
			copied = c.end
		}
	}
	out.Write(mpd[copied:o.end])
	fmt.Fprintf(&out, "<%sContentSteering defaultServiceLocation=\"%s\">%s</%[1]sContentSteering>\n",
		o.prefix, s.Pathways[0].ID, html.EscapeString(s.ServerURL))
	out.Write(mpd[o.end:])
	return out.Bytes(), nil
}
