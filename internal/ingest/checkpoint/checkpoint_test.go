package checkpoint

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

// read returns the places of the records that count.
func read(book Book, records ...string) (counted []int, err error) {
	ctx := context.Background()
	f := NewFilter(book, "file", func(i int) error {
		counted = append(counted, i)
		return nil
	})
	for i, r := range records {
		if err := f.Add(ctx, []byte(r), i); err != nil {
			return nil, err
		}
	}
	err = f.Close(ctx)
	return counted, err
}

func numbered(n int) (records []string) {
	for i := range n {
		records = append(records, fmt.Sprint("record ", i))
	}
	return records
}

func TestSnapshotsOfAGrowingFileInAnyOrderCountEachRecordOnce(t *testing.T) {
	flag.Set("rapid.seed", "1")
	rapid.Check(t, func(t *rapid.T) {
		// Few words, so that equal records are common.
		records := rapid.SliceOfN(rapid.SampledFrom([]string{"a", "b", "ab"}), 1, 100).Draw(t, "records")
		lengths := rapid.SliceOfN(rapid.IntRange(0, len(records)), 1, 6).Draw(t, "lengths")
		var book Memory
		next := 0
		for _, n := range lengths {
			counted, err := read(&book, records[:n]...)
			if err != nil {
				t.Fatal(err)
			}
			for _, i := range counted {
				if i != next {
					t.Fatalf("counted record %d, want %d", i, next)
				}
				next++
			}
		}
		if next != slices.Max(lengths) {
			t.Fatalf("counted %d records of %d", next, slices.Max(lengths))
		}
	})
}

func TestPartlyWrittenRecordCountsOnce(t *testing.T) {
	var book Memory
	read(&book, "one", "tw")
	if counted, err := read(&book, "one", "two", "three"); err != nil || !slices.Equal(counted, []int{2}) {
		t.Errorf("got %v, %v", counted, err)
	}
}

func TestFilesWithTheSameFirstRecordAreApart(t *testing.T) {
	var book Memory
	for _, want := range []int{2, 0} {
		for _, second := range []string{"y", "z"} {
			if counted, err := read(&book, "x", second); err != nil || len(counted) != want {
				t.Errorf("x, %s: got %v, %v; want %d records", second, counted, err, want)
			}
		}
	}
}

func TestEditedFileIsRefused(t *testing.T) {
	var book Memory
	read(&book, numbered(100)...)
	for _, length := range []int{70, 100, 130} {
		edited := numbered(length)
		edited[50] = "record xx"
		if _, err := read(&book, edited...); !errors.As(err, new(*OverlapError)) {
			t.Errorf("%d records: %v", length, err)
		}
	}
}

func TestOverlappingFilesAreRefused(t *testing.T) {
	var book Memory
	all := numbered(20_000)
	read(&book, all[5000:10_000]...)
	for name, records := range map[string][]string{"joined on": all[:10_000], "its tail": all[9000:10_000], "a later window": all[7500:12_500]} {
		if _, err := read(&book, records...); !errors.As(err, new(*OverlapError)) {
			t.Errorf("%s: %v", name, err)
		}
	}
	repeats := slices.Repeat([]string{"x"}, 100)
	for _, records := range [][]string{all[10_000:], append([]string{"a"}, repeats...), append([]string{"b"}, repeats...)} {
		if counted, err := read(&book, records...); err != nil || len(counted) != len(records) {
			t.Errorf("from %s: counted %d, %v", records[0], len(counted), err)
		}
	}
}

func TestStoredFormIsStable(t *testing.T) {
	var book Memory
	read(&book, "a", "b")
	got, _ := json.Marshal(book.entries[0].Fingerprint)
	const want = `{"version":1,"marks":[{"offset":2,"sum":2251547918324902753},{"offset":4,"sum":11541958933586158191}]}`
	if string(got) != want || book.entries[0].Head != -3292477735350538661 {
		t.Errorf("head %d, fingerprint %s", book.entries[0].Head, got)
	}
}
