package checkpoint

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// read returns the places of the records that count.
func read(store Store, records ...string) (counted []int, err error) {
	ctx := context.Background()
	f := NewFilter(store, "file", func(i int) error {
		counted = append(counted, i)
		return nil
	})
	for i, r := range records {
		add := f.Add
		if strings.HasPrefix(r, "check") {
			add = f.AddRoutine
		}
		if err := add(ctx, []byte(r), i); err != nil {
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
		var store Memory
		next := 0
		for _, n := range lengths {
			counted, err := read(&store, records[:n]...)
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
	var store Memory
	read(&store, "one", "tw")
	if counted, err := read(&store, "one", "two", "three"); err != nil || !slices.Equal(counted, []int{2}) {
		t.Errorf("got %v, %v", counted, err)
	}
}

func TestFilesWithTheSameFirstRecordAreApart(t *testing.T) {
	var store Memory
	for _, want := range []int{2, 0} {
		for _, second := range []string{"y", "z"} {
			if counted, err := read(&store, "x", second); err != nil || len(counted) != want {
				t.Errorf("x, %s: got %v, %v; want %d records", second, counted, err, want)
			}
		}
	}
}

func TestEditedFileIsRefused(t *testing.T) {
	var store Memory
	read(&store, numbered(100)...)
	for _, length := range []int{70, 100, 130} {
		edited := numbered(length)
		edited[50] = "record xx"
		if _, err := read(&store, edited...); !errors.As(err, new(*OverlapError)) {
			t.Errorf("%d records: %v", length, err)
		}
	}
}

func TestOverlappingFilesAreRefused(t *testing.T) {
	var store Memory
	all := numbered(20_000)
	read(&store, all[5000:10_000]...)
	for name, records := range map[string][]string{"joined on": all[:10_000], "its tail": all[9000:10_000], "a later window": all[7500:12_500]} {
		if _, err := read(&store, records...); !errors.As(err, new(*OverlapError)) {
			t.Errorf("%s: %v", name, err)
		}
	}
	repeats := slices.Repeat([]string{"x"}, 100)
	for _, records := range [][]string{all[10_000:], append([]string{"a"}, repeats...), append([]string{"b"}, repeats...)} {
		if counted, err := read(&store, records...); err != nil || len(counted) != len(records) {
			t.Errorf("from %s: counted %d, %v", records[0], len(counted), err)
		}
	}
}

func TestStoredFormIsStable(t *testing.T) {
	var store Memory
	read(&store, "a", "b")
	got, _ := json.Marshal(store.checkpoints[0].Fingerprint)
	const want = `{"version":1,"marks":[{"offset":2,"sum":2251547918324902753},{"offset":4,"sum":11541958933586158191}]}`
	if string(got) != want || store.checkpoints[0].Head != -3292477735350538661 {
		t.Errorf("head %d, fingerprint %s", store.checkpoints[0].Head, got)
	}
}

func TestFilesThatShareOnlyRoutineRecordsAreApart(t *testing.T) {
	var checks []string
	for i := range 300 {
		checks = append(checks, fmt.Sprint("check ", i))
	}
	var store Memory
	viewers := numbered(102)
	for _, isFirstTime := range []bool{true, false} {
		for _, own := range [][]string{viewers[:50], viewers[50:100], viewers[100:]} {
			file := slices.Concat(checks[:200], own, checks[200:])
			counted, err := read(&store, file...)
			if want := map[bool]int{true: len(file)}[isFirstTime]; err != nil || len(counted) != want {
				t.Errorf("from %s: counted %d, %v; want %d", own[0], len(counted), err, want)
			}
		}
	}
}
