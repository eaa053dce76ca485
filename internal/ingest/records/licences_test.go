package records

import (
	"slices"
	"strings"
	"testing"
	"time"

	"cacheadvisor/internal/shared/catalog"
)

func readLicenceText(text string) ([]catalog.Licence, error) {
	f, err := Open(KindLicences, "licences.csv", strings.NewReader(text), Options{})
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return Collect(f.Licences())
}

func TestLicencesTakeDatesAndTimes(t *testing.T) {
	got, err := readLicenceText("title_id,region,available_from,available_until\n" +
		"a,,2026-03-10,2026-03-10\n" +
		"a,asia,2026-03-01T09:00:00+09:00,9999-12-31\n" +
		"b,europe,,\n" +
		"b,europe,,\n")
	tenth, _ := catalog.ParseDay("2026-03-10")
	want := []catalog.Licence{
		{TitleID: "a", FirstDay: tenth, LastDay: tenth},
		{TitleID: "a", Region: "asia", From: time.Date(2026, 3, 1, 0, 0, 0, 0, time.UTC)},
		{TitleID: "b", Region: "europe"},
	}
	if err != nil || !slices.Equal(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestBadLicencesAreRefusedWithTheirCause(t *testing.T) {
	for text, want := range map[string]string{
		"title_id,available_from,available_until\na,2026-03-10,2026-03-09\n":                     "ends (\"2026-03-09\") before it starts",
		"title_id,available_from,available_until\na,2026-03-10T10:00:00Z,2026-03-10T10:00:00Z\n": "before it starts",
		"title_id,available_until\na,2026-03-10 18:00\n":                                         "zone",
		"title_id,available_from,available_to\na,2026-03-10,2026-03-11\n":                        "available_to",
		"title_id,start,end\na,2026-03-10,2026-03-11\n":                                          "available_until",
	} {
		if _, err := readLicenceText(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v, want %q", text, err, want)
		}
	}
}
