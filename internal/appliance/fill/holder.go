// Package fill brings what an appliance holds in line with its plan: in order of priority,
// inside the window, under a byte rate and within its capacity. A [Holder] decides where
// the bytes end up. Start at [Engine].
//
// The engine keeps an item for each rendition of the plan (plan.go). Two lanes (lane.go) go
// through the items, one for hot fills and one for nightly fills. For each item that is
// due, a lane starts a job (job.go), which lists the rendition's files and has the holder
// fill those that are missing. When the job ends, outcome.go updates the item and reports
// it to the advisor.
//
// [StoreHolder] is the holder for the appliance's own store, and download.go fetches one
// file for it.
package fill

import (
	"context"
	"errors"

	"cacheadvisor/internal/appliance/store"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/purge"
)

// Holder is where content is kept: the filler's own store, or a cache that it
// warms. Its methods may be called concurrently. Holding and Bytes are called
// often, and must answer from memory.
type Holder interface {
	// Holding returns the zero value for a rendition of which nothing is held.
	Holding(catalog.RenditionID) store.Holding
	// Holdings returns every rendition that is held, whole or in part.
	Holdings() []store.Holding
	// Bytes returns the sum of the holdings' Bytes.
	Bytes() int64

	// Prepare makes the given version of a rendition the one held, and returns
	// the files that it lacks. It fetches nothing, and is called again after a
	// fill to see that nothing is missing.
	Prepare(catalog.Rendition, []catalog.File) (missing []catalog.File, err error)
	// Fill gets one missing file. It does its own retrying, for which there is
	// Retry; an error fails the rendition, which is tried again later. It must
	// return soon after ctx is done, because a purge may be waiting for it.
	Fill(context.Context, Task) error
	// Commit makes every file whose Fill has returned nil count as held.
	Commit() error
	// Drop gives up a rendition, none of whose files is being filled.
	Drop(catalog.RenditionID) error

	// Purge removes what the directive covers, and returns nil only once it is certainly gone.
	// After an error it is called again. No covered file is being filled during the call.
	//
	// It is also called at start for each purge on record. A directive may have Seq 0, or lack
	// some of its files; Purge is then called again with the full one.
	Purge(context.Context, purge.Directive) error

	// Watch runs until ctx is done. It calls lost once a rendition's Holding has
	// shrunk for any reason but Prepare, Drop and Purge.
	Watch(ctx context.Context, lost func(id catalog.RenditionID, cause string))
	// Problem returns what the operator should know, or nothing.
	Problem() string
}

// Evicter is a Holder that keeps files by the disk's scores. Its Fill returns ErrOutranked
// for a file that is not worth its space. Any other Holder is taken for an LRU cache, and
// is given only what is worth warming.
type Evicter interface {
	// Evict deletes the files at the given paths, and returns those that it had.
	Evict(paths []string) ([]store.Placed, error)
}

// ErrOutranked means that a file was not filled, because everything that it could replace
// on the disk scores higher.
var ErrOutranked = errors.New(causeOutranked)

// Task is one file to fill.
type Task struct {
	Listing *protocol.Listing
	File    catalog.File
	Offset  int64 // of the file in its rendition
	// Pace must be called after each read, with the number of bytes. It blocks to keep the rate.
	Pace func(ctx context.Context, n int) error
}
