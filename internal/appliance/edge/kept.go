package edge

import (
	"net/http"
	"os"

	"cacheadvisor/internal/appliance/edge/copystore"
	"cacheadvisor/internal/shared/catalog"
)

// OpenKept opens the copy of a catalogued file, if a miss has left one, so that a fill need
// not fetch the file again. It returns a nil file otherwise. Only the first f.SizeBytes of
// the file are the body.
func (e *Edge) OpenKept(f catalog.File) (*os.File, http.Header) {
	tag := f.Tag()
	item, file := e.copies.files.Get(f.Path, func(item *copystore.Item) bool {
		// A copy from before a re-encode may have the new file's size, and so its tag.
		return item.IsCatalogFile() && item.Tag == tag && e.purges.Load().check(item, e.config.Now()) == nil
	})
	return file, item.Fields.Header()
}
