package table

import (
	"archive/zip"
	"bytes"
	"fmt"
	"runtime"
	"strings"
	"testing"

	"github.com/parquet-go/parquet-go"
	"github.com/parquet-go/parquet-go/compress"
)

var eventSchema = Schema{Required: [][]string{{"id", "at"}}}

func workbookOf(properties, sharedStrings string, sheets ...string) []byte {
	parts := map[string]string{
		"xl/sharedStrings.xml": "<sst>" + sharedStrings + "</sst>",
		"xl/styles.xml": `<styleSheet><numFmts><numFmt numFmtId="164" formatCode="dd/mm/yyyy\ hh:mm"/><numFmt numFmtId="165" formatCode="000"/>
			<numFmt numFmtId="166" formatCode="[Red]0.0 &quot;days&quot;"/></numFmts><cellStyleXfs><xf numFmtId="14"/></cellStyleXfs>
			<cellXfs><xf numFmtId="0"/><xf numFmtId="14"/><xf numFmtId="164"/><xf numFmtId="20"/><xf numFmtId="165"/><xf numFmtId="166"/></cellXfs></styleSheet>`,
	}
	list := ""
	links := `<Relationship Id="s" Type="x/sharedStrings" Target="sharedStrings.xml"/><Relationship Id="y" Type="x/styles" Target="/xl/styles.xml"/>`
	for i, rows := range sheets {
		list += fmt.Sprintf(`<sheet name="Sheet%d" r:id="r%[1]d"/>`, i+1)
		links += fmt.Sprintf(`<Relationship Id="r%d" Type="x/worksheet" Target="%[1]d.xml"/>`, i+1)
		parts[fmt.Sprintf("xl/%d.xml", i+1)] = "<worksheet><sheetData>" + rows + "</sheetData></worksheet>"
	}
	parts["xl/workbook.xml"] = "<workbook><workbookPr " + properties + "/><sheets>" + list + "</sheets></workbook>"
	parts["xl/_rels/workbook.xml.rels"] = "<Relationships>" + links + "</Relationships>"
	var file bytes.Buffer
	archive := zip.NewWriter(&file)
	for name, text := range parts {
		w, _ := archive.Create(name)
		w.Write([]byte(text))
	}
	archive.Close()
	return file.Bytes()
}

const sheetHeader = `<row r="3"><c r="B3" t="inlineStr"><is><t>ID</t></is></c><c t="str"><f>"At"</f><v>At</v></c></row>`

func readRows(file []byte, options Options) (string, error) {
	t, err := Open("f", bytes.NewReader(file), eventSchema, options)
	if err != nil {
		return "", err
	}
	defer t.Close()
	var rows []string
	for t.Next() {
		if len(rows) < 100 {
			rows = append(rows, t.Verbatim("id")+"="+t.Verbatim("at"))
		}
	}
	return strings.Join(rows, "; "), t.Err()
}

func TestWorkbookGivesWhatItsCSVExportWould(t *testing.T) {
	rows := `<row r="1"><c t="inlineStr"><is><t>Views in March</t></is></c></row>` + sheetHeader
	for _, cells := range []string{
		`<c r="B4" t="s"><v>0</v></c><c r="C4" s="1"><v>46085</v></c><c r="F4" t="str"><v>a note</v></c>`,
		`<c r="B5" s="4"><v>7</v></c><c r="C5" s="2"><v>46085.84375</v></c>`,
		`<c r="B6" s="1"/>`,
		`<c r="B7"><v>2E+12</v></c><c r="C7" s="3"><v>8.3333333333333329E-2</v></c>`,
		`<c r="B8" t="b"><v>1</v></c><c r="C8" s="5"><v>0.30000000000000004</v></c>`,
		`<c r="B9" t="str"><v>Total</v></c><c r="C9"><v>5</v></c>`,
	} {
		rows += "<row>" + cells + "</row>"
	}
	const shared = `<si><r><t>東</t></r><r><t>京_x0021_</t></r><rPh><t>トウキョウ</t></rPh></si>`
	notes := ""
	options := Options{Note: func(message string) { notes += message + "\n" }}
	got, err := readRows(workbookOf("", shared, `<row><c t="str"><v>Read me</v></c></row>`, rows), options)
	if want := "東京!=2026-03-04; 007=2026-03-04 20:15:00; 2000000000000=02:00:00; true=0.3"; got != want || err != nil {
		t.Errorf("got %q, %v; want %q", got, err, want)
	}
	if !strings.Contains(notes, `only the sheet "Sheet2"`) || !strings.Contains(notes, "row 9 is a row of totals") {
		t.Errorf("notes: %s", notes)
	}
	got, err = readRows(workbookOf(`date1904="1"`, "", sheetHeader+`<row><c r="C4" s="1"><v>44623</v></c></row>`), Options{})
	if got != "=2026-03-04" || err != nil {
		t.Errorf("with dates from 1904: got %q, %v", got, err)
	}
}

