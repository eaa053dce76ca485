package bus

import (
	"context"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/segmentio/kafka-go"
	"github.com/segmentio/kafka-go/protocol/fetch"
)

// hastyBroker answers each fetch at once with no message.
type hastyBroker struct{ fetches int }

func (b *hastyBroker) RoundTrip(context.Context, net.Addr, kafka.Request) (kafka.Response, error) {
	b.fetches++
	time.Sleep(time.Millisecond)
	return &fetch.Response{Topics: []fetch.ResponseTopic{{Partitions: []fetch.ResponsePartition{{HighWatermark: 2}}}}}, nil
}

func TestAFollowerDoesNotSpinOnATransactionsMarker(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		broker := &hastyBroker{}
		b := &Bus{client: &kafka.Client{Addr: kafka.TCP("127.0.0.1:1"), Transport: broker}}
		ctx, cancel := context.WithTimeout(t.Context(), 10*emptyFetchSpacing)
		defer cancel()
		b.FollowPartition(ctx, "topic", 0, 1, nil)
		if broker.fetches < 10 || broker.fetches > 11 {
			t.Errorf("%d fetches, want one in each of 10 intervals", broker.fetches)
		}
	})
}
