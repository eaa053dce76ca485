package testenv

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"time"

	"github.com/gofrs/flock"
	"github.com/moby/moby/api/types/container"
	"github.com/moby/moby/api/types/network"
	"github.com/moby/moby/client"
	"github.com/testcontainers/testcontainers-go"
	"github.com/testcontainers/testcontainers-go/wait"
)

const (
	defaultPostgresImage = "postgres:17.5-alpine"
	defaultKafkaImage    = "apache/kafka:4.1.0"
	// containerTimeout allows for pulling an image.
	containerTimeout = 5 * time.Minute

	kafkaPort    = "9092/tcp"
	kafkaDataDir = "/tmp/kafka-logs"
	// kafkaStarted is the line that a broker logs once it is ready.
	kafkaStarted = "Kafka Server started"
)

// useContainers reports whether servers come from containers, and not from the embedded stack.
func useContainers() bool {
	choice := os.Getenv("ADVISOR_TEST_SERVICES")
	return choice == "containers" || (choice == "" && dockerAnswers())
}

// dockerAnswers asks $DOCKER_HOST if it is set, and otherwise the usual sockets that exist.
var dockerAnswers = sync.OnceValue(func() bool {
	if os.Getenv("DOCKER_HOST") != "" {
		return pings(client.FromEnv)
	}
	for _, socket := range []string{"/var/run/docker.sock", "$XDG_RUNTIME_DIR/docker.sock", "$HOME/.docker/run/docker.sock"} {
		socket = os.ExpandEnv(socket)
		if _, err := os.Stat(socket); err == nil && pings(client.WithHost("unix://"+socket)) {
			return true
		}
	}
	return false
})

func pings(where client.Opt) bool {
	docker, err := client.New(where)
	if err != nil {
		return false
	}
	defer docker.Close()
	ctx, cancel := context.WithTimeout(context.Background(), 5*time.Second)
	defer cancel()
	_, err = docker.Ping(ctx, client.PingOptions{})
	return err == nil
}

func postgresContainer() (service, error) {
	command := []string{"postgres", "-c", "fsync=off"}
	for _, setting := range testSettings {
		command = append(command, "-c", setting)
	}
	image := cmp.Or(os.Getenv("ADVISOR_TEST_POSTGRES_IMAGE"), defaultPostgresImage)
	password := testcontainers.SessionID()
	s, err := runContainer("postgres", image, "5432/tcp", func(string) []testcontainers.ContainerCustomizer {
		return []testcontainers.ContainerCustomizer{
			testcontainers.WithEnv(map[string]string{"POSTGRES_PASSWORD": password}),
			testcontainers.WithCmd(command...),
		}
	})
	if err != nil {
		return s, err
	}
	s.address = "postgres://postgres:" + password + "@" + s.address + "/postgres"
	// While the official image initializes, its server is not on TCP.
	poll(func() bool { err = execute(s.address); return err == nil })
	return s, err
}

func kafkaContainer() (service, error) {
	return runContainer("kafka", kafkaImage(), kafkaPort, kafkaOptions)
}

func kafkaImage() string { return cmp.Or(os.Getenv("ADVISOR_TEST_KAFKA_IMAGE"), defaultKafkaImage) }

// kafkaOptions sets up one broker, which clients reach at the given address.
func kafkaOptions(address string) []testcontainers.ContainerCustomizer {
	return []testcontainers.ContainerCustomizer{
		testcontainers.WithEnv(map[string]string{
			"KAFKA_NODE_ID":                          "1",
			"KAFKA_PROCESS_ROLES":                    "broker,controller",
			"KAFKA_LISTENERS":                        "CLIENT://:9092,CONTROLLER://localhost:9093,BROKER://localhost:9094",
			"KAFKA_ADVERTISED_LISTENERS":             "CLIENT://" + address + ",BROKER://localhost:9094",
			"KAFKA_LISTENER_SECURITY_PROTOCOL_MAP":   "CLIENT:PLAINTEXT,CONTROLLER:PLAINTEXT,BROKER:PLAINTEXT",
			"KAFKA_INTER_BROKER_LISTENER_NAME":       "BROKER",
			"KAFKA_CONTROLLER_LISTENER_NAMES":        "CONTROLLER",
			"KAFKA_CONTROLLER_QUORUM_VOTERS":         "1@localhost:9093",
			"KAFKA_AUTO_CREATE_TOPICS_ENABLE":        "false",
			"KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR": "1",
			"KAFKA_OFFSETS_TOPIC_NUM_PARTITIONS":     "1",
			// The defaults need three brokers, and a transaction would wait for them for ever.
			"KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR": "1",
			"KAFKA_TRANSACTION_STATE_LOG_MIN_ISR":            "1",
			"KAFKA_TRANSACTION_STATE_LOG_NUM_PARTITIONS":     "1",

			"KAFKA_LOG_DIRS":                         kafkaDataDir,
			"KAFKA_LOG_CLEANER_BACKOFF_MS":           cleanerBackoffMillis,
			"KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS": "0",
		}),
		testcontainers.WithWaitStrategyAndDeadline(containerTimeout,
			wait.ForLog(kafkaStarted).WithStartupTimeout(containerTimeout)),
	}
}

// runContainer starts a container with one port on loopback, or joins the one
// that another package of the same 'go test' has started. Testcontainers' reaper
// removes it after the last. The address is chosen beforehand and passed to
// configure, because a Kafka broker has to know it.
func runContainer(name, image, port string, configure func(address string) []testcontainers.ContainerCustomizer) (service, error) {
	ctx, cancel := context.WithTimeout(context.Background(), containerTimeout)
	defer cancel()
	lock := flock.New(filepath.Join(os.TempDir(), fmt.Sprintf("cacheadvisor-test-%s-%d.lock", name, os.Getuid())))
	if err := lock.Lock(); err != nil {
		return service{}, err
	}
	defer lock.Close()

	address, err := freeAddress()
	if err != nil {
		return service{}, err
	}
	running, err := testcontainers.Run(ctx, image, append(configure(address.String()),
		testcontainers.WithReuseByName(fmt.Sprintf("cacheadvisor-%s-%.12s", name, testcontainers.SessionID())),
		publishPort(port, address))...)
	if err != nil {
		return service{}, err
	}
	mapped, err := running.MappedPort(ctx, port)
	return service{
		address: netip.AddrPortFrom(address.Addr(), mapped.Num()).String(),
		source:  fmt.Sprintf("testcontainers: image %s, container %.12s", image, running.GetContainerID()),
	}, err
}

// publishPort makes a container's port reachable at the given address.
func publishPort(port string, address netip.AddrPort) testcontainers.CustomizeRequestOption {
	return func(request *testcontainers.GenericContainerRequest) error {
		binding := network.PortBinding{HostIP: address.Addr(), HostPort: strconv.Itoa(int(address.Port()))}
		request.ExposedPorts = append(request.ExposedPorts, port)
		request.HostConfigModifier = func(host *container.HostConfig) {
			host.PortBindings = network.PortMap{network.MustParsePort(port): {binding}}
		}
		return nil
	}
}

func freeAddress() (netip.AddrPort, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return netip.AddrPort{}, err
	}
	defer listener.Close()
	return netip.ParseAddrPort(listener.Addr().String())
}
