package caches

import (
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"

	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/harness"
)

// logFormat finds the option for varnishncsa in the comment that the configuration starts with.
var logFormat = regexp.MustCompile(`-F '(.*)'`)

// Varnish starts Varnish on deploy/varnish/cacheadvisor.vcl, and varnishncsa as that file says.
func Varnish(t testing.TB, s Setup) *Cache {
	t.Helper()
	c := newCache(t)
	vcl := s.configure(t, "varnish/cacheadvisor.vcl")
	work := filepath.Join(c.Dir, "work")
	c.start(t, exec.Command(testenv.Tool(t, "varnishd"), "-j", "none", "-F", "-n", work, "-a", c.address, "-T", "none",
		"-f", c.write(t, "cache.vcl", vcl), "-s", "malloc,64m", "-p", "thread_pool_min=20", "-p", "vsl_space=4m"))

	if format := logFormat.FindStringSubmatch(vcl); format != nil {
		c.AccessLog = filepath.Join(c.Dir, "access.log")
		harness.Start(t, exec.Command(testenv.Tool(t, "varnishncsa"), "-n", work, "-a", "-w", c.AccessLog, "-F", format[1]))
		c.awaitLog()
	}
	return c
}
