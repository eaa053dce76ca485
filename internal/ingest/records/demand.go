package records

import (
	"iter"
	"strings"

	"cacheadvisor/internal/ingest/table"
	"cacheadvisor/internal/ingest/value"
	"cacheadvisor/internal/shared/catalog"
)

var signalSchema = table.Schema{
	Required: [][]string{{"day", "title_id", "kind", "value"}},
	Optional: []string{"pop_id", "region"},
	Numbers:  []string{"value"},
	Dates:    []string{"day"},
}

var (
	eventColumns = []string{"viewed_at", "pop_id", "title_id"}
	totalColumns = []string{"day", "pop_id", "title_id", "views"}
	viewSchema   = table.Schema{
		Required: [][]string{eventColumns, totalColumns},
		Optional: []string{"episode_id", "bitrate_kbps", "bytes"},
		Counts:   []string{"views", "bitrate_kbps", "bytes"},
		Dates:    []string{"viewed_at", "day"},
	}
)

// Signals reads a signals file. Rows that differ only in their value are to be added up.
func (f *File) Signals() iter.Seq2[catalog.Signal, error] {
	return rows(f, func(t *table.Reader) (catalog.Signal, bool) {
		t.Need(signalSchema.Required[0]...)
		return catalog.Signal{
			Day:     t.Date("day"),
			TitleID: t.ID("title_id"),
			Kind:    strings.ToLower(t.ID("kind")),
			PoPID:   t.ID("pop_id"),
			Region:  t.ID("region"),
			Value:   t.Float("value", -maxCount, maxCount),
		}, true
	})
}

// HasEvents reports whether a views file is for Events, and not for DailyViews.
func (f *File) HasEvents() bool { return f.table.Has("viewed_at") }

// Events reads a views file of events. Each is one view, unless a views column says otherwise.
func (f *File) Events() iter.Seq2[catalog.Demand, error] {
	return rows(f, func(t *table.Reader) (catalog.Demand, bool) { return readEvent(t), true })
}

// ParseEvent reads a view event that is one JSON object, with the keys of a views file.
func ParseEvent(message []byte) (catalog.Demand, error) {
	t, err := table.OpenObject("view event", message, viewSchema, Options{})
	if err != nil {
		return catalog.Demand{}, err
	}
	t.Next()
	event := readEvent(t)
	return event, t.Err()
}

// AppendRow appends the text of the row last yielded, unused columns included.
func (f *File) AppendRow(text []byte) []byte { return f.table.AppendRow(text) }

func readEvent(t *table.Reader) catalog.Demand {
	t.Need(eventColumns...)
	event := catalog.Demand{
		At:      t.Instant("viewed_at"),
		Watched: watched(t),
		Views:   1,
		Bytes:   t.Count("bytes", value.Size, maxBytes),
	}
	if !t.Empty("views") {
		event.Views = t.Count("views", value.Int, maxCount)
	}
	return event
}

// DailyViews reads a views file of daily totals. Rows for the same day and
// thing watched are to be added up: an export may be split by device, say.
func (f *File) DailyViews() iter.Seq2[catalog.DailyViews, error] {
	return rows(f, func(t *table.Reader) (catalog.DailyViews, bool) {
		t.Need(totalColumns...)
		return catalog.DailyViews{
			Day:     t.Date("day"),
			Watched: watched(t),
			Views:   t.Count("views", value.Int, maxCount),
			Bytes:   t.Count("bytes", value.Size, maxBytes),
		}, true
	})
}

func watched(t *table.Reader) catalog.Watched {
	return catalog.Watched{PoPID: t.ID("pop_id"), TitleID: t.ID("title_id"), EpisodeID: t.ID("episode_id"), BitrateKbps: bitrate(t)}
}
