package bus

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"
	"time"

	"github.com/segmentio/kafka-go"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
)

const (
	fetchMaxBytes = 2 << 20
	// maxResponseBytes guards against a peer that does not speak Kafka's protocol.
	maxResponseBytes = 256 << 20

	// The newest versions of each request that are used. They are the first to name topics by id.
	fetchVersion       = 13
	metadataVersion    = 12
	listOffsetsVersion = 4
)

// errNoPartition means that the topic, or that partition of it, does not exist now.
var errNoPartition = errors.New("no such partition")

var (
	requestFormatter = kmsg.NewRequestFormatter(kmsg.FormatterClientID(clientID))
	decompressor     = kgo.DefaultDecompressor()
)

// leader is a connection to the broker that leads one partition.
//
// Records are fetched and decoded with franz-go, because kafka-go hides three
// things that a reader needs: where a batch with no records ends, which
// transactions were aborted, and the topic's id.
type leader struct {
	conn        net.Conn
	unwatch     func() bool
	maxVersions map[int16]int16

	topic     string
	topicID   [16]byte // zero on brokers older than Kafka 2.8
	partition int32
}

// dialLeader returns a connection that is closed when ctx is done.
func (b *Bus) dialLeader(ctx context.Context, topic string, partition int) (*leader, error) {
	var failure error
	for _, broker := range b.brokers {
		l := &leader{topic: topic, partition: int32(partition)}
		address := ""
		failure = l.dial(ctx, b.dialer, broker)
		if failure == nil {
			address, failure = l.locate()
		}
		if failure == nil && address != broker {
			l.close()
			failure = l.dial(ctx, b.dialer, address)
		}
		if failure == nil {
			return l, nil
		}
		l.close()
		if errors.Is(failure, errNoPartition) {
			break
		}
	}
	return nil, failure
}

// dial lets kafka-go authenticate, and then takes over the connection.
func (l *leader) dial(ctx context.Context, settings *kafka.Dialer, address string) error {
	dialer := *settings
	dialer.TLS = nil
	dialer.DialFunc = func(dialCtx context.Context, network, address string) (conn net.Conn, err error) {
		if settings.TLS != nil {
			conn, err = (&tls.Dialer{Config: settings.TLS}).DialContext(dialCtx, network, address)
		} else {
			conn, err = new(net.Dialer).DialContext(dialCtx, network, address)
		}
		if err == nil {
			l.conn = conn
			l.unwatch = context.AfterFunc(ctx, func() { conn.Close() })
		}
		return conn, err
	}
	conn, err := dialer.DialContext(ctx, "tcp", address)
	if err != nil {
		return err
	}
	_ = conn.SetDeadline(time.Now().Add(requestTimeout)) // It always returns nil.
	versions, err := conn.ApiVersions()
	l.maxVersions = map[int16]int16{}
	for _, v := range versions {
		l.maxVersions[v.ApiKey] = v.MaxVersion
	}
	return err
}

func (l *leader) close() {
	if l.conn != nil {
		l.unwatch()
		l.conn.Close()
	}
}

// locate notes the topic's id, and returns the address of the partition's leader.
func (l *leader) locate() (string, error) {
	request := kmsg.NewPtrMetadataRequest()
	request.Topics = []kmsg.MetadataRequestTopic{{Topic: &l.topic}}
	var response kmsg.MetadataResponse
	if err := l.ask(request, metadataVersion, &response); err != nil {
		return "", err
	}
	if len(response.Topics) != 1 || response.Topics[0].ErrorCode == kerr.UnknownTopicOrPartition.Code {
		return "", errNoPartition
	}
	topic := response.Topics[0]
	if topic.ErrorCode != 0 {
		return "", kerr.ErrorForCode(topic.ErrorCode)
	}
	l.topicID = topic.TopicID
	for _, partition := range topic.Partitions {
		if partition.Partition != l.partition {
			continue
		}
		for _, broker := range response.Brokers {
			if broker.NodeID == partition.Leader {
				return net.JoinHostPort(broker.Host, strconv.Itoa(int(broker.Port))), nil
			}
		}
		return "", kerr.LeaderNotAvailable
	}
	return "", errNoPartition
}

