package viewfeed

import (
	"errors"
	"fmt"
	"testing"

	"github.com/twmb/franz-go/pkg/kgo"
)

func TestTheViewsOfAnAbortedTransactionAreNotCounted(t *testing.T) {
	s := newSite(t, 1)
	s.publish(1)
	brokers := s.kafka.GroupConfig("", s.topic).Brokers
	client, err := kgo.NewClient(kgo.SeedBrokers(brokers...), kgo.TransactionalID(s.topic))
	if err != nil {
		t.Fatal(err)
	}
	defer client.Close()
	// Each transaction sends the second view, so counting the first would count it twice.
	s.sent++
	for _, end := range []kgo.TransactionEndTry{kgo.TryAbort, kgo.TryCommit} {
		view := &kgo.Record{Topic: s.topic, Value: fmt.Appendf(nil, event, s.sent)}
		err := errors.Join(client.BeginTransaction(), client.ProduceSync(t.Context(), view).FirstErr(), client.EndTransaction(t.Context(), end))
		if err != nil {
			t.Fatal(err)
		}
	}
	s.publish(1)
	s.start()
	s.expectEachOnce()
}
