package table

import (
	"net/url"
	"path/filepath"
	"strings"
)

// hiveNull is the folder of the rows that have no value.
const hiveNull = "__HIVE_DEFAULT_PARTITION__"

// folderColumn is a column that Hive, Spark and Athena move out of a file and into the
// name of its folder, as in views/day=2026-03-04/part-0.parquet. It has one value for
// all the rows. A column of the same name in the file wins over it.
type folderColumn struct{ name, text string }

// addFolders notes those of the schema's columns that the folders of a path give.
func (h *header) addFolders(path string) {
	others := map[string]string{}
	for folder := range strings.SplitSeq(filepath.Dir(path), string(filepath.Separator)) {
		title, escaped, found := strings.Cut(folder, "=")
		text, err := url.PathUnescape(escaped)
		if !found || err != nil {
			continue
		}
		name, known := h.name(title)
		if !known {
			others[name] = text
			continue
		}
		if name == "day" && len(text) <= 2 && others["year"] != "" && others["month"] != "" {
			text = others["year"] + "-" + others["month"] + "-" + text // from year=2026/month=03/day=04
		}
		h.fromFolders = append(h.fromFolders, folderColumn{name: name, text: strings.TrimPrefix(text, hiveNull)})
	}
}

// fromFolder returns the value that the file's folders give a column.
func (h *header) fromFolder(name string) (text string, found bool) {
	for _, column := range h.fromFolders {
		if column.name == name {
			return column.text, true
		}
	}
	return "", false
}
