package testenv

import (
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
