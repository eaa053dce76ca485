package testenv

import (
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/segmentio/kafka-go"
)

func TestDatabasesAreMigratedSeparateAndDropped(t *testing.T) {
	const insert = `INSERT INTO title (title_id) VALUES ('t1')`
	var first string
	t.Run("two databases", func(t *testing.T) {
		first = Database(t)
		for _, url := range []string{first, Database(t)} {
			if err := execute(url, insert); err != nil {
				t.Error(err)
			}
		}
	})
	if execute(first) == nil {
		t.Error("the database outlived its test")
	}
	if execute(EmptyDatabase(t), insert) == nil {
		t.Error("an empty database has the schema")
	}
}

func TestTopicsAreDeletedWithTheirTest(t *testing.T) {
	brokers, _ := Kafka(t)
	var topic string
	exists := func() bool {
		transport := &kafka.Transport{}
		defer transport.CloseIdleConnections()
		client := &kafka.Client{Addr: kafka.TCP(brokers...), Transport: transport}
		cluster, err := client.Metadata(t.Context(), &kafka.MetadataRequest{Topics: []string{topic}})
		if err != nil {
			t.Fatal(err)
		}
		return cluster.Topics[0].Error == nil
	}
	t.Run("create", func(t *testing.T) {
		_, prefix := Kafka(t)
		topic = prefix + ".purge"
		client := &kafka.Client{Addr: kafka.TCP(brokers...)}
		_, err := client.CreateTopics(t.Context(), &kafka.CreateTopicsRequest{
			Topics: []kafka.TopicConfig{{Topic: topic, NumPartitions: 1, ReplicationFactor: 1}},
		})
		if err != nil {
			t.Fatal(err)
		}
		Eventually(t, "the topic to appear", exists)
	})
	Eventually(t, "the topic to go", func() bool { return !exists() })
}

func TestEmbeddedPostgresEndsWithATestThatPanics(t *testing.T) {
	if os.Getenv("TESTENV_PANIC") != "" {
		panic(Database(t))
	}
	scratch := t.TempDir()
	child := exec.Command(os.Args[0], "-test.run", t.Name())
	child.Env = append(os.Environ(),
		"TESTENV_PANIC=1", "TMPDIR="+scratch, "ADVISOR_TEST_DATABASE_URL=", "ADVISOR_TEST_SERVICES=embedded")
	if output, _ := child.CombinedOutput(); !strings.Contains(string(output), "panic: postgres://") {
		t.Fatalf("the child did not get as far as its panic:\n%s", output)
	}
	// The folder is deleted only after the server's last process has ended.
	Eventually(t, "the server's folder to go", func() bool {
		left, err := os.ReadDir(scratch)
		return err == nil && len(left) == 0
	})
}
