// Package stack runs the services that Cache Advisor depends on, with their data in one
// folder: a real Postgres and an in-process Kafka broker, both on loopback. 'advisor
// stack' and the demo use it. Start returns once both are ready.
package stack

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"
	"github.com/twmb/franz-go/pkg/kfake"

	"cacheadvisor/db"
	"cacheadvisor/internal/offline/stack/postgres"
	"cacheadvisor/internal/shared/bus"
)

// database is the one that initdb creates. A private server needs no other.
const database = "postgres"

// Config describes a stack.
type Config struct {
	// Dir holds all its data. It is created if need be.
	Dir string
	// Temporary deletes Dir when the stack ends, even by SIGKILL.
	Temporary bool
	// NoSync gives up surviving a power cut, for speed.
	NoSync bool
	// PostgresBin holds initdb and postgres. If empty, they are looked for, or downloaded.
	PostgresBin string
	// PostgresSettings are server parameters, each as name=value.
	PostgresSettings []string
	// TopicPrefix starts the topics' names; bus.DefaultTopicPrefix if empty.
	TopicPrefix string
}

// Stack is a running stack, with the schema migrated and the topics made.
type Stack struct {
	DatabaseURL     string
	KafkaBroker     string
	PostgresVersion string
	// EnvFile has an export line for each address. It exists only while they answer.
	EnvFile string

	lock     *flock.Flock
	postgres *postgres.Server
	kafka    *kfake.Cluster
}

// Start returns once the stack is ready. It refuses a folder that another is using.
func Start(ctx context.Context, config Config) (_ *Stack, err error) {
	config.Dir, err = filepath.Abs(config.Dir)
	if err != nil {
		return nil, err
	}
	s := &Stack{EnvFile: filepath.Join(config.Dir, envFile)}
	s.lock, err = lockFolder(config.Dir)
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, s.release())
		}
	}()
	if err := s.startServers(ctx, config); err != nil {
		return nil, err
	}
	if err := s.migrate(ctx); err != nil {
		return nil, err
	}
	if err := s.createTopics(ctx, config.TopicPrefix); err != nil {
		return nil, err
	}
	return s, s.writeEnv()
}

// Wait returns nil when ctx ends, or an error if Postgres ends first.
func (s *Stack) Wait(ctx context.Context) error {
	select {
	case <-ctx.Done():
		return nil
	case <-s.postgres.Exited():
		return s.postgres.Failure()
	}
}

// Stop shuts both servers down and waits for them. Call it once.
func (s *Stack) Stop() error { return errors.Join(os.RemoveAll(s.EnvFile), s.release()) }

// release stops whichever servers have started, and unlocks the folder.
func (s *Stack) release() (err error) {
	if s.kafka != nil {
		s.kafka.Close()
	}
	if s.postgres != nil {
		err = s.postgres.Stop()
	}
	return errors.Join(err, s.lock.Close())
}

func (s *Stack) startServers(ctx context.Context, config Config) error {
	saved, err := loadManifest(config.Dir)
	if err != nil {
		return err
	}
	// The broker's port is taken first, so that Postgres cannot be given it by chance.
	listener, err := postgres.Listen(saved.KafkaPort)
	if err != nil {
		return fmt.Errorf("find a port for the Kafka broker: %w", err)
	}
	s.kafka, err = startBroker(listener, config)
	if err != nil {
		return fmt.Errorf("start the Kafka broker: %w", err)
	}
	s.KafkaBroker = listener.Addr().String()

	leftovers := []string{s.EnvFile}
	if config.Temporary {
		leftovers = append(leftovers, config.Dir)
	}
	s.postgres, err = postgres.Start(ctx, postgres.Config{
		Dir: filepath.Join(config.Dir, postgresDir), BinDir: config.PostgresBin, Port: saved.PostgresPort,
		NoSync: config.NoSync, Settings: config.PostgresSettings, RemoveOnExit: leftovers,
	})
	if err != nil {
		return err
	}
	s.DatabaseURL = s.postgres.URL(database)
	s.PostgresVersion = s.postgres.Version

	saved.PostgresPort = s.postgres.Port
	saved.KafkaPort = listener.Addr().(*net.TCPAddr).Port
	return saved.save(config.Dir)
}

func startBroker(listener net.Listener, config Config) (*kfake.Cluster, error) {
	options := []kfake.Opt{
		kfake.NumBrokers(1), kfake.DefaultNumPartitions(1),
		kfake.DataDir(filepath.Join(config.Dir, kafkaDir)),
		kfake.ListenFn(func(string, string) (net.Listener, error) { return listener, nil }),
	}
	if !config.NoSync {
		options = append(options, kfake.SyncWrites())
	}
	return kfake.NewCluster(options...)
}

func (s *Stack) migrate(ctx context.Context) error {
	store, err := db.Open(ctx, s.DatabaseURL)
	if err != nil {
		return err
	}
	defer store.Close()
	_, err = store.Migrate()
	return err
}

// createTopics lets any Kafka client publish a purge before the advisor has run.
func (s *Stack) createTopics(ctx context.Context, prefix string) error {
	events, err := bus.Open(bus.Config{Brokers: []string{s.KafkaBroker}, TopicPrefix: prefix})
	if err != nil {
		return err
	}
	defer events.Close()
	return events.EnsureTopics(ctx, events.PurgeTopic(), events.StatusTopic())
}
