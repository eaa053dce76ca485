package fillplan

import "slices"

// holders lists the appliances that hold each item. Those of item i are
// appliances[start[i]:start[i+1]], which spares an allocation for each item.
type holders struct{ start, appliances []int32 }

func newHolders(items int, copies []Copy) holders {
	h := holders{start: make([]int32, items+2), appliances: make([]int32, len(copies))}
	// This is a counting sort. Item i is counted in start[i+2], so the running sums leave
	// its first position in start[i+1]. That entry advances as the item's copies are
	// written, and so ends as the first position of item i+1.
	for _, c := range copies {
		h.start[c.Item+2]++
	}
	for i := 2; i < len(h.start); i++ {
		h.start[i] += h.start[i-1]
	}
	for _, c := range copies {
		h.appliances[h.start[c.Item+1]] = int32(c.Appliance)
		h.start[c.Item+1]++
	}
	return h
}

func (h holders) of(item int32) []int32 { return h.appliances[h.start[item]:h.start[item+1]] }
func (h holders) any(item int32) bool   { return h.start[item] < h.start[item+1] }
func (h holders) on(item int32, appliance int) bool {
	return slices.Contains(h.of(item), int32(appliance))
}