// fetched is the answer to one fetch.
type fetched struct {
	records []*kgo.Record
	// next is past the records, and past any transaction markers, aborted records
	// and compacted batches among them. end is where the readable log ends.
	next, end int64
}

// fetch waits up to the given time for a record. With committed set, it leaves
// out the records of transactions that are open or were aborted.
func (l *leader) fetch(offset int64, wait time.Duration, committed bool) (fetched, error) {
	partition := kmsg.NewFetchRequestTopicPartition()
	partition.Partition = l.partition
	partition.FetchOffset = offset
	partition.PartitionMaxBytes = fetchMaxBytes
	request := kmsg.NewPtrFetchRequest()
	request.MinBytes = 1
	request.MaxWaitMillis = int32(wait.Milliseconds())
	request.Topics = []kmsg.FetchRequestTopic{{Topic: l.topic, TopicID: l.topicID, Partitions: []kmsg.FetchRequestTopicPartition{partition}}}
	options := kgo.ProcessFetchPartitionOpts{Offset: offset, IsolationLevel: kgo.ReadUncommitted()}
	if committed {
		request.IsolationLevel = 1
		options.IsolationLevel = kgo.ReadCommitted()
	}
	var response kmsg.FetchResponse
	if err := l.ask(request, fetchVersion, &response); err != nil {
		return fetched{}, err
	}
	if response.ErrorCode != 0 {
		return fetched{}, kerr.ErrorForCode(response.ErrorCode)
	}
	if len(response.Topics) != 1 || len(response.Topics[0].Partitions) != 1 {
		return fetched{}, errors.New("the broker's answer left out the partition")
	}
	decoded, next := kgo.ProcessFetchPartition(options, &response.Topics[0].Partitions[0], decompressor, nil)
	result := fetched{records: decoded.Records, next: next, end: decoded.HighWatermark}
	if committed {
		result.end = decoded.LastStableOffset
	}
	return result, decoded.Err
}

// offsetAt returns the first offset with a timestamp at or after the given
// millisecond, or -1 if there is none. It also takes Oldest and kafka.LastOffset.
func (l *leader) offsetAt(millisecond int64) (int64, error) {
	partition := kmsg.NewListOffsetsRequestTopicPartition()
	partition.Partition = l.partition
	partition.Timestamp = millisecond
	request := kmsg.NewPtrListOffsetsRequest()
	request.Topics = []kmsg.ListOffsetsRequestTopic{{Topic: l.topic, Partitions: []kmsg.ListOffsetsRequestTopicPartition{partition}}}
	var response kmsg.ListOffsetsResponse
	if err := l.ask(request, listOffsetsVersion, &response); err != nil {
		return 0, err
	}
	if len(response.Topics) != 1 || len(response.Topics[0].Partitions) != 1 {
		return 0, errors.New("the broker's answer left out the partition")
	}
	answer := response.Topics[0].Partitions[0]
	return answer.Offset, kerr.ErrorForCode(answer.ErrorCode)
}

// ask sends a request and reads its response. After an error the connection must be closed.
func (l *leader) ask(request kmsg.Request, newestVersion int16, response kmsg.Response) error {
	request.SetVersion(min(newestVersion, l.maxVersions[request.Key()]))
	response.SetVersion(request.GetVersion())
	if err := l.conn.SetDeadline(time.Now().Add(requestTimeout)); err != nil {
		return err
	}
	if _, err := l.conn.Write(requestFormatter.AppendRequest(nil, request, 0)); err != nil {
		return err
	}
	var length [4]byte
	if _, err := io.ReadFull(l.conn, length[:]); err != nil {
		return err
	}
	// The header is a correlation id and, in newer versions, an empty list of tags.
	headerBytes := uint32(4)
	if request.IsFlexible() {
		headerBytes++
	}
	size := binary.BigEndian.Uint32(length[:])
	if size < headerBytes || size > maxResponseBytes {
		return fmt.Errorf("the broker announced an answer of %d bytes", size)
	}
	body := make([]byte, size)
	if _, err := io.ReadFull(l.conn, body); err != nil {
		return err
	}
	return response.ReadFrom(body[headerBytes:])
}
