package test

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"cacheadvisor/internal/testenv/harness"
)

const repositoryRoot = ".."

var (
	codeBlock        = regexp.MustCompile("(?s)```.*?```")
	markdownLink     = regexp.MustCompile(`\]\(([^)#]*)(?:#([^)]*))?\)`)
	markdownHeading  = regexp.MustCompile(`(?m)^#+ (.*)$`)
	droppedInAnchors = regexp.MustCompile(`[^\w -]`)
	pageInSource     = regexp.MustCompile(`\bdocs/[\w-]+\.md`)
	quotedSourcePath = regexp.MustCompile("`((?:cmd|db|deploy|fillplan|forecast|internal|test|testdata|\\.ci)/[\\w./-]+)`")
	quotedFlag       = regexp.MustCompile("`(?:(?:advisor|filler) [a-z ]*)?(--[a-z][a-z0-9-]*)[ `]")
)

func readText(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// manualPages returns the paths of the README and of every page in docs.
func manualPages(t *testing.T) []string {
	t.Helper()
	pages, err := filepath.Glob(filepath.Join(repositoryRoot, "docs", "*.md"))
	if err != nil || len(pages) == 0 {
		t.Fatalf("found no pages: %v", err)
	}
	return append(pages, filepath.Join(repositoryRoot, "README.md"))
}

// prose returns the text of a page without its code blocks.
func prose(t *testing.T, page string) string {
	t.Helper()
	return codeBlock.ReplaceAllString(readText(t, page), "")
}

// anchors returns the names that GitHub gives to a page's headings.
func anchors(t *testing.T, page string) []string {
	t.Helper()
	var names []string
	for _, heading := range markdownHeading.FindAllStringSubmatch(prose(t, page), -1) {
		words := droppedInAnchors.ReplaceAllString(strings.ToLower(heading[1]), "")
		names = append(names, strings.ReplaceAll(words, " ", "-"))
	}
	return names
}

func TestManualLinksResolve(t *testing.T) {
	t.Parallel()
	for _, page := range manualPages(t) {
		for _, link := range markdownLink.FindAllStringSubmatch(prose(t, page), -1) {
			file := link[1]
			anchor := link[2]
			if strings.Contains(file, "://") {
				continue
			}
			target := page
			if file != "" {
				target = filepath.Join(filepath.Dir(page), file)
			}
			if _, err := os.Stat(target); err != nil {
				t.Errorf("%s has a broken link: %v", page, err)
			} else if anchor != "" && !slices.Contains(anchors(t, target), anchor) {
				t.Errorf("%s links to #%s, which is not a heading of %s", page, anchor, target)
			}
		}
	}
}

func TestManualIsListedInTheReadme(t *testing.T) {
	t.Parallel()
	readme := readText(t, filepath.Join(repositoryRoot, "README.md"))
	for _, page := range manualPages(t) {
		name := filepath.Base(page)
		if name != "README.md" && !strings.Contains(readme, "(docs/"+name+")") {
			t.Errorf("the README has no link to %s", name)
		}
	}
}

func TestManualNamesSourcePathsThatExist(t *testing.T) {
	t.Parallel()
	for _, page := range manualPages(t) {
		for _, path := range quotedSourcePath.FindAllStringSubmatch(prose(t, page), -1) {
			if _, err := os.Stat(filepath.Join(repositoryRoot, path[1])); err != nil {
				t.Errorf("%s names a path that is gone: %v", page, err)
			}
		}
	}
}

func TestManualNamesFlagsThatExist(t *testing.T) {
	t.Parallel()
	// The man pages hold the help of every command, and take one run of each program.
	folder := t.TempDir()
	harness.Output(t, harness.Command(t, "advisor", "write-man-pages", folder))
	harness.Output(t, harness.Command(t, "filler", "write-man-pages", folder))
	manPages, _ := filepath.Glob(filepath.Join(folder, "*"))
	var help strings.Builder
	for _, manPage := range manPages {
		help.WriteString(readText(t, manPage))
	}
	for _, page := range manualPages(t) {
		for _, flag := range quotedFlag.FindAllStringSubmatch(prose(t, page), -1) {
			inBold := `\fB` + flag[1] + `\fP`
			if !strings.Contains(help.String(), inBold) {
				t.Errorf("%s names the flag %s, which no command has", page, flag[1])
			}
		}
	}
}

func TestManualPagesNamedInTheSourceExist(t *testing.T) {
	t.Parallel()
	for _, folder := range []string{".ci", "cmd", "db", "deploy", "fillplan", "forecast", "internal", "test"} {
		err := filepath.WalkDir(filepath.Join(repositoryRoot, folder), func(path string, entry fs.DirEntry, err error) error {
			if err != nil || !entry.Type().IsRegular() {
				return err
			}
			for _, page := range pageInSource.FindAllString(readText(t, path), -1) {
				if _, err := os.Stat(filepath.Join(repositoryRoot, page)); err != nil {
					t.Errorf("%s names a page that is gone: %v", path, err)
				}
			}
			return nil
		})
		if err != nil {
			t.Fatal(err)
		}
	}
}
