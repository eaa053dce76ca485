package table

import (
	"archive/zip"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"path"
	"strings"

	"cacheadvisor/internal/ingest/lines"
)

// An .xlsx file is a zip archive of XML parts. It is read here with the standard
// library, a token at a time, so that every part that stays in memory has a bound.
const (
	zipMagic = "PK\x03\x04"

	maxSharedStrings = 4_000_000
	maxSharedBytes   = 128 << 20
	maxStyles        = 100_000
	maxSheets        = 1000
	// maxTokenBytes bounds one XML element or run of text, which the decoder holds whole.
	maxTokenBytes = 2 * lines.MaxBytes
)

// workbook holds what all the sheets of an .xlsx file share.
type workbook struct {
	archive *zip.Reader
	sheets  []sheetPart // the visible ones
	// The shared strings lie end to end in text, and textEnds has the end of each.
	text     []byte
	textEnds []uint32
	styles   []numberFormat
	from1904 bool // dates count from 1904, as on early Macs
}

type sheetPart struct{ name, path string }

// openWorkbook reads the first sheet that has the columns.
func (t *Reader) openWorkbook(file io.ReaderAt, size int64) error {
	t.unit = "row"
	t.isSheet = true
	book, err := readWorkbook(file, size, int64(t.options.MaxUnpacked))
	if err != nil {
		return err
	}
	closest := errors.New("the workbook has no sheet")
	for i, part := range book.sheets {
		s, err := book.openSheet(part, t.header)
		if err != nil {
			return err
		}
		titles, err := s.findHeader(t.schema)
		if _, lacksColumns := errors.AsType[missingColumnsError](err); lacksColumns {
			if i == 0 {
				closest = err
			}
			continue
		}
		if err != nil {
			return err
		}
		if len(book.sheets) > 1 {
			t.Note("only the sheet %q was read, of %d", part.name, len(book.sheets))
		}
		t.source = s
		return t.header.addAll(titles)
	}
	return closest
}

func readWorkbook(file io.ReaderAt, size, maxUnpacked int64) (*workbook, error) {
	archive, err := zip.NewReader(file, size)
	if err != nil {
		return nil, fmt.Errorf("the workbook is damaged or cut short: %w", err)
	}
	// The zip reader fails on a part that is larger than it is said to be.
	var unpacked int64
	for _, f := range archive.File {
		unpacked += int64(min(f.UncompressedSize64, 1<<40)) // The cap keeps the sum from overflowing.
	}
	if err := checkUnpacked("workbook", size, unpacked, maxUnpacked); err != nil {
		return nil, err
	}
	b := &workbook{archive: archive}
	if _, err := archive.Open("xl/workbook.xml"); err != nil {
		return nil, errors.New("this zip archive is not an .xlsx workbook: unpack it, or save it as .xlsx or CSV")
	}
	targets, err := b.readTargets()
	if err != nil {
		return nil, err
	}
	if err := b.readSheetList(targets); err != nil {
		return nil, err
	}
	if err := b.readStyles(targets["styles"]); err != nil {
		return nil, err
	}
	return b, b.readSharedStrings(targets["sharedStrings"])
}

// readTargets returns the paths of the workbook's parts, both by id and by type.
func (b *workbook) readTargets() (map[string]string, error) {
	targets := map[string]string{}
	err := b.eachElement("xl/_rels/workbook.xml.rels", func(_ *xmlPart, e xml.StartElement) error {
		if e.Name.Local != "Relationship" || len(targets) > 4*maxSheets {
			return nil
		}
		target, isAbsolute := strings.CutPrefix(attribute(e, "Target"), "/")
		if !isAbsolute {
			target = path.Join("xl", target)
		}
		targets[attribute(e, "Id")] = target
		targets[path.Base(attribute(e, "Type"))] = target
		return nil
	})
	return targets, err
}

func (b *workbook) readSheetList(targets map[string]string) error {
	return b.eachElement("xl/workbook.xml", func(_ *xmlPart, e xml.StartElement) error {
		switch e.Name.Local {
		case "workbookPr":
			b.from1904 = attribute(e, "date1904") == "1" || attribute(e, "date1904") == "true"
		case "sheet":
			if len(b.sheets) == maxSheets {
				return fmt.Errorf("the workbook has more sheets than the limit of %d", maxSheets)
			}
			if state := attribute(e, "state"); state == "" || state == "visible" {
				b.sheets = append(b.sheets, sheetPart{name: attribute(e, "name"), path: targets[attribute(e, "id")]})
			}
		}
		return nil
	})
}

func (b *workbook) readStyles(name string) error {
	custom := map[string]numberFormat{}
	inCellStyles := false
	return b.eachElement(name, func(_ *xmlPart, e xml.StartElement) error {
		id := attribute(e, "numFmtId")
		switch e.Name.Local {
		case "cellXfs", "cellStyleXfs", "dxfs":
			inCellStyles = e.Name.Local == "cellXfs"
		case "numFmt":
			custom[id] = formatOfCode(attribute(e, "formatCode"))
		case "xf":
			format, isCustom := custom[id]
			if !isCustom {
				format = builtInFormat(id)
			}
			if inCellStyles {
				b.styles = append(b.styles, format)
			}
		}
		if len(custom)+len(b.styles) > maxStyles {
			return fmt.Errorf("the workbook has more styles than the limit of %d", maxStyles)
		}
		return nil
	})
}

func (b *workbook) readSharedStrings(name string) error {
	return b.eachElement(name, func(p *xmlPart, e xml.StartElement) error {
		if e.Name.Local != "si" {
			return nil
		}
		text, err := p.textUntil("si")
		b.text = append(b.text, text...)
		b.textEnds = append(b.textEnds, uint32(len(b.text)))
		if len(b.text) > maxSharedBytes || len(b.textEnds) > maxSharedStrings {
			return errors.New("the workbook has more text than the limit of 128 MiB or 4 million values: save it as CSV")
		}
		return err
	})
}

func (b *workbook) sharedString(i int) (string, bool) {
	switch {
	case i < 0 || i >= len(b.textEnds):
		return "", false
	case i == 0:
		return string(b.text[:b.textEnds[0]]), true
	}
	return string(b.text[b.textEnds[i-1]:b.textEnds[i]]), true
}

// eachElement visits the elements of a part. A workbook need not have every part, so name may be empty.
func (b *workbook) eachElement(name string, visit func(*xmlPart, xml.StartElement) error) error {
	if name == "" {
		return nil
	}
	p, err := b.openPart(name)
	for err == nil {
		var token xml.Token
		token, err = p.next()
		if e, ok := token.(xml.StartElement); ok {
			err = visit(p, e)
		}
	}
	return ignoreEOF(err)
}
