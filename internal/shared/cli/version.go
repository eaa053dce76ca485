package cli

import (
	_ "embed"
	"runtime/debug"
	"strings"
)

// release is the version that this source will be, or was, released as.
//
//go:embed VERSION
var release string

// packageVersion is set by the linker in deploy/package.sh.
var packageVersion string

// shortCommitLength is how many digits of a commit's hash a version shows.
const shortCommitLength = 7

// version returns the package's version if the program was built for a package. Otherwise
// it returns the release, followed by the commit if the Go toolchain recorded one.
func version() string {
	if packageVersion != "" {
		return packageVersion
	}
	name := strings.TrimSpace(release)
	if build, ok := debug.ReadBuildInfo(); ok {
		for _, setting := range build.Settings {
			if setting.Key == "vcs.revision" {
				return name + "+" + setting.Value[:min(shortCommitLength, len(setting.Value))]
			}
		}
	}
	return name + "+source"
}
