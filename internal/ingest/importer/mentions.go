package importer

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"strings"

	"github.com/cespare/xxhash/v2"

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

// idSet is keyed by hashes, so that adding an id that it has reads no stored text.
// That happens for each row of a file. A collision would only lose a warning.
type idSet map[uint64]string

func (s idSet) add(id string) {
	if id == "" {
		return
	}
	hash := xxhash.Sum64String(id)
	if _, found := s[hash]; !found && len(s) < maxMentions {
		s[hash] = strings.Clone(id) // The clone lets the rest of the line be freed.
	}
}

func (s idSet) list() []string { return slices.Collect(maps.Values(s)) }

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
