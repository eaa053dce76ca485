package sqlscan

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/testenv"
)

func TestEveryStatementFitsTheSchema(t *testing.T) {
	t.Parallel()
	statements, err := Find("cacheadvisor/...")
	if err != nil {
		t.Error(err)
	}
	if len(statements) < 100 {
		t.Fatalf("found only %d statements", len(statements))
	}
	conn, err := pgx.Connect(t.Context(), testenv.Database(t))
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close(t.Context())
	createTemporaryTables(t, conn, statements)

	namedArgument := regexp.MustCompile(`@[a-z]`)
	for _, statement := range statements {
		sql := statement.SQL
		if namedArgument.MatchString(sql) {
			sql, _, _ = pgx.NamedArgs{}.RewriteQuery(t.Context(), conn, sql, nil)
		}
		_, err := conn.PgConn().Prepare(t.Context(), "", sql, nil)
		if err != nil {
			t.Errorf("%s: %v\n%s", statement.Position, err, statement.SQL)
		}
	}
	t.Logf("prepared %d statements", len(statements))
}

// createTemporaryTables makes the tables in which imports stage their rows. One may
// be made from another, so it repeats until a round makes none. A statement that is
// wrong is left for the caller to report.
func createTemporaryTables(t *testing.T, conn *pgx.Conn, statements []Statement) {
	for progress := true; progress; {
		progress = false
		for _, statement := range statements {
			if !strings.Contains(statement.SQL, "CREATE TEMP") {
				continue
			}
			sql := strings.NewReplacer("ON COMMIT DROP", "", "IF NOT EXISTS", "").Replace(statement.SQL)
			_, err := conn.Exec(t.Context(), sql)
			if err == nil {
				progress = true
			}
		}
	}
}

func TestFindFollowsHowStatementsAreBuilt(t *testing.T) {
	t.Parallel()
	statements, err := Find("./testdata/sample")
	if err == nil || !strings.Contains(err.Error(), `os.Getenv("SQL")`) || strings.Contains(err.Error(), "OTHER") {
		t.Errorf("got the error %v, want one about the statement that is neither known nor exempt", err)
	}
	var got []string
	for _, statement := range statements {
		got = append(got, statement.SQL)
	}
	want := []string{
		"SELECT count(x) FROM a", "SELECT count(y) FROM b",
		"LOCK c", "DELETE FROM c WHERE z = ';'", "LOCK d", "DELETE FROM d WHERE z = ';'",
		"SELECT 1 ORDER BY 1",
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q\nwant %q", got, want)
	}
}
