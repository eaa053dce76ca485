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
	// recheckAfterDays is when the cache is asked whether it still has a copy. Asking
	// counts as a use, so this is longer than the shipped nginx keeps an unused file.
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

// Copies lists the copies that a purge reaches. Call Cut first, or one may be on its way.
func (g *Gate) Copies(d purge.Directive) ([]Copy, error) {
	var prefixes []string
	switch {
	case awaitsFiles(d):
		prefixes = []string{""}
	case d.Prefix != "":
		prefixes = []string{d.Prefix}
	case d.Path != "":
		prefixes = []string{d.Path + "\x00"}
	default:
		for _, f := range d.Files {
			prefixes = append(prefixes, f.Path+"\x00")
		}
	}
	var copies []Copy
	covered := Covers(d)
	err := g.register.scan(prefixes, func(c Copy, _ entry) {
		if covered(c) {
			copies = append(copies, c)
		}
	})
	return copies, err
}

// Prune forgets the copies that the cache has dropped, which keeps the register
// in proportion to the cache. Age alone is no evidence: a popular file is never fetched again.
func (g *Gate) Prune(ctx context.Context) error {
	cutOff := dayOf(g.config.Now()) - recheckAfterDays
	var old []Copy
	err := g.register.scan([]string{""}, func(c Copy, e entry) {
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
		if err := g.register.removeOlder(gone, cutOff); err != nil {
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
				return g.register.add(c, g.config.Now())
			case found.Status != cacheclient.Miss:
				// An expired copy could be served while the origin is down.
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
