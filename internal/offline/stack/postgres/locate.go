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

// canServe reports whether the installation can serve data that the given major version
// wrote. A major of 0 stands for a new cluster.
func (i installation) canServe(major int) bool {
	if major == 0 {
		return i.major >= oldestMajor
	}
	return i.major == major
}

// locate finds an installation that can serve data of the given major version. It takes
// the one in binDir if that is set, or else the newest installed one, or else a
// download.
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
	if err == nil && !found.canServe(major) {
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

// candidates lists the folders in which a server may be installed.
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
		if found, err := inspect(ctx, dir); err == nil && found.canServe(major) && found.major > best.major {
			best = found
			ok = true
		}
	}
	return best, ok
}

// inspect asks the server in a folder for its version.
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
