package importer

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"

	"cacheadvisor/db"
	"cacheadvisor/internal/ingest/value"
)

const (
	maxMentions = 200_000
	maxShown    = 3
)

// mentions holds the PoPs, regions and titles that a file names. They may be
// imported later, so one that is missing is worth a warning and no more.
type mentions struct{ pops, regions, titles idSet }

func newMentions() mentions { return mentions{pops: idSet{}, regions: idSet{}, titles: idSet{}} }

func (m mentions) add(popID, region, titleID string) {
	m.pops.add(popID)
	m.regions.add(region)
	m.titles.add(titleID)
}

type idSet map[string]bool

func (s idSet) add(id string) {
	if id != "" && !s[id] && len(s) < maxMentions {
		s[strings.Clone(id)] = true // The clone lets the rest of the line be freed.
	}
}

func (s idSet) list() []string { return slices.Collect(maps.Keys(s)) }

// warnOfUnlisted warns of the names that the database lacks, and returns them. It runs
// after the commit, so its own errors are only warnings.
func (im *Importer) warnOfUnlisted(ctx context.Context, name string, m mentions) db.Names {
	unlisted, err := im.Store.Unlisted(ctx, db.Names{PoPs: m.pops.list(), Regions: m.regions.list(), Titles: m.titles.list()})
	sizeless, sizeErr := im.Store.Sizeless(ctx, m.titles.list())
	if err := cmp.Or(err, sizeErr); err != nil {
		im.note("%s: %v", name, err)
	}
	warn := func(what string, ids []string) {
		if len(ids) > 0 {
			im.note("%s: rows for %s (%d: %s) are kept, and used once those are imported", name, what, len(ids), examples(ids))
		}
	}
	warn("PoPs that are not in the fleet", unlisted.PoPs)
	warn("regions that no PoP is in", unlisted.Regions)
	warn("titles that are not in the catalogue", unlisted.Titles)
	if len(sizeless) > 0 {
		im.note("%s: titles with no size (%d: %s) cannot be planned: import their size_bytes or their files", name, len(sizeless), examples(sizeless))
	}
	return unlisted
}

// examples quotes the first few ids, for a message.
func examples(ids []string) string {
	var shown []string
	for _, id := range ids[:min(len(ids), maxShown)] {
		shown = append(shown, value.Quote(id))
	}
	if len(ids) > maxShown {
		shown = append(shown, "…")
	}
	return strings.Join(shown, ", ")
}
