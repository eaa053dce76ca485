package edge

import (
	"net/http"
	"os"

	"cacheadvisor/internal/appliance/edge/shelf"
	"cacheadvisor/internal/shared/catalog"
)

// OpenKept opens the kept miss that is the given file of the catalogue, so that a
// fill need not fetch it again. The body is the first f.SizeBytes of the file,
// which is nil if there is no such copy.
func (e *Edge) OpenKept(f catalog.File) (*os.File, http.Header) {
	tag := f.Tag()
	item, file := e.copies.shelf.Get(f.Path, func(item *shelf.Item) bool {
		// A copy from before a re-encode may have the new file's size, and so its tag.
		return item.IsCatalogFile() && item.Tag == tag && e.purges.Load().check(item, e.config.Now()) == nil
	})
	return file, item.Fields.Header()
}
