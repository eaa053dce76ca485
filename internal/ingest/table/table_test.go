package table

import (
	"bytes"
	"fmt"
	"io"
	"math"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/parquet-go/parquet-go"

	"cacheadvisor/internal/ingest/lines"
	"cacheadvisor/internal/ingest/value"
)

var sales = Schema{
	Required: [][]string{{"shop_id", "day"}},
	Optional: []string{"amount"},
	Numbers:  []string{"amount"},
	Dates:    []string{"day"},
}

const cleanSales = `café, "A" 2026-04-03 1234; b 2026-04-13 0.5; `

func readSales(name string, r io.Reader, o Options) (string, error) {
	t, err := Open(name, r, sales, o)
	if err != nil {
		return "", err
	}
	defer t.Close()
	var rows strings.Builder
	for t.Next() {
		t.Need("shop_id", "day")
		fmt.Fprintf(&rows, "%s %s %v; ", t.ID("shop_id"), t.Date("day"), t.Float("amount", 0, math.MaxInt32))
	}
	return rows.String(), t.Err()
}

var savedSales = map[string]string{
	"clean":               "shop_id,day,amount\n\"café, \"\"A\"\"\",2026-04-03,1234\nb,2026-04-13,0.5\n",
	"tabs, unquoted":      "shop_id\tday\tamount\ncafé, \"A\"\t2026-04-03\t1234\nb\t2026-04-13\t0.5",
	"German":              "sep=;\r\nShop ID;Day;Amount\r\ncafé, \"A\";03.04.2026;1.234\r\nb;13.04.2026;0,5\r\n;;\r\n",
	"American":            "shop_id,day,amount\n\"café, \"\"A\"\"\",4/3/2026,\"1,234\"\nb,4/13/2026,.5\n",
	"British":             "shop_id|day|amount\ncafé, \"A\"|03/04/2026|1,234\nb|13/04/2026|0.5\n",
	"a report":            "[Draft] Sales, by shop\nExported: today\n\n,Amount ,Note,DAY,shopId,\n0,1234,\"two\nlines\",2026-04-03, \"cafe\u0301, \"\"A\"\"\" ,\n \n1,0.5,,2026-04-13,b,\nTotal,1234.5,,,,\n",
	"joined and fenced":   "```csv\nshop_id;day;amount\ncafé, \"A\";2026-04-03;1234\nshop_id;day;amount\nb;2026-04-13;0.5\n```\n",
	"JSON Lines":          `{"shop_id":"café, \"A\"","day":"2026-04-03","amount":1.234e3}` + "\n\n" + `{"amount":"0.5","x":{"y":"}"},"day":"2026-04-13","Shop ID":"b"}`,
	"JSON in an envelope": `{"data":[{"shop_id":"café, \"A\"","day":"2026-04-03","amount":1234},{"shop_id":"b","day":"2026-04-13","amount":0.5}],"next":null}`,
	"JSON array":          "// sales\n[\n {\"shop_id\": \"caf\\u00e9, \\\"A\\\"\",\n  \"day\": \"2026-04-03\", \"amount\": 1234},\n {\"shop_id\": \"b\", \"day\": \"2026-04-13\", \"amount\": 0.5}\n]\n",
}

