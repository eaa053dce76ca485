package table

import (
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"

	"cacheadvisor/internal/ingest/lines"
)

// xmlPart is an XML file in the archive. It holds nothing that needs closing.
type xmlPart struct {
	decoder *xml.Decoder
	input   io.LimitedReader
	// hadFormula says whether the element that textUntil last read had a formula.
	hadFormula bool
}

func (b *workbook) openPart(name string) (*xmlPart, error) {
	content, err := b.archive.Open(name)
	if err != nil {
		return nil, fmt.Errorf("the workbook is damaged: %w", err)
	}
	p := &xmlPart{input: io.LimitedReader{R: content}}
	p.decoder = xml.NewDecoder(&p.input)
	return p, nil
}

var (
	errValueTooLong     = errors.New("the workbook holds a value longer than the limit of 1 MiB")
	errWorkbookCutShort = errors.New("the workbook is cut short")
)

// next uses RawToken, which keeps no stack of the elements that are open.
func (p *xmlPart) next() (xml.Token, error) {
	p.input.N = maxTokenBytes
	token, err := p.decoder.RawToken()
	switch {
	case p.input.N == 0:
		return nil, errValueTooLong
	case ignoreEOF(err) != nil:
		return nil, fmt.Errorf("the workbook is damaged or cut short: %w", err)
	}
	return token, err
}

// textUntil gathers a cell's or a shared string's text, up to the end of its element.
// It leaves out formulas, and the phonetic guides of Japanese text.
func (p *xmlPart) textUntil(element string) (string, error) {
	var text []byte
	inValue := false
	inGuide := false
	p.hadFormula = false
	for len(text) <= lines.MaxBytes {
		token, err := p.next()
		if errors.Is(err, io.EOF) {
			return "", errWorkbookCutShort
		}
		if err != nil {
			return "", err
		}
		switch token := token.(type) {
		case xml.StartElement:
			inValue = token.Name.Local == "t" || token.Name.Local == "v"
			inGuide = inGuide || token.Name.Local == "rPh"
			p.hadFormula = p.hadFormula || token.Name.Local == "f"
		case xml.CharData:
			if inValue && !inGuide {
				text = append(text, token...)
			}
		case xml.EndElement:
			if token.Name.Local == element {
				return unescapeCharacters(string(text)), nil
			}
			inValue = false
			inGuide = inGuide && token.Name.Local != "rPh"
		}
	}
	return "", errValueTooLong
}

func attribute(e xml.StartElement, name string) string {
	for _, a := range e.Attr {
		if a.Name.Local == name {
			return a.Value
		}
	}
	return ""
}

var escapedCharacter = regexp.MustCompile(`_x[0-9A-Fa-f]{4}_`)

// unescapeCharacters undoes the _x000D_ with which Excel writes what XML cannot hold.
func unescapeCharacters(text string) string {
	if !strings.Contains(text, "_x") {
		return text
	}
	return escapedCharacter.ReplaceAllStringFunc(text, func(escape string) string {
		code, _ := strconv.ParseUint(escape[2:6], 16, 16)
		return string(rune(code))
	})
}
