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

// version names a package's build by the package's version, and any other build by the
// release and, if the Go toolchain recorded it, the commit.
func version() string {
	if packageVersion != "" {
		return packageVersion
	}
	name := strings.TrimSpace(release)
	if build, ok := debug.ReadBuildInfo(); ok {
		for _, setting := range build.Settings {
			if setting.Key == "vcs.revision" {
				return name + "+" + setting.Value[:min(7, len(setting.Value))]
			}
		}
	}
	return name + "+source"
}
