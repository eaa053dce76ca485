package testenv

import (
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/testcontainers/testcontainers-go"
	"github.com/testcontainers/testcontainers-go/wait"
	"github.com/twmb/franz-go/pkg/kfake"
)

// Broker is a Kafka broker that belongs to one test, which may therefore crash it.
type Broker interface {
	Address() string
	// Checkpoint returns a function that crashes the broker and starts it again. It
	// then lacks all that was written to the topic after the checkpoint, as it would
	// after a power cut. The topic must have one partition.
	Checkpoint(topic string) (crash func())
}

// OwnBroker starts Apache Kafka if the tests use containers, and otherwise the
// embedded broker. It ends with the test.
func OwnBroker(t testing.TB) Broker {
	t.Helper()
	address := netip.MustParseAddrPort(FreeAddress(t))
	if useContainers() {
		options := append(kafkaOptions(address.String()), publishPort(kafkaPort, address))
		container, err := testcontainers.Run(t.Context(), kafkaImage(), options...)
		testcontainers.CleanupContainer(t, container, testcontainers.StopTimeout(0))
		must(t, err)
		return &containerBroker{t: t, address: address.String(), container: container}
	}
	b := &embeddedBroker{t: t, port: int(address.Port())}
	b.start(t.TempDir())
	t.Cleanup(func() { b.cluster.Close() })
	return b
}

type containerBroker struct {
	t         testing.TB
	address   string
	container testcontainers.Container
	restarts  int
}

func (b *containerBroker) Address() string { return b.address }

func (b *containerBroker) Checkpoint(topic string) (crash func()) {
	ctx := b.t.Context()
	segment := kafkaDataDir + "/" + topic + "-0/00000000000000000000.log"
	file, err := b.container.CopyFileFromContainer(ctx, segment)
	must(b.t, err)
	defer file.Close()
	content, err := io.ReadAll(file)
	must(b.t, err)
	return func() {
		b.overwrite(segment, content)
		must(b.t, b.container.Stop(ctx, new(time.Duration(0)))) // With no time to stop, it is killed.
		must(b.t, b.container.Start(ctx))
		b.restarts++
		must(b.t, wait.ForLog(kafkaStarted).WithOccurrence(1+b.restarts).WithStartupTimeout(Patience).WaitUntilReady(ctx, b.container))
	}
}

// overwrite writes a small file from inside the container. A file that was copied in
// would belong to root, and the broker would refuse to start on it.
func (b *containerBroker) overwrite(path string, content []byte) {
	var escaped strings.Builder
	for _, c := range content {
		fmt.Fprintf(&escaped, `\x%02x`, c)
	}
	status, _, err := b.container.Exec(b.t.Context(), []string{"/bin/bash", "-c", `printf %b "$1" >"$2"`, "bash", escaped.String(), path})
	must(b.t, err)
	if status != 0 {
		b.t.Fatalf("writing %s ended with status %d", path, status)
	}
}

type embeddedBroker struct {
	t       testing.TB
	port    int
	dir     string
	cluster *kfake.Cluster
}

func (b *embeddedBroker) start(dir string) {
	cluster, err := kfake.NewCluster(kfake.Ports(b.port), kfake.DefaultNumPartitions(1), kfake.DataDir(dir), kfake.SyncWrites())
	must(b.t, err)
	b.dir = dir
	b.cluster = cluster
}

func (b *embeddedBroker) Address() string { return b.cluster.ListenAddrs()[0] }

func (b *embeddedBroker) Checkpoint(string) (crash func()) {
	saved := filepath.Join(b.dir, "..", uniqueName())
	must(b.t, os.CopyFS(saved, os.DirFS(b.dir)))
	return func() {
		b.cluster.Close()
		b.start(saved)
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