func TestEveryWayOfSavingGivesTheSameRows(t *testing.T) {
	for name, saved := range savedSales {
		if got, err := readSales(name, strings.NewReader(saved), Options{}); err != nil || got != cleanSales {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

func TestErrorsNameTheLineTheColumnAndTheCause(t *testing.T) {
	const header, object = "shop_id,day,amount\n", `{"shop_id":"a","day":"2026-04-03"}` + "\n"
	for saved, want := range map[string]string{
		"\n":                                                    "f: the file is empty",
		"Sales\nshop_id,date\n":                                 "f: line 2: no column day",
		"shop_id,day,Day\n":                                     "f: line 1: column day is there twice",
		header + "\n,2026-04-03,1\n":                            "f: line 3, column shop_id: the value is missing",
		header + "#N/A,2026-04-03,1\n":                          "f: line 2, column shop_id: #N/A is the error of a spreadsheet's formula",
		header + "a,n/a,1\n":                                    `f: line 2, column day: "n/a" is not a date`,
		header + "a,2026-04-03,-1\n":                            `f: line 2, column amount: "-1" is negative`,
		header + "a,2026-04-03\n":                               "f: line 2: the row ends before column amount",
		header + "a,2026-04-03,1,5\n":                           "f: line 2: the row has 4 fields",
		header + "\"a,2026-04-03,1\nb,2026-04-03,1\n":           "f: line 2: a quote is opened and not closed",
		header + "\"a,2026-04-03,1\n\"b\",2026-04-03,1\n":       "f: line 2: a quote is opened and not closed",
		header + "\"" + strings.Repeat("a\n", lines.MaxBytes):   "limit of 1 MiB for a row",
		header + "a\x1b[0m,2026-04-03,1\n":                      "holds a control character",
		header + strings.Repeat("a", 300) + ",2026-04-03,1\n":   "limit of 256 bytes",
		header + "a,13/04/2026,1\na,04/13/2026,1\n":             `f: line 3, column day: "04/13/2026" is not in the order dmy`,
		strings.Repeat("x,", maxColumns) + header:               "no column",
		"shop_id,day" + strings.Repeat(",x", maxColumns) + "\n": "more columns than the limit",
		object + `{"shop_id":"a"}`:                              "f: line 2, column day: the value is missing",
		object + `{"shop_id":"a",}`:                             "f: line 2: this is not valid JSON",
		object + `{"shop_id":"a"`:                               "f: line 2: a JSON object is not closed",
		object + "42":                                           `f: line 2: "42" is not a JSON object`,
		"[" + object:                                            "the JSON array is not closed",
		`{"day":"1","Day":"2"}`:                                 `key "Day" is there twice`,
		`{"a":` + strings.Repeat("[", 100_000) + "}":            "nested deeper than the limit",
		"PAR1 and then nothing like it":                         "the Parquet file is damaged",
	} {
		if _, err := readSales("f", strings.NewReader(saved), Options{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60q: got %v, want %q", saved, err, want)
		}
	}
}

func TestAmbiguityNamesTheFlagThatSettlesIt(t *testing.T) {
	for flag, c := range map[string]struct {
		row     string
		options Options
	}{
		"--date-order": {"é;03/04/2026;1234", Options{DateOrder: value.DayFirst}},
		"--decimal":    {"é;2026-04-03;1.234", Options{Decimal: value.Comma}},
		"--encoding":   {"\xe9;2026-04-03;1234", Options{Options: lines.Options{Encoding: "windows-1252"}}},
	} {
		saved := "shop_id;day;amount\n" + c.row
		if _, err := readSales("f", strings.NewReader(saved), Options{}); err == nil || !strings.Contains(err.Error(), flag) {
			t.Errorf("without %s: %v", flag, err)
		}
		if got, err := readSales("f", strings.NewReader(saved), c.options); err != nil || got != "é 2026-04-03 1234; " {
			t.Errorf("with %s: got %q, %v", flag, got, err)
		}
	}
}

func TestCountsShowTheDecimalMark(t *testing.T) {
	schema := Schema{Required: [][]string{{"a", "b"}}, Counts: []string{"a", "b"}}
	for saved, want := range map[string]string{
		"a;b\n1.000;1.234":    "1000 <nil>",
		"a;b\n1.000;1234.000": "1 <nil>",
		"a,b\n\"1,000\",2":    "1000 <nil>",
		"a\tb\n1.000\t2":      "--decimal",
		"a,b\n1.234,2":        "not a whole number",
	} {
		r, err := Open("f", strings.NewReader(saved), schema, Options{})
		if err != nil || !r.Next() {
			t.Fatal(err)
		}
		if got := fmt.Sprint(r.Count("a", value.Int, 9999), r.Err()); !strings.Contains(got, want) {
			t.Errorf("%q: got %s, want %s", saved, got, want)
		}
	}
}

func asParquet[T any](t testing.TB, rows ...T) *bytes.Buffer {
	t.Helper()
	var file bytes.Buffer
	if err := parquet.Write(&file, rows, parquet.MaxRowsPerRowGroup(1), parquet.Compression(&parquet.Snappy)); err != nil {
		t.Fatal(err)
	}
	return &file
}

func TestParquet(t *testing.T) {
	type typed struct {
		Tags   []string `parquet:"tags,list"`
		Shop   string   `parquet:"Shop ID,dict"`
		Day    int32    `parquet:"day,date"`
		Amount int64    `parquet:"amount,decimal(3:18)"`
	}
	file := asParquet(t, typed{[]string{"x", "y"}, `café, "A"`, 20546, 1234_000}, typed{nil, "b", 20556, 500})
	if got, err := readSales("f", file, Options{}); err != nil || got != cleanSales {
		t.Errorf("typed: got %q, %v", got, err)
	}

	type partitioned struct {
		Day    time.Time `parquet:"day,timestamp(millisecond)"`
		Amount *float64  `parquet:"amount,optional"`
	}
	day, negative := time.Date(2026, time.April, 3, 0, 0, 0, 0, time.UTC), -1.5
	got, err := readSales("sales/shop_id=a%20b/0.parquet", asParquet(t, partitioned{day, nil}, partitioned{day, &negative}), Options{})
	if !strings.HasPrefix(got, "a b 2026-04-03 0; ") || err == nil || !strings.Contains(err.Error(), `row 2, column amount: "-1.5" is negative`) {
		t.Errorf("partitioned: got %q, %v", got, err)
	}
}

func TestColumnsInFolderNamesAreReadInEveryFormat(t *testing.T) {
	type amount struct {
		Amount float64 `parquet:"amount"`
	}
	for _, saved := range []string{"amount\n5\n", `{"amount":5}`, asParquet(t, amount{5}).String()} {
		got, err := readSales("shop_id=a/year=2026/month=4/day=3/part-0", strings.NewReader(saved), Options{})
		if got != "a 2026-04-03 5; " || err != nil {
			t.Errorf("%.20q: got %q, %v", saved, got, err)
		}
	}
	if got, err := readSales("shop_id=a/f", strings.NewReader(savedSales["clean"]), Options{}); got != cleanSales || err != nil {
		t.Errorf("the file's own column: got %q, %v", got, err)
	}
}

func TestRowThatIsWholeWithoutItsFolderIsTheSameRowInAnyFolder(t *testing.T) {
	for saved, want := range map[string]string{"shop_id,day\na,2026-04-03": "\x00a\x002026-04-03", "day\n2026-04-03": "\x002026-04-03\x005\x00b"} {
		r, err := Open("amount=5/shop_id=b/f", strings.NewReader(saved), sales, Options{})
		if err != nil || !r.Next() {
			t.Fatal(err)
		}
		if got := string(r.AppendRow(nil)); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestParquetNumbersKeepTheirMeaning(t *testing.T) {
	type sale struct {
		Shop   uint64  `parquet:"shop_id"`
		Day    string  `parquet:"day"`
		Amount float64 `parquet:"amount"`
	}
	got, err := readSales("f", asParquet(t, sale{math.MaxUint64, "2026-04-03", math.NaN()}), Options{})
	if got != "18446744073709551615 2026-04-03 0; " || err != nil {
		t.Errorf("got %q, %v", got, err)
	}
}

// pyarrow wrote the file, with an empty batch before and after its one row.
func TestParquetRowGroupsMayBeEmpty(t *testing.T) {
	file, err := os.ReadFile("testdata/empty_row_groups.parquet")
	if err != nil {
		t.Fatal(err)
	}
	if got, err := readSales("f", bytes.NewReader(file), Options{}); got != "a 2026-04-03 0; " || err != nil {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestDamagedParquetIsAnErrorAndNoCrash(t *testing.T) {
	type sale struct {
		Shop string `parquet:"shop_id,dict"`
		Day  int32  `parquet:"day,date"`
	}
	file, refused := asParquet(t, sale{"a", 20546}).Bytes(), 0
	for i := range file {
		for _, flip := range []byte{0x01, 0xf0} {
			file[i] ^= flip
			if _, err := readSales("f", bytes.NewReader(file), Options{}); err != nil {
				refused++
			}
			file[i] ^= flip
		}
	}
	// The rest is in statistics and indexes, which are not read.
	if refused < len(file)/2 {
		t.Errorf("only %d of %d damaged copies were refused", refused, 2*len(file))
	}
}

func FuzzTable(f *testing.F) {
	for _, saved := range savedSales {
		f.Add([]byte(saved))
	}
	f.Fuzz(func(t *testing.T, saved []byte) {
		_, err := readSales("f", bytes.NewReader(saved), Options{})
		if err != nil && !strings.HasPrefix(err.Error(), "f: ") {
			t.Errorf("the error does not name the file: %v", err)
		}
	})
}
