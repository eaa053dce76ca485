package importer

import (
	"context"
	"maps"
	"slices"
	"strings"

	"cacheadvisor/internal/control/ingest/value"
)

const (
	maxMentions = 200_000
	maxShown    = 3
)

// mentions holds the PoPs and titles that a file names. They may be imported
// later, so one that is missing is worth a warning and no more.
type mentions struct{ pops, titles map[string]bool }

func newMentions() mentions { return mentions{pops: map[string]bool{}, titles: map[string]bool{}} }

func (m mentions) add(popID, titleID string) {
	mention(m.pops, popID)
	mention(m.titles, titleID)
}

func mention(ids map[string]bool, id string) {
	if id != "" && !ids[id] && len(ids) < maxMentions {
		ids[strings.Clone(id)] = true // not to keep the whole line alive
	}
}

// warnOfUnlisted comes after the commit, so it must not fail the import.
func (im *Importer) warnOfUnlisted(ctx context.Context, name string, m mentions) {
	pops, titles, err := im.Store.Unlisted(ctx, slices.Collect(maps.Keys(m.pops)), slices.Collect(maps.Keys(m.titles)))
	if err != nil {
		im.note("%s: %v", name, err)
	}
	if len(pops) > 0 {
		im.note("%s: rows for PoPs that are not in the fleet (%d: %s) are kept, and used once those are imported", name, len(pops), some(pops))
	}
	if len(titles) > 0 {
		im.note("%s: rows for titles that are not in the catalogue (%d: %s) are kept, and used once those are imported", name, len(titles), some(titles))
	}
}

func some(ids []string) string {
	var shown []string
	for _, id := range ids[:min(len(ids), maxShown)] {
		shown = append(shown, value.Quote(id))
	}
	if len(ids) > maxShown {
		shown = append(shown, "…")
	}
	return strings.Join(shown, ", ")
}
