package unpack

import (
	"bytes"
	"errors"
	"io"
	"strings"
	"testing"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zstd"
)

func packers(t *testing.T) map[string]func(string) []byte {
	t.Helper()
	encoder, err := zstd.NewWriter(nil)
	if err != nil {
		t.Fatal(err)
	}
	return map[string]func(string) []byte{
		"zstd": func(s string) []byte { return encoder.EncodeAll([]byte(s), nil) },
		"gzip": func(s string) []byte {
			var packed bytes.Buffer
			w := gzip.NewWriter(&packed)
			io.WriteString(w, s)
			w.Close()
			return packed.Bytes()
		},
	}
}

func unpackTo(w io.Writer, packed []byte, limit int64) error {
	r, err := Reader(bytes.NewReader(packed), limit)
	if err != nil {
		return err
	}
	defer r.Close()
	_, err = io.Copy(w, r)
	return err
}

func TestJoinedStreamsAreReadWhole(t *testing.T) {
	all := packers(t)
	all["plain"] = func(s string) []byte { return []byte(s) }
	for name, pack := range all {
		var got strings.Builder
		if err := unpackTo(&got, append(pack("a"), pack("b")...), 2); err != nil || got.String() != "ab" {
			t.Errorf("%s: got %q, %v", name, got.String(), err)
		}
	}
}

func TestDamageAndExcessAreRefused(t *testing.T) {
	for name, pack := range packers(t) {
		packed := pack(strings.Repeat("line\n", 1<<18))
		if err := unpackTo(io.Discard, packed[:len(packed)-3], 0); err == nil || !strings.Contains(err.Error(), "cut short") {
			t.Errorf("%s cut short: %v", name, err)
		}
		if err := unpackTo(io.Discard, packed, 1000); !errors.Is(err, ErrTooLarge) {
			t.Errorf("%s past a given limit: %v", name, err)
		}
		if err := unpackTo(io.Discard, bytes.Repeat(packed, 10_000), 0); !errors.Is(err, ErrTooLarge) {
			t.Errorf("%s out of all proportion: %v", name, err)
		}
	}
}
