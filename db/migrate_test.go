package db

import (
	"strings"
	"testing"

	"cacheadvisor/internal/testenv"
)

func TestMigrateSaysWhatToDo(t *testing.T) {
	t.Parallel()
	d, err := Open(t.Context(), testenv.EmptyDatabase(t))
	if err != nil {
		t.Fatal(err)
	}
	defer d.Close()
	f := importFixture{DB: d, t: t}
	says := func(err error, advice string) {
		t.Helper()
		if err == nil || !strings.Contains(err.Error(), advice) {
			t.Errorf("got %v, want the advice %q", err, advice)
		}
	}
	says(d.CheckSchema(t.Context()), "advisor migrate")
	for range 2 {
		_, err = d.Migrate()
		f.must(err)
		f.must(d.CheckSchema(t.Context()))
	}
	f.exec(`UPDATE schema_migrations SET version = version + 1`)
	_, err = d.Migrate()
	says(err, "upgrade the program")
	f.exec(`UPDATE schema_migrations SET version = 2, dirty = true`)
	_, err = d.Migrate()
	says(err, "SET version = 1, dirty = false")
}

func TestAFailedFirstMigrationNeedsNoRepair(t *testing.T) {
	t.Parallel()
	d, err := Open(t.Context(), testenv.EmptyDatabase(t))
	if err != nil {
		t.Fatal(err)
	}
	defer d.Close()
	f := importFixture{DB: d, t: t}
	f.exec(`CREATE TABLE title ()`)
	if _, err := d.Migrate(); err == nil || !strings.Contains(err.Error(), `"title" already exists`) {
		t.Fatalf("got %v", err)
	}
	f.expect(`SELECT tablename FROM pg_tables WHERE schemaname = 'public'`, "title")

	// The first release left the version dirty, and advised setting it to 0.
	f.exec(`DROP TABLE title; CREATE TABLE schema_migrations AS SELECT 0::bigint AS version, false AS dirty`)
	_, err = d.Migrate()
	f.must(err)
}

func TestABadURLIsNotQuoted(t *testing.T) {
	if _, err := Open(t.Context(), "postgres://ops:hunter2@127.0.0.1:port/db"); err == nil || strings.Contains(err.Error(), "hunter2") {
		t.Errorf("got %v", err)
	}
}