func TestWorkbookIsRefusedWhereItShowsValuesThatItDoesNotStore(t *testing.T) {
	const row = `<row><c r="B1" t="str"><v>a</v></c>%s</row>`
	for want, rows := range map[string]string{
		"row 4: the formula under At has no stored result": fmt.Sprintf(row, `<c><f>1+1</f><v/></c>`),
		`the cells "C4:C5" are merged`:                     fmt.Sprintf(row+row, `<c><v>1</v></c>`, "") + `<mergeCell ref="B1:C2"/><mergeCell ref="F4:F5"/><mergeCell ref="C4:C5"/>`,
	} {
		if _, err := readRows(workbookOf("", "", sheetHeader+rows), Options{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestMonthAloneIsADateFormat(t *testing.T) {
	if got := formatOfCode("mmm").show("44623", true); got != "2026-03-04" {
		t.Errorf("got %s", got)
	}
}

func TestNumbersTypedAsTextInAWorkbookKeepTheirDecimalMark(t *testing.T) {
	rows := sheetHeader
	for _, cell := range []string{`<c r="C1" t="str"><v>12.000</v></c>`, `<c r="C1"><v>1.125</v></c>`, `<c r="C1"><v>0.5</v></c>`, `<c r="C1" t="str"><v>2,5</v></c>`} {
		rows += "<row>" + cell + "</row>"
	}
	r, err := Open("f", bytes.NewReader(workbookOf("", "", rows)), Schema{Required: eventSchema.Required, Numbers: []string{"at"}}, Options{})
	if err != nil {
		t.Fatal(err)
	}
	var got []float64
	for r.Next() {
		got = append(got, r.Float("at", 0, 1e9))
	}
	if fmt.Sprint(got) != "[12000 1.125 0.5 2.5]" || r.Err() != nil {
		t.Errorf("got %v, %v", got, r.Err())
	}
}

func parquetOf[T any](t *testing.T, row T, count int) []byte {
	var file bytes.Buffer
	w := parquet.NewGenericWriter[T](&file, parquet.Compression(&parquet.Zstd))
	for range count {
		w.Write([]T{row})
	}
	if err := w.Close(); err != nil {
		t.Fatal(err)
	}
	return file.Bytes()
}

func TestFileThatUnpacksPastTheLimitIsRefusedInLittleMemory(t *testing.T) {
	type plain struct{ ID, At string }
	type repeating struct {
		ID string `parquet:"id,dict"`
		At string
	}
	long := strings.Repeat("x", 100_000)
	for name, file := range map[string][]byte{
		"a large sheet":             workbookOf("", "", sheetHeader+strings.Repeat("<row/>", 1_000_000)),
		"one shared string, reused": workbookOf("", "<si><t>"+long+"</t></si>", sheetHeader+strings.Repeat(`<row><c r="B1" t="s"><v>0</v></c></row>`, 5000)),
		"one long value":            workbookOf("", "<si><t>"+strings.Repeat(long, 30)+"</t></si>", sheetHeader),
		"large pages":               parquetOf(t, plain{long, "1"}, 100),
		"a dictionary":              parquetOf(t, repeating{long, "1"}, 200),
	} {
		var options Options
		options.MaxUnpacked = 4 << 20
		expectRefusalInLittleMemory(t, name, file, options, "limit")
	}
	const pastTheDefault = 257 << 20
	large := workbookOf("", "", sheetHeader+strings.Repeat(" ", pastTheDefault))
	expectRefusalInLittleMemory(t, "a workbook, with no flag", large, Options{}, "--max-unpacked")
}

func expectRefusalInLittleMemory(t *testing.T, name string, file []byte, options Options, cause string) {
	t.Helper()
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	_, err := readRows(file, options)
	runtime.ReadMemStats(&after)
	if allocated := after.TotalAlloc - before.TotalAlloc; err == nil || !strings.Contains(err.Error(), cause) || allocated > 100<<20 {
		t.Errorf("%s: got %v, after allocating %d MiB", name, err, allocated>>20)
	}
}

// swappedPages is a codec that writes other content than it is given, so that
// a page's header claims the wrong size.
type swappedPages struct {
	compress.Codec
	swap func(page []byte) ([]byte, error)
}

func (s swappedPages) Encode(_, page []byte) ([]byte, error) { return s.swap(page) }

func TestParquetPageThatIsNotWhatItClaimsIsRefusedInLittleMemory(t *testing.T) {
	type row struct{ ID, At string }
	write := func(codec compress.Codec) []byte {
		var file bytes.Buffer
		rows := []row{{strings.Repeat("a", 50), "1"}}
		if err := parquet.Write(&file, rows, parquet.Compression(codec), parquet.DataPageVersion(1)); err != nil {
			t.Fatal(err)
		}
		return file.Bytes()
	}
	for _, codec := range []compress.Codec{&parquet.Snappy, &parquet.Gzip, &parquet.Brotli, &parquet.Zstd, &parquet.Lz4Raw} {
		if got, err := readRows(write(codec), Options{}); err != nil || !strings.HasSuffix(got, "a=1") {
			t.Errorf("%s: got %q, %v", codec, got, err)
		}
		larger := func([]byte) ([]byte, error) { return codec.Encode(nil, make([]byte, 1<<20)) }
		expectRefusalInLittleMemory(t, codec.String(), write(swappedPages{codec, larger}), Options{}, "damaged")
	}
	garbled := func([]byte) ([]byte, error) { return []byte("\xff\xff\xff"), nil }
	expectRefusalInLittleMemory(t, "garbled LZ4", write(swappedPages{&parquet.Lz4Raw, garbled}), Options{}, "damaged")
}
