package records

import (
	"fmt"
	"iter"
	"strings"
	"time"

	"cacheadvisor/internal/ingest/table"
	"cacheadvisor/internal/ingest/value"
	"cacheadvisor/internal/shared/catalog"
)

var licenceSchema = table.Schema{
	Required: [][]string{{"title_id"}},
	Optional: []string{"region", "available_from", "available_until"},
	Dates:    []string{"available_from", "available_until"},
}

// Licences reads a licences file. A title may have several rows for one region.
func (f *File) Licences() iter.Seq2[catalog.Licence, error] {
	seen := map[catalog.Licence]bool{}
	return rows(f, func(t *table.Reader) (catalog.Licence, bool) {
		t.Need("title_id")
		refuseMisspeltLimits(t)
		licence := catalog.Licence{TitleID: t.ID("title_id"), Region: t.ID("region")}
		licence.FirstDay, licence.From = dateOrTime(t, "available_from")
		licence.LastDay, licence.Until = dateOrTime(t, "available_until")
		if licence.PeriodIn(time.UTC).Empty() {
			t.Fail("available_until", fmt.Errorf("the licence ends (%s) before it starts (%s)",
				value.Quote(t.Text("available_until")), value.Quote(t.Text("available_from"))))
		}
		isNew := !seen[licence]
		seen[licence] = true
		return licence, isNew
	})
}

// refuseMisspeltLimits stops at a column such as "available_to". In other files a column
// that is not used gets a warning, but here it would leave a title up past its licence.
func refuseMisspeltLimits(t *table.Reader) {
	for _, other := range t.Others() {
		hasKnownLimit := t.Has("available_from") || t.Has("available_until") || t.Has("region")
		if strings.HasPrefix(other, "avail") || !hasKnownLimit {
			t.Fail(other, fmt.Errorf("a licence's columns are %s", KindLicences.Columns()))
		}
	}
}

// dateOrTime reads a cell that holds a date or a time. The result that does not apply is zero.
func dateOrTime(t *table.Reader, column string) (catalog.Day, time.Time) {
	text := t.Text(column)
	switch {
	case column == "available_until" && strings.Contains(text, "9999-12-31"):
		return 0, time.Time{} // This is how rights systems write "no end".
	case strings.Contains(text, ":"):
		return 0, t.Instant(column)
	case t.Empty(column):
		return 0, time.Time{}
	}
	day := t.Date(column)
	if day <= 0 {
		// Day 0 would mean no limit, so the date becomes a time. So long ago, its zone does not matter.
		return 0, day.Time()
	}
	return day, time.Time{}
}
