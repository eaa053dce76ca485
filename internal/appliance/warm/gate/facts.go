package gate

import "cacheadvisor/internal/appliance/warm/cacheclient"

// The reasons for which the index may be incomplete. They are shown to the operator.
const (
	filledWithoutGate = "it was filled without the filler, or before the filler lost its store"
	keyChanged        = "the query became part of its key while it was in use"
	noNamespace       = "its key has no namespace (see " + namespaceHeader + "), so it may serve what it fetched before the filler"
)

// facts are the findings of inspections that must outlast a restart.
type facts struct {
	// Incomplete says why the cache may hold copies that the index lacks, if it may.
	Incomplete string            `json:"incomplete,omitempty"`
	QueryInKey bool              `json:"query_in_key,omitempty"`
	Names      cacheclient.Names `json:"names"`
	// Namespace is the last value of namespaceHeader.
	Namespace string `json:"namespace,omitempty"`
	// MarkerStored says that the cache has held the marker, under that namespace.
	MarkerStored bool `json:"marker_stored,omitempty"`
}

// evidence is what one inspection has seen of the cache's content and key.
type evidence struct {
	hasMarker bool
	// hasUnindexed says that some copy lacks the index's stamp.
	hasUnindexed bool
	namespace    string
	queryInKey   bool
	names        cacheclient.Names
}

// update decides whether the index still lists every copy that viewers can reach.
//
// Suppose that an operator puts the filler behind an nginx that is already full, and
// then takes down /extras/, whose files are not in the catalogue. The index is empty,
// so there seems to be nothing to remove, and yet nginx goes on serving those files.
// From outside, a full cache cannot be told from an empty one. So the index counts as
// complete only if the key has a namespace, or if the cache has been seen to be emptied.
func (f *facts) update(seen evidence) {
	namespaceChanged := seen.namespace != f.Namespace
	wasEmptied := f.MarkerStored && !namespaceChanged && !seen.hasMarker
	switch {
	case seen.hasUnindexed:
		f.Incomplete = filledWithoutGate
	case wasEmptied, !seen.hasMarker && seen.namespace != "":
		f.Incomplete = ""
	case !seen.hasMarker, namespaceChanged && seen.namespace == "":
		f.Incomplete = noNamespace
	case namespaceChanged:
		// The cache is back on an earlier namespace, and nothing is known of what it did there.
		f.Incomplete = filledWithoutGate
	case seen.queryInKey && !f.QueryInKey && len(seen.names.Parameters) > 0:
		f.Incomplete = keyChanged
	}
	f.QueryInKey = seen.queryInKey
	f.Names = seen.names
	f.Namespace = seen.namespace
	f.MarkerStored = seen.hasMarker
}
