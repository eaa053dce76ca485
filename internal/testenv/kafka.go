package testenv

import (
	"context"
	"strings"
	"testing"

	"github.com/segmentio/kafka-go"
	"github.com/twmb/franz-go/pkg/kfake"
)

// cleanerBackoffMillis is how often a broker looks for a topic to compact.
const cleanerBackoffMillis = "250"

var kafkaService = shared("Kafka", "ADVISOR_TEST_KAFKA_BROKERS", kafkaContainer, embeddedKafka)

// Kafka returns brokers, and a topic prefix that no other test uses. Topics
// that start with it are deleted when the test ends.
func Kafka(t testing.TB) (brokers []string, topicPrefix string) {
	t.Helper()
	brokers = strings.Split(kafkaService(t).address, ",")
	topicPrefix = uniqueName()
	t.Cleanup(func() {
		if err := deleteTopics(brokers, topicPrefix); err != nil {
			t.Logf("delete the topics of %s: %v", topicPrefix, err)
		}
	})
	return brokers, topicPrefix
}

func deleteTopics(brokers []string, prefix string) error {
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	// A transport of its own has no stale list of topics.
	transport := &kafka.Transport{}
	defer transport.CloseIdleConnections()
	client := &kafka.Client{Addr: kafka.TCP(brokers...), Transport: transport}
	cluster, err := client.Metadata(ctx, &kafka.MetadataRequest{})
	if err != nil {
		return err
	}
	var own []string
	for _, topic := range cluster.Topics {
		if strings.HasPrefix(topic.Name, prefix) {
			own = append(own, topic.Name)
		}
	}
	if len(own) > 0 {
		_, err = client.DeleteTopics(ctx, &kafka.DeleteTopicsRequest{Topics: own})
	}
	return err
}

func embeddedKafka() (service, error) {
	cluster, err := kfake.NewCluster(kfake.NumBrokers(1), kfake.DefaultNumPartitions(1),
		kfake.BrokerConfigs(map[string]string{"log.cleaner.backoff.ms": cleanerBackoffMillis}))
	if err != nil {
		return service{}, err
	}
	return service{cluster.ListenAddrs()[0], "the embedded stack: kfake"}, nil
}
