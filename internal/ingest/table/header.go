package table

import (
	"fmt"
	"slices"
	"strings"
	"unicode"

	"golang.org/x/text/unicode/norm"
)

const maxColumns = 4096

// Schema names the columns that a kind of file has.
type Schema struct {
	// Required holds alternatives: a file must have every column of one of them.
	Required [][]string
	Optional []string
	// Numbers, Counts and Dates name the columns whose spellings are evidence of
	// the file's decimal mark and date order. Counts are numbers that must be whole.
	Numbers, Counts, Dates []string
	// KeepOthers means that columns not named here are used too; see Reader.Others.
	KeepOthers bool
}

// header maps a file's columns to their places in a row.
type header struct {
	known  map[string]string // the schema's columns, by their names without underscores
	places map[string]int    // by the schema's name or, for others, the tidied one
	titles []string          // as written
	others []string          // the tidied names that the schema lacks
	// fromFolders holds the columns whose values are in the names of the file's folders.
	fromFolders []folderColumn
}

func (h *header) width() int { return len(h.titles) }

func newHeader(schema Schema) *header {
	h := &header{known: map[string]string{}, places: map[string]int{}}
	for _, name := range append(slices.Concat(schema.Required...), schema.Optional...) {
		h.known[strings.ReplaceAll(name, "_", "")] = name
	}
	return h
}

// name tidies a column's title, so that "PoP ID", "popId" and "pop_id" are one.
func (h *header) name(title string) (name string, known bool) {
	words := strings.FieldsFunc(strings.ToLower(norm.NFKC.String(title)), func(r rune) bool {
		return !unicode.In(r, unicode.Letter, unicode.Digit, unicode.Mark)
	})
	if name, known := h.known[strings.Join(words, "")]; known {
		return name, true
	}
	return strings.Join(words, "_"), false
}

// add gives the next place to a column. The column is passed over if it has no title,
// or repeats a title that the schema does not name.
func (h *header) add(title string) error {
	h.titles = append(h.titles, title)
	if h.width() > maxColumns {
		return fmt.Errorf("there are more columns than the limit of %d", maxColumns)
	}
	name, known := h.name(title)
	_, taken := h.places[name]
	switch {
	case taken && known:
		return fmt.Errorf("column %s is there twice", name)
	case taken || name == "":
		return nil
	case !known:
		h.others = append(h.others, name)
	}
	h.places[name] = h.width() - 1
	return nil
}

func (h *header) addAll(titles []string) error {
	for _, title := range titles {
		if err := h.add(title); err != nil {
			return err
		}
	}
	return nil
}

// match counts the titles that the schema knows, and lists the required columns
// that they lack, for the alternative that comes closest.
func (h *header) match(schema Schema, titles []string) (found int, missing []string) {
	var names []string
	for _, column := range h.fromFolders {
		names = append(names, column.name)
	}
	for _, title := range titles[:min(len(titles), maxColumns)] {
		if name, known := h.name(title); known {
			names = append(names, name)
		}
	}
	for i, required := range schema.Required {
		lacking := slices.DeleteFunc(slices.Clone(required), func(name string) bool { return slices.Contains(names, name) })
		if i == 0 || len(lacking) < len(missing) {
			missing = lacking
		}
	}
	return len(names) - len(h.fromFolders), missing
}

func missingColumns(schema Schema, missing []string) error {
	needed := make([]string, len(schema.Required))
	for i, required := range schema.Required {
		needed[i] = strings.Join(required, ", ")
	}
	return missingColumnsError(fmt.Sprintf("no column %s: this kind of file needs %s",
		strings.Join(missing, " or "), strings.Join(needed, "; or else ")))
}

type missingColumnsError string

func (e missingColumnsError) Error() string { return string(e) }
