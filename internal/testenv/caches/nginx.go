package caches

import (
	"os/exec"
	"path/filepath"
	"testing"

	"cacheadvisor/internal/testenv"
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
	if s.ContentOf != nil {
		c.storage = s.ContentOf.storage
	}
	c.AccessLog = c.write(t, "access.log", "")
	site := s.configure(t, name, append(moves,
		"listen 8080", "listen "+c.address,
		"/var/cache/cacheadvisor", c.storage,
		"/var/log/cacheadvisor-nginx.log", c.AccessLog,
		"127.0.0.1:8479", testenv.FreeAddress(t), // The first release's configuration has a second server.
	)...)
	return c.startNginx(t, site)
}

// Balancer starts nginx on deploy/nginx/balancer.conf, in front of three caches.
func Balancer(t testing.TB, behind [3]*Cache, edits ...string) *Cache {
	t.Helper()
	c := newCache(t)
	return c.startNginx(t, Setup{Edits: edits}.configure(t, "nginx/balancer.conf", "listen 8080", "listen "+c.address,
		"127.0.0.1:8081", behind[0].address, "127.0.0.1:8082", behind[1].address, "127.0.0.1:8083", behind[2].address))
}

// NginxOn starts nginx on a site's configuration as it is, which listens on the given address.
func NginxOn(t testing.TB, site, address string) *Cache {
	t.Helper()
	return (&Cache{Dir: t.TempDir(), address: address}).startNginx(t, site)
}

func (c *Cache) startNginx(t testing.TB, site string) *Cache {
	t.Helper()
	main := "daemon off; master_process off; pid nginx.pid; error_log stderr; events {}\n" +
		"http {\nsendfile on; keepalive_requests 1000000; access_log off;\n"
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		main += kind + "_temp_path " + kind + ";\n"
	}
	main += "include " + c.write(t, "site.conf", site) + ";\n}\n"
	return c.start(t, exec.Command(testenv.Tool(t, "nginx"), "-p", c.Dir, "-c", c.write(t, "nginx.conf", main)))
}
