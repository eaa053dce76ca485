package records

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

var (
	tableName = regexp.MustCompile(`(?i)\.(csv|tsv|tab|txt|jsonl|ndjson|json|parquet|xlsx|xlsm)(\.gz|\.zst)?$`)
	firstWord = regexp.MustCompile(`^[a-z]*`)
	// kindInName matches a name that was probably meant for a kind, such as 2026-views.csv or pop.csv.
	kindInName = regexp.MustCompile(`(?i)pop|appliance|catalog|title|segment|release|licen[cs]e|signal|view`)

	otherSpellings = strings.NewReplacer("catalogue", "catalog", "licenses", "licences")
)

// Find lists the input files of a folder by kind, each kind's in order of name.
// A file is of the kind that its name starts with, as views.csv and
// views-2026-03.jsonl.gz are, or of the kind that its subfolder is named for.
// options.Note is told of any such file that is not a table, and of any other table
// that has a kind in its name.
func Find(dir string, options Options) (map[Kind][]string, error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, err
	}
	found := map[Kind][]string{}
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		word := firstWord.FindString(strings.ToLower(entry.Name()))
		kind := Kind(otherSpellings.Replace(word))
		if !slices.Contains(Kinds, kind) {
			if tableName.MatchString(entry.Name()) && kindInName.MatchString(entry.Name()) && !isWorkFile(entry.Name()) {
				options.Notef("%s was not read: a table's name starts with its kind, as views.csv and views-march.csv do", path)
			}
			continue
		}
		tables, err := TablesIn(path, options)
		if err != nil {
			return nil, err
		}
		if len(tables) > 0 {
			found[kind] = append(found[kind], tables...)
		}
	}
	return found, nil
}

// TablesIn lists the files at or under path whose names are those of tables, and
// tells options.Note of the others. It passes over work files in silence.
func TablesIn(path string, options Options) ([]string, error) {
	info, err := os.Stat(path)
	switch {
	case err == nil && info.IsDir():
		// Its entries are listed below.
	case tableName.MatchString(path):
		return []string{path}, err
	default:
		options.Notef("%s was not read: a table's name ends in .csv, .tsv, .txt, .json, .jsonl, .parquet or .xlsx", path)
		return nil, nil
	}
	entries, err := os.ReadDir(path)
	if err != nil {
		return nil, err
	}
	var tables []string
	for _, entry := range entries {
		if isWorkFile(entry.Name()) {
			continue
		}
		more, err := TablesIn(filepath.Join(path, entry.Name()), options)
		if err != nil {
			return nil, err
		}
		tables = append(tables, more...)
	}
	return tables, nil
}

// isWorkFile reports whether a file is hidden, or is one of those that Spark starts with "_" and Excel with "~".
func isWorkFile(name string) bool { return strings.IndexAny(name, "._~") == 0 }
