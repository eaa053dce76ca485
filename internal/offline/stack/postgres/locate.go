package postgres

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
)

// oldestMajor is the oldest release that the schema is tested on.
const oldestMajor = 15

// usualPlaces are where packages put the server's programs, off the PATH.
var usualPlaces = []string{
	"/usr/lib/postgresql/*/bin",         // Debian, Ubuntu
	"/usr/pgsql-*/bin",                  // Red Hat and its kin
	"/usr/libexec/postgresql*",          // Alpine
	"/usr/local/pgsql/bin",              // built from source
	"/opt/homebrew/opt/postgresql*/bin", // Homebrew on Apple silicon, on Intel, on Linux
	"/usr/local/opt/postgresql*/bin",
	"/home/linuxbrew/.linuxbrew/opt/postgresql*/bin",
	"/Applications/Postgres.app/Contents/Versions/*/bin",
}

var versionPattern = regexp.MustCompile(`\(PostgreSQL\) ((\d+)\S*)`)

// An installation is a folder with initdb and postgres.
type installation struct {
	dir     string
	version string
	major   int
}

// opens reports whether it can serve data of the given release, or, for 0, a new cluster.
func (i installation) opens(major int) bool {
	return i.major == major || major == 0 && i.major >= oldestMajor
}

// locate finds programs for data of the given release; see opens.
func locate(ctx context.Context, binDir string, major int) (installation, error) {
	if binDir == "" {
		if found, ok := newest(ctx, candidates(), major); ok {
			return found, nil
		}
		if major != 0 && major != pinnedMajor {
			return installation{}, fmt.Errorf("install PostgreSQL %s", needed(major))
		}
		var err error
		binDir, err = download(ctx)
		if err != nil {
			return installation{}, fmt.Errorf("install PostgreSQL %s, since none was found and the download failed: %w", needed(major), err)
		}
	}
	found, err := inspect(ctx, binDir)
	if err == nil && !found.opens(major) {
		err = fmt.Errorf("%s has PostgreSQL %s, but %s is needed", binDir, found.version, needed(major))
	}
	return found, err
}

func needed(major int) string {
	if major == 0 {
		return fmt.Sprintf("%d or later", oldestMajor)
	}
	return fmt.Sprintf("%d (which wrote the data)", major)
}

func candidates() []string {
	var dirs []string
	if path, err := exec.LookPath("initdb"); err == nil {
		path, err = filepath.EvalSymlinks(path)
		if err == nil {
			dirs = append(dirs, filepath.Dir(path))
		}
	}
	for _, pattern := range usualPlaces {
		matches, _ := filepath.Glob(pattern) // the patterns are well formed
		dirs = append(dirs, matches...)
	}
	return dirs
}

func newest(ctx context.Context, dirs []string, major int) (best installation, ok bool) {
	for _, dir := range dirs {
		if found, err := inspect(ctx, dir); err == nil && found.opens(major) && found.major > best.major {
			best = found
			ok = true
		}
	}
	return best, ok
}

func inspect(ctx context.Context, dir string) (installation, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return installation{}, err
	}
	if _, err := os.Stat(filepath.Join(dir, "initdb")); err != nil {
		return installation{}, fmt.Errorf("no PostgreSQL server in %s: %w", dir, err)
	}
	program := filepath.Join(dir, "postgres")
	output, err := exec.CommandContext(ctx, program, "--version").CombinedOutput()
	if err != nil {
		return installation{}, fmt.Errorf("run %s: %w %s", program, err, output)
	}
	match := versionPattern.FindSubmatch(output)
	if match == nil {
		return installation{}, fmt.Errorf("%s gives no version, but %q", program, output)
	}
	major, err := strconv.Atoi(string(match[2]))
	return installation{dir: dir, version: string(match[1]), major: major}, err
}
