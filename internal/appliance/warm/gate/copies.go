package gate

import (
	"context"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"cacheadvisor/internal/appliance/warm/cacheclient"
	"cacheadvisor/internal/shared/purge"
)

const (
	// recheckAfterDays is the age of an entry at which the cache is asked whether it still has
	// the copy. The cache counts a probe as a use, so this is longer than the shipped nginx
	// keeps an unused file. Otherwise the probes would keep every file alive.
	recheckAfterDays = 35
	// pruneBatch is how many entries are deleted in one transaction.
	pruneBatch = 1000
	// pruneRequests bounds the probes in flight, which share the cache with viewers.
	pruneRequests = 8
)

// Covers returns a test of whether a purge reaches a copy, whatever its version.
// Until a title's files are known, that includes every copy of unknown title.
func Covers(d purge.Directive) func(Copy) bool {
	paths := make(map[string]bool, len(d.Files))
	for _, f := range d.Files {
		paths[f.Path] = true
	}
	return func(c Copy) bool {
		if c.OwnerUnknown && awaitsFiles(d) {
			return true
		}
		return paths[c.Path] || c.Path != "" && d.Names(purge.Object{Path: c.Path, TitleID: c.TitleID})
	}
}

// awaitsFiles reports whether d names a title whose files the advisor has yet to list.
func awaitsFiles(d purge.Directive) bool { return d.TitleID != "" && (d.Seq == 0 || !d.Complete()) }

// Copies lists the copies that a purge covers. Call Cut first, or the cache may still be
// storing one.
func (g *Gate) Copies(d purge.Directive) ([]Copy, error) {
	var copies []Copy
	covered := Covers(d)
	err := g.index.scan(keyPrefixes(d), func(c Copy, _ entry) {
		if covered(c) {
			copies = append(copies, c)
		}
	})
	return copies, err
}

// keyPrefixes returns the parts of the index in which a purge's copies can be.
func keyPrefixes(d purge.Directive) (prefixes []string) {
	switch {
	case d.Prefix != "":
		return []string{d.Prefix}
	case d.Path != "":
		return []string{d.Path + keySeparator}
	case d.Reason == purge.Reencode && !awaitsFiles(d):
		for _, f := range d.Files {
			prefixes = append(prefixes, f.Path+keySeparator)
		}
		return prefixes
	default:
		// The index may know files of a title that the purge does not list, as when the advisor's
		// database has been restored from before their import.
		return []string{""}
	}
}

// Prune forgets the copies that the cache has dropped, so that the index does not grow for
// ever. It has to ask the cache. An old entry proves nothing, because a popular file stays
// in the cache without ever being fetched again.
func (g *Gate) Prune(ctx context.Context) error {
	cutOff := dayOf(g.config.Now()) - recheckAfterDays
	var old []Copy
	err := g.index.scan([]string{""}, func(c Copy, e entry) {
		if e.Day < cutOff {
			old = append(old, c)
		}
	})
	if err != nil {
		return err
	}
	for copies := range slices.Chunk(old, pruneBatch) {
		gone, err := g.recheck(ctx, copies)
		if err != nil {
			return err
		}
		if err := g.index.removeOlder(gone, cutOff); err != nil {
			return err
		}
	}
	return nil
}

// recheck renews the entries of the copies that the cache still has, and returns the others.
func (g *Gate) recheck(ctx context.Context, copies []Copy) (gone []Copy, err error) {
	var mu sync.Mutex
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(pruneRequests)
	for _, c := range copies {
		group.Go(func() error {
			found, err := g.config.Cache.Probe(ctx, c.Key)
			switch {
			case err != nil:
				return err
			case found.Status == cacheclient.Hit:
				return g.index.add(c, g.config.Now())
			case found.Status != cacheclient.Miss:
				// The copy has expired, but could still be served while the origin is down. It must not
				// outlive its entry.
				err = g.config.Cache.Remove(ctx, c.Key)
			}
			mu.Lock()
			defer mu.Unlock()
			gone = append(gone, c)
			return err
		})
	}
	err = group.Wait()
	return gone, err
}
