// Package postgres runs a private PostgreSQL server that cannot outlive the program that
// started it.
//
// Start finds an installed server (locate.go) or downloads one (download.go), prepares
// its data folder (cluster.go), and runs it under a small shell script that stops it
// when this program ends (janitor.go). Under root, the server runs as another user.
package postgres

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

const (
	superuser    = "advisor"
	logFile      = "log"
	pollInterval = 20 * time.Millisecond
	// portAttempts allows for a port that was free when it was chosen, and is taken before
	// the server binds it.
	portAttempts = 3
)

// Config describes a server.
type Config struct {
	// Dir holds the data, the password and the log. It is created if need be.
	Dir string
	// BinDir holds initdb and postgres. If empty, they are looked for, or downloaded.
	BinDir string
	// Port is used if it is free. Otherwise, or if it is 0, another is chosen.
	Port int
	// NoSync gives up surviving a power cut, for speed.
	NoSync bool
	// Settings are server parameters, each as name=value.
	Settings []string
	// RemoveOnExit lists paths to delete even if this program is killed: files
	// as the server starts to shut down, and folders once it has.
	RemoveOnExit []string
}

// Server is a running PostgreSQL.
type Server struct {
	// Port is its port on 127.0.0.1.
	Port int
	// Version is its release, such as "15.18".
	Version string

	cluster *cluster
	exited  chan struct{}
}

// Start creates the cluster if it is new, and returns once it takes connections.
func Start(ctx context.Context, config Config) (_ *Server, err error) {
	c, err := openCluster(ctx, config)
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			err = errors.Join(err, c.close())
		}
	}()
	if err := c.initialize(ctx, config.NoSync); err != nil {
		return nil, err
	}
	s := &Server{cluster: c, Version: c.programs.version}
	for attempt := 1; ; attempt++ {
		s.Port, err = freePort(config.Port)
		if err != nil {
			return nil, err
		}
		err = s.launch(config)
		if err != nil {
			return nil, err
		}
		err = s.awaitReady(ctx)
		if err == nil {
			return s, nil
		}
		if attempt == portAttempts || !strings.Contains(err.Error(), "could not bind") {
			return nil, err
		}
	}
}

// URL returns the connection string of a database, for the superuser.
func (s *Server) URL(database string) string {
	u := url.URL{
		Scheme: "postgres", User: url.UserPassword(superuser, s.cluster.password),
		Host: loopback(s.Port), Path: "/" + database,
	}
	return u.String()
}

// Exited is closed when the server has ended, for whatever reason.
func (s *Server) Exited() <-chan struct{} { return s.exited }

// Failure explains an exit that Stop did not ask for.
func (s *Server) Failure() error {
	const shown = 4
	path := filepath.Join(s.cluster.dir, logFile)
	log, _ := os.ReadFile(path) // If the log cannot be read, its path is still of use.
	lines := strings.Split(strings.TrimSpace(string(log)), "\n")
	tail := lines[max(0, len(lines)-shown):]
	return fmt.Errorf("the Postgres server has stopped; %s ends:\n%s", path, strings.Join(tail, "\n"))
}

// Stop shuts the server down and waits for all its processes. Call it once.
func (s *Server) Stop() error {
	err := s.cluster.close()
	<-s.exited
	return err
}

func (s *Server) launch(config Config) error {
	settings := []string{
		"listen_addresses=127.0.0.1", "port=" + strconv.Itoa(s.Port),
		// A socket's path may have only about 100 bytes, which a folder easily exceeds.
		"unix_socket_directories=",
		"max_connections=200", "max_wal_size=4GB",
	}
	if config.NoSync {
		settings = append(settings, "fsync=off", "synchronous_commit=off", "full_page_writes=off")
	}
	args := []string{"-D", s.cluster.serverPath(dataDir)}
	for _, setting := range append(settings, config.Settings...) {
		args = append(args, "-c", setting)
	}
	log, err := os.Create(filepath.Join(s.cluster.dir, logFile))
	if err != nil {
		return err
	}
	defer log.Close()
	cmd := s.cluster.command("postgres", args...)
	cmd.Stdout = log
	cmd.Stderr = log
	wait, err := s.cluster.janitor.start(cmd)
	if err != nil {
		return fmt.Errorf("start Postgres: %w", err)
	}
	exited := make(chan struct{})
	s.exited = exited
	go func() {
		_ = wait() // Failure reports the log, which says more than the exit status.
		close(exited)
	}()
	return nil
}

// awaitReady waits until the server takes connections. It has no deadline of its own,
// because recovery after a crash can take any time.
func (s *Server) awaitReady(ctx context.Context) error {
	const startingUp = "57P03"
	for {
		conn, err := pgconn.Connect(ctx, s.URL("postgres")+"?connect_timeout=5")
		if err == nil {
			return conn.Close(ctx)
		}
		if refusal, ok := errors.AsType[*pgconn.PgError](err); ok && refusal.Code != startingUp {
			return fmt.Errorf("connect to the Postgres in %s: %w", s.cluster.dir, refusal)
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-s.exited:
			return s.Failure()
		case <-time.After(pollInterval):
		}
	}
}

// Listen listens on a loopback port: the preferred one if it is free, else any.
func Listen(preferred int) (net.Listener, error) {
	listener, err := net.Listen("tcp", loopback(preferred))
	if errors.Is(err, syscall.EADDRINUSE) {
		return net.Listen("tcp", loopback(0))
	}
	return listener, err
}

func freePort(preferred int) (int, error) {
	listener, err := Listen(preferred)
	if err != nil {
		return 0, fmt.Errorf("find a port for Postgres: %w", err)
	}
	return listener.Addr().(*net.TCPAddr).Port, listener.Close()
}

func loopback(port int) string { return net.JoinHostPort("127.0.0.1", strconv.Itoa(port)) }
