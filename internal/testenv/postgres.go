package testenv

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"sync"
	"testing"

	"github.com/golang-migrate/migrate/v4"
	migratepgx "github.com/golang-migrate/migrate/v4/database/pgx/v5"
	"github.com/golang-migrate/migrate/v4/source/iofs"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"

	"cacheadvisor/internal/offline/stack/postgres"
	"cacheadvisor/migrations"
)

var (
	postgresService = shared("Postgres", "ADVISOR_TEST_DATABASE_URL", postgresContainer, embeddedPostgres)

	// embeddedServer is kept, or the collector would close the pipe that keeps it running.
	embeddedServer *postgres.Server

	template struct {
		sync.Once
		name string
		err  error
	}
)

// testSettings let many tests share one server.
var testSettings = []string{"max_connections=500", "max_locks_per_transaction=256"}

// Database returns the URL of a new database with the current schema. It is
// dropped when the test ends.
func Database(t testing.TB) string {
	t.Helper()
	server := postgresService(t).address
	template.Do(func() { template.name, template.err = ensureTemplate(server) })
	if template.err != nil {
		t.Fatalf("migrate the template database: %v", template.err)
	}
	return newDatabase(t, server, template.name)
}

// EmptyDatabase is like Database, but without the schema.
func EmptyDatabase(t testing.TB) string {
	t.Helper()
	return newDatabase(t, postgresService(t).address, "template0")
}

func newDatabase(t testing.TB, server, from string) string {
	t.Helper()
	name := uniqueName()
	address, err := withDatabase(server, name)
	if err == nil {
		err = execute(server, "CREATE DATABASE "+name+" TEMPLATE "+from)
	}
	if err != nil {
		t.Fatalf("create a database: %v", err)
	}
	t.Cleanup(func() {
		if err := execute(server, "DROP DATABASE "+name+" WITH (FORCE)"); err != nil {
			t.Errorf("drop database %s: %v", name, err)
		}
	})
	return address
}

// ensureTemplate migrates a database once for each version of the schema,
// however many processes share the server.
func ensureTemplate(server string) (string, error) {
	name, err := templateName()
	if err != nil {
		return "", err
	}
	ctx := context.Background()
	conn, err := pgx.Connect(ctx, server)
	if err != nil {
		return "", err
	}
	defer conn.Close(ctx)
	if _, err := conn.Exec(ctx, `SELECT pg_advisory_lock(hashtext($1))`, name); err != nil {
		return "", err
	}
	var exists bool
	err = conn.QueryRow(ctx, `SELECT EXISTS (SELECT FROM pg_database WHERE datname = $1)`, name).Scan(&exists)
	if err != nil || exists {
		return name, err
	}
	draft := name + "_draft"
	if err := execute(server, "DROP DATABASE IF EXISTS "+draft, "CREATE DATABASE "+draft+" TEMPLATE template0"); err != nil {
		return "", err
	}
	if err := migrateUp(server, draft); err != nil {
		return "", err
	}
	// A template cannot be copied while anyone is connected to it.
	return name, execute(server, "ALTER DATABASE "+draft+" ALLOW_CONNECTIONS false", "ALTER DATABASE "+draft+" RENAME TO "+name)
}

func templateName() (string, error) {
	digest := sha256.New()
	err := fs.WalkDir(migrations.FS, ".", func(path string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		text, err := fs.ReadFile(migrations.FS, path)
		fmt.Fprintf(digest, "%s %s", path, text)
		return err
	})
	return fmt.Sprintf("test_template_%.8x", digest.Sum(nil)), err
}

func migrateUp(server, database string) (err error) {
	config, err := pgx.ParseConfig(server)
	if err != nil {
		return err
	}
	config.Database = database
	files, err := iofs.New(migrations.FS, ".")
	if err != nil {
		return err
	}
	driver, err := migratepgx.WithInstance(stdlib.OpenDB(*config), &migratepgx.Config{})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, driver.Close()) }()
	m, err := migrate.NewWithInstance("iofs", files, "pgx5", driver)
	if err != nil {
		return err
	}
	return m.Up()
}

func execute(server string, statements ...string) error {
	ctx := context.Background()
	conn, err := pgx.Connect(ctx, server)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	for _, statement := range statements {
		if _, err := conn.Exec(ctx, statement); err != nil {
			return err
		}
	}
	return nil
}

func withDatabase(server, name string) (string, error) {
	u, err := url.Parse(server)
	if err != nil || u.Scheme == "" {
		return "", errors.New("$ADVISOR_TEST_DATABASE_URL is not of the form postgres://user:password@host:port/database")
	}
	u.Path = "/" + name
	// It would win over the path, and send the test to a database that is not its own.
	query := u.Query()
	query.Del("dbname")
	query.Del("database")
	u.RawQuery = query.Encode()
	return u.String(), nil
}

func embeddedPostgres() (service, error) {
	dir, err := os.MkdirTemp("", "cacheadvisor-test-")
	if err != nil {
		return service{}, err
	}
	embeddedServer, err = postgres.Start(context.Background(), postgres.Config{
		Dir: dir, BinDir: os.Getenv("ADVISOR_POSTGRES_BIN"), NoSync: true,
		Settings: testSettings, RemoveOnExit: []string{dir},
	})
	if err != nil {
		return service{}, err
	}
	return service{embeddedServer.URL("postgres"), "the embedded stack: PostgreSQL " + embeddedServer.Version}, nil
}
