// Package caches starts real HTTP caches on the configurations that ship in deploy/.
//
// To add a kind of cache, write a function that starts it and list it in All. The
// conformance suite of package warm, and the benchmark of hits, then cover it.
package caches

import (
	"cmp"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/harness"
)

// Host is the viewers' host in the shipped configurations.
const Host = "video.example.com"

// Kind is a cache with one of its shipped configurations.
type Kind struct {
	Name  string
	Start func(testing.TB, Setup) *Cache
}

// All is every kind of cache that the project supports.
var All = []Kind{
	{"nginx", Nginx},
	{"nginx-sliced", NginxSliced},
	{"varnish", Varnish},
	{"trafficserver", TrafficServer},
}

// Setup is what an operator would change in a shipped configuration.
type Setup struct {
	OriginURL     string
	FillerAddress string
	// Edits are pairs of old and new text. Each old text must be found.
	Edits []string
	// File, if set, is used in place of the shipped configuration's main file.
	File string
	// ContentOf, if set, is a stopped nginx whose stored copies a new nginx takes over.
	ContentOf *Cache
}

// Cache is a running cache. It ends with the test.
type Cache struct {
	*harness.Process
	// Dir holds its configuration and its files.
	Dir string
	// AccessLog is the log that the filler can follow.
	AccessLog string
	// StatusHeader is the value for 'filler warm --status-header', if this cache needs one.
	StatusHeader string

	address string
	// storage is the path at which it keeps content over a restart, if it does.
	storage string
}

func newCache(t testing.TB) *Cache {
	return &Cache{Dir: t.TempDir(), address: testenv.FreeAddress(t)}
}

// Shipped returns the path of a file in deploy/.
func Shipped(name string) string {
	_, thisFile, _, _ := runtime.Caller(0)
	return filepath.Join(filepath.Dir(thisFile), "..", "..", "..", "deploy", name)
}

// configure returns a shipped file's text with the setup's edits and addresses.
// moves are further pairs of old and new text, which need not be found.
func (s Setup) configure(t testing.TB, name string, moves ...string) string {
	t.Helper()
	content, err := os.ReadFile(cmp.Or(s.File, Shipped(name)))
	if err != nil {
		t.Fatal(err)
	}
	text := string(content)
	for i := 0; i < len(s.Edits); i += 2 {
		if !strings.Contains(text, s.Edits[i]) {
			t.Fatalf("%s has no %q to edit", name, s.Edits[i])
		}
		text = strings.ReplaceAll(text, s.Edits[i], s.Edits[i+1])
	}
	originAddress := strings.TrimPrefix(s.OriginURL, "http://")
	moves = append(moves,
		"127.0.0.1:8000", originAddress, `"8000"`, quotedPort(originAddress),
		"127.0.0.1:8471", s.FillerAddress, `"8471"`, quotedPort(s.FillerAddress))
	return strings.NewReplacer(moves...).Replace(text)
}

func quotedPort(address string) string {
	_, port, _ := net.SplitHostPort(address)
	return `"` + port + `"`
}

// write puts a file in the cache's folder, and returns its path.
func (c *Cache) write(t testing.TB, name, text string) string {
	t.Helper()
	path := filepath.Join(c.Dir, name)
	if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
		t.Fatal(err)
	}
	return path
}

func (c *Cache) start(t testing.TB, cmd *exec.Cmd) *Cache {
	t.Helper()
	c.Process = harness.Start(t, cmd)
	c.URL = "http://" + c.address
	t.Cleanup(c.Terminate)
	c.awaitStart()
	return c
}

func (c *Cache) awaitLog() {
	c.Until("the access log", func() bool {
		c.awaitStart() // It makes a line.
		info, err := os.Stat(c.AccessLog)
		return err == nil && info.Size() > 0
	})
}

// awaitStart asks in a way that causes no fetch. A cache answers only once it is ready.
func (c *Cache) awaitStart() {
	c.Until("the cache to answer", func() bool {
		conn, err := net.Dial("tcp", c.address)
		if err != nil {
			return false
		}
		defer conn.Close()
		_, _ = conn.Write([]byte("HEAD /absent HTTP/1.0\r\nHost: " + Host + "\r\nCache-Control: only-if-cached\r\n\r\n"))
		_, err = conn.Read(make([]byte, 1))
		return err == nil
	})
}

// Terminate stops the cache, and lets it end its own children.
func (c *Cache) Terminate() {
	c.Signal(syscall.SIGTERM)
	c.Wait()
}

// Empty restarts the cache without its content.
func (c *Cache) Empty() {
	c.Terminate()
	if c.storage != "" {
		_ = os.RemoveAll(c.storage) // If this fails, the test sees a hit that it does not expect.
	}
	c.Restart()
	c.awaitStart()
}
