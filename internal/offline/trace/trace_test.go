package trace

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"time"

	"cacheadvisor/internal/shared/cachepolicy"
)

func read(t *testing.T, name, content string, source Source) (all []Request, err error) {
	source.Paths = []string{filepath.Join(t.TempDir(), name)}
	os.WriteFile(source.Paths[0], []byte(content), 0o600)
	_, err = source.Read(t.Context(), func(batch []Request) error {
		all = append(all, batch...)
		return nil
	})
	return all, err
}

func gzipped(content string) string {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	w.Write([]byte(content))
	w.Close()
	return packed.String()
}

func record(seconds uint32, id uint64, size uint32, next int64) string {
	le := binary.LittleEndian
	return string(le.AppendUint64(le.AppendUint32(le.AppendUint64(le.AppendUint32(nil, seconds), id), size), uint64(next)))
}

func TestFormats(t *testing.T) {
	type key = cachepolicy.Key
	type request = cachepolicy.Request
	const never = cachepolicy.Never
	a, noon := key{Video: VideoOf("a")}, time.Duration(time.Date(2026, 3, 4, 12, 0, 0, 0, time.UTC).UnixNano())
	for name, c := range map[string]struct {
		content string
		source  Source
		want    Request
	}{
		"t.oracleGeneral.bin": {record(5, 7, 100, 9), Source{}, Request{request{Key: key{Video: 7}, Size: 100, At: 5 * time.Second, Next: 9}, 100}},
		"packed":              {gzipped(record(0, 7, 1, -1)), Source{Format: "oracle-general"}, Request{request{Key: key{Video: 7}, Size: 1, Next: never}, 1}},
		"chunked.bin":         {record(0, 7, 201, -1), Source{ChunkBytes: 100}, Request{request{Key: key{Video: 7}, More: 2, Size: 100, Next: never}, 201}},
		"theirs.csv":          {"timestamp,obj_id,obj_size\n1.5,a,2kB\n", Source{}, Request{request{Key: a, Size: 2000, At: 1500 * time.Millisecond, Next: never}, 2000}},
		"unix.csv.gz":         {gzipped("Time;ID;Size\r\n1772625600000;a;1\r\n"), Source{}, Request{request{Key: a, Size: 1, At: noon, Next: never}, 1}},
		"zoneless":            {"time\tobject\tsize\n2026-03-04 12:00:00\ta\t1\n", Source{Format: "tsv"}, Request{request{Key: a, Size: 1, At: noon, Next: never}, 1}},
		"numbered.csv":        {"id,path,bytes\n1,a,1\n", Source{}, Request{request{Key: a, Size: 1, Next: never}, 1}},
		"long.csv": {
			"url,size\n" + strings.Repeat("u", 300) + ",1\n", Source{},
			Request{request{Key: key{Video: VideoOf(strings.Repeat("u", 300))}, Size: 1, Next: never}, 1},
		},
		"range.csv": {
			"time,object_id,first_byte,last_byte\n2026-03-04T12:00:00Z,a,3000000,4000000\n", Source{},
			Request{request{Key: key{Video: a.Video, Chunk: 1}, More: 1, Size: 2e6, At: noon, Next: never}, 1000001},
		},
		"titled.jsonl": {
			`{"title_id":"a","object_id":"b","size_bytes":3}`, Source{Format: "CSV"},
			Request{request{Key: key{Video: a.Video, Chunk: VideoOf("b")}, Size: 3, Next: never}, 3},
		},
		"access.log": {
			`127.0.0.1 - - [04/Mar/2026:12:00:00 +0000] "GET /v/1.ts?t=9 HTTP/1.1" 200 50 "-" "-"` + "\n" +
				`127.0.0.1 - - [04/Mar/2026:12:00:00 +0000] "GET /v/2.ts HTTP/1.1" 404 9 "-" "-"` + "\n", Source{},
			Request{request{Key: key{Video: VideoOf("/v"), Chunk: VideoOf("/v/1.ts")}, Size: 50, At: noon, Next: never}, 50},
		},
	} {
		if got, err := read(t, name, c.content, c.source); err != nil || !reflect.DeepEqual(got, []Request{c.want}) {
			t.Errorf("%s: got %+v, %v; want %+v", name, got, err, c.want)
		}
	}
}

func TestRecordsSurviveBatchesAndShortReads(t *testing.T) {
	var content strings.Builder
	for i := range uint32(3*batchSize + 1) {
		content.WriteString(record(i, uint64(i), 1, -1))
	}
	got, err := read(t, "t.bin.gz", gzipped(content.String()), Source{})
	if err != nil || len(got) != 3*batchSize+1 {
		t.Fatalf("%d requests: %v", len(got), err)
	}
	for i, r := range got {
		if r.Video != uint64(i) {
			t.Fatalf("request %d is for object %d", i, r.Video)
		}
	}
}

func TestBadTracesAreRefusedByCause(t *testing.T) {
	whole := record(1, 2, 3, -1)
	for _, c := range [][3]string{
		{"t.bin", whole + whole[:5], "5 bytes are left after record 1"},
		{"t.bin", gzipped(whole)[:20], "t.bin"},
		{"t.bin", "time,object_id,size_bytes\n", "this is text"},
		{"t.bin", "", "no requests"},
		{"t.csv", "object_id,size_bytes\n", "no requests"},
		{"t.csv", "size_bytes\n1\n", "object_id"},
		{"t.csv", "object_id\na\n", "size_bytes"},
		{"t.csv", "object_id,size_bytes\na,-1\n", "negative"},
		{"t.csv", "object_id,size_bytes\na,1\nb,\n", "line 3"},
		{"t.csv", "object_id,first_byte,last_byte\na,5,4\n", "before first_byte"},
		{"t.csv", "object_id,first_byte,last_byte\na,0,9TB\n", "--chunk-size"},
		{"t.csv", "time,object_id,size_bytes\nsoon,a,1\n", "not a time"},
	} {
		if _, err := read(t, c[0], c[1], Source{}); err == nil || !strings.Contains(err.Error(), c[2]) {
			t.Errorf("%q: got %v, want %q", c[1], err, c[2])
		}
	}
}
