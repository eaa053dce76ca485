package caches

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"cacheadvisor/internal/testenv"
)

// runRoot keeps all that Traffic Server reads and writes in one folder.
const runRoot = `prefix: /usr
exec_prefix: /usr
bindir: /usr/bin
sbindir: /usr/bin
includedir: /usr/include
libdir: /usr/lib/trafficserver
libexecdir: /usr/lib/trafficserver/modules
sysconfdir: %[1]s
localstatedir: %[1]s
runtimedir: %[1]s
logdir: %[1]s
datadir: %[1]s
cachedir: %[1]s
`

// records are settings for a test's sake. Those that the filler needs are shipped.
const records = `CONFIG proxy.config.http.server_ports STRING %s:ip-in=127.0.0.1
CONFIG proxy.config.admin.user_id STRING #-1
CONFIG proxy.config.exec_thread.autoconfig INT 0
CONFIG proxy.config.exec_thread.limit INT 1
CONFIG proxy.config.http.wait_for_cache INT 2
CONFIG proxy.config.crash_log_helper STRING NULL
CONFIG proxy.config.log.max_secs_per_buffer INT 1
CONFIG proxy.config.log.periodic_tasks_interval INT 1
`

// plainRules is for the benchmark's peer. It is the fastest way to leave the query out of the key.
const plainRules = "cond %{REMAP_PSEUDO_HOOK}\nrm-destination QUERY\n"

// TrafficServer starts Traffic Server on the files of deploy/trafficserver. Edits apply to remap.config.
func TrafficServer(t testing.TB, s Setup) *Cache {
	t.Helper()
	program := testenv.Tool(t, "traffic_server")
	c := newCache(t)
	c.AccessLog = filepath.Join(c.Dir, "cacheadvisor.log")
	c.storage = filepath.Join(c.Dir, "cache.db")

	c.write(t, "remap.config", s.configure(t, "trafficserver/remap.config"))
	unedited := Setup{OriginURL: s.OriginURL, FillerAddress: s.FillerAddress}
	for _, name := range []string{"cacheadvisor.config", "cacheadvisor.records", "logging.yaml"} {
		c.write(t, name, unedited.configure(t, "trafficserver/"+name))
	}
	c.write(t, "plain.config", plainRules)
	stock, err := os.ReadFile("/etc/trafficserver/ip_allow.yaml")
	if err != nil {
		t.Fatal(err)
	}
	c.write(t, "ip_allow.yaml", string(stock))
	_, port, _ := net.SplitHostPort(c.address)
	c.write(t, "records.config", fmt.Sprintf(records, port))
	c.write(t, "storage.config", c.Dir+" 256M\n")
	c.write(t, "plugin.config", "")
	c.start(t, exec.Command(program, "--run-root="+c.write(t, "runroot.yaml", fmt.Sprintf(runRoot, c.Dir))))
	c.awaitLog()
	return c
}
