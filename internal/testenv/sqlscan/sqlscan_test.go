package sqlscan

import (
	"fmt"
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
	results := 0
	for _, statement := range statements {
		sql := statement.SQL
		if namedArgument.MatchString(sql) {
			sql, _, _ = pgx.NamedArgs{}.RewriteQuery(t.Context(), conn, sql, nil)
		}
		description, err := conn.PgConn().Prepare(t.Context(), "", sql, nil)
		if err == nil && statement.Result != nil {
			results++
			var columns []string
			for _, column := range description.Fields {
				columns = append(columns, column.Name)
			}
			err = statement.Result.Check(columns)
		}
		if err != nil {
			t.Errorf("%s: %v\n%s", statement.Position, err, statement.SQL)
		}
	}
	if results < 50 {
		t.Errorf("compared only %d results with their structs", results)
	}
	t.Logf("prepared %d statements, and compared %d results with their structs", len(statements)-results, results)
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

func TestFindPairsQueriesWithTheirStructs(t *testing.T) {
	t.Parallel()
	statements, err := Find("./testdata/results")
	if err == nil || strings.Count(err.Error(), "cannot tell which query") != 1 {
		t.Errorf("got the error %v, want one about the rows that come from another function", err)
	}
	var got []string
	for _, s := range statements {
		if s.Result != nil {
			got = append(got, fmt.Sprint(s.SQL, s.Result.Fields, s.Result.Lax))
		}
	}
	want := []string{
		"SELECT 1[TitleID] false", "SELECT 2[TitleID Views label] true", "SELECT 3[TitleID] false", "SELECT 4[TitleID] false",
	}
	if !slices.Equal(got, want) {
		t.Errorf("got %q\nwant %q", got, want)
	}
}

func TestCheckComparesColumnsWithFields(t *testing.T) {
	t.Parallel()
	for _, c := range []struct {
		name, fields, columns string
		lax, fits             bool
	}{
		{name: "another order and spelling", fields: "PoPID Views", columns: "views pop_id", fits: true},
		{name: "a field with no column", fields: "PoPID Views", columns: "views"},
		{name: "a lax field with no column", fields: "PoPID Views", columns: "views", lax: true, fits: true},
		{name: "a column with no field", fields: "Views", columns: "views coalesce", lax: true},
		{name: "two columns of one name", fields: "Count", columns: "count count", lax: true},
		{name: "two fields of one name", fields: "Version Version", columns: "version", lax: true},
	} {
		err := Result{Fields: strings.Fields(c.fields), Lax: c.lax}.Check(strings.Fields(c.columns))
		if (err == nil) != c.fits {
			t.Errorf("%s: got the error %v", c.name, err)
		}
	}
}
