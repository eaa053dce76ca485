package lines

import (
	"io"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/iotest"
)

func readAll(r io.Reader, o Options) (all []string, err error) {
	s, err := NewScanner(r, o)
	if err != nil {
		return nil, err
	}
	defer s.Close()
	for s.Scan() {
		all = append(all, string(s.Bytes()))
	}
	return all, s.Err()
}

func TestEveryWayOfSavingGivesTheSameLines(t *testing.T) {
	for name, c := range map[string]struct{ saved, encoding string }{
		"plain":          {saved: "ab\n\né\n"},
		"no last end":    {saved: "ab\n\né"},
		"Windows":        {saved: "ab\r\n\r\né\r\n"},
		"old Mac":        {saved: "ab\r\ré\r"},
		"mixed":          {saved: "ab\r\n\ré\n"},
		"marked":         {saved: "\uFEFFab\n\n\uFEFFé\n", encoding: "shift_jis"},
		"UTF-16":         {saved: "\xff\xfea\x00b\x00\n\x00\n\x00\xe9\x00"},
		"UTF-16 big":     {saved: "\xfe\xff\x00a\x00b\x00\n\x00\n\x00\xe9"},
		"UTF-16 no mark": {saved: "a\x00b\x00\n\x00\n\x00\xe9\x00"},
		"Windows page":   {saved: "ab\n\n\xe9", encoding: "CP1252"},
		"DOS page":       {saved: "ab\n\n\x82", encoding: "cp850"},
	} {
		// A byte at a time, so that CR and LF come in different reads.
		got, err := readAll(iotest.OneByteReader(strings.NewReader(c.saved)), Options{Encoding: c.encoding})
		if err != nil || !slices.Equal(got, []string{"ab", "", "é"}) {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

func TestRefusals(t *testing.T) {
	for want, c := range map[string]struct{ saved, encoding string }{
		"line 2 is longer than the limit": {saved: "a\n" + strings.Repeat("x", 2*MaxBytes)},
		"unpack it":                       {saved: "PK\x03\x04rest"},
		`"klingon" is not known`:          {encoding: "klingon"},
	} {
		if _, err := readAll(strings.NewReader(c.saved), Options{Encoding: c.encoding}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestFailedReadYieldsNoStumpOfALine(t *testing.T) {
	got, err := readAll(io.MultiReader(strings.NewReader("a whole line\nhalf a"), iotest.ErrReader(io.ErrUnexpectedEOF)), Options{})
	if err == nil || len(got) != 1 {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestObjectsAreFoundHoweverTheyAreLaidOut(t *testing.T) {
	const a, b = `{"a":"}\""}`, `{"b":{"c":[1]}}`
	for saved, wantLines := range map[string]string{
		a + b: "1 1",
		"```json\n[" + a + ",\n\n" + b + "]\n```":                                               "2 4",
		`{"Records": [` + a + "],\n" + `"next": {"x": "]"}}` + "\n" + `{"Records":[` + b + "]}": "1 3",
	} {
		s, err := NewScanner(iotest.OneByteReader(strings.NewReader(saved)), Options{})
		if err != nil || !s.IsJSON() || s.IsJSONLines() {
			t.Fatalf("%q is not seen to need splitting: %v", saved, err)
		}
		s.SplitObjects()
		var objects, numbers []string
		for s.Scan() {
			objects = append(objects, string(s.Bytes()))
			numbers = append(numbers, strconv.Itoa(s.Number()))
		}
		if s.Err() != nil || !slices.Equal(objects, []string{a, b}) || strings.Join(numbers, " ") != wantLines {
			t.Errorf("%q: got %q on lines %s, %v", saved, objects, numbers, s.Err())
		}
	}
}
