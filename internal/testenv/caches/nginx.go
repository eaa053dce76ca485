package caches

import (
	"os/exec"
	"path/filepath"
	"testing"

	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/harness"
)

// Nginx starts nginx on deploy/nginx/cacheadvisor.conf.
func Nginx(t testing.TB, s Setup) *Cache { return nginx(t, s, "nginx/cacheadvisor.conf") }

// NginxSliced starts nginx on deploy/nginx/cacheadvisor-sliced.conf, with slices small enough for tests.
func NginxSliced(t testing.TB, s Setup) *Cache {
	return nginx(t, s, "nginx/cacheadvisor-sliced.conf", "slice 1m;", "slice 64k;")
}

func nginx(t testing.TB, s Setup, name string, moves ...string) *Cache {
	t.Helper()
	c := newCache(t)
	c.storage = filepath.Join(c.Dir, "cache")
	c.AccessLog = c.write(t, "access.log", "")
	site := s.configure(t, name, append(moves,
		"listen 8080", "listen "+c.address,
		"/var/cache/cacheadvisor", c.storage,
		"/var/log/cacheadvisor-nginx.log", c.AccessLog,
		"127.0.0.1:8479", harness.FreeAddress(t), // The first release's configuration has a second server.
	)...)

	main := "daemon off; master_process off; pid nginx.pid; error_log stderr; events {}\n" +
		"http {\nsendfile on; keepalive_requests 1000000; access_log off;\n"
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		main += kind + "_temp_path " + kind + ";\n"
	}
	main += "include " + c.write(t, "site.conf", site) + ";\n}\n"
	return c.start(t, exec.Command(testenv.Tool(t, "nginx"), "-p", c.Dir, "-c", c.write(t, "nginx.conf", main)))
}
