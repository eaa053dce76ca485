package fillplan

import (
	"cmp"
	"slices"
)

// releaseNightShare is the share of later nights that a release may count on. Ordinary fills need the rest.
const releaseNightShare = 0.5

// startReleasesEarly marks the items that rank by their release day's demand
// tonight, and reports whether there are any.
//
// Say that a night carries 100 GB, and a 250 GB season comes out after two more
// nights. Those can spare it 50 GB each, so 150 GB must be filled tonight although
// nobody can watch it tomorrow. What earlier nights have brought is marked too, or
// it would be dropped again for having no demand.
func (r *ranking) startReleasesEarly() (found bool) {
	if r.site.FillBudget <= 0 {
		return false
	}
	var due []int32
	for i := range r.items {
		it := &r.items[i]
		if it.Later <= it.Demand || perByte(it.Later, it.Size) <= r.cutOff {
			continue
		}
		if r.held.any(int32(i)) {
			r.early[i] = true
			found = true
		} else {
			due = append(due, int32(i))
		}
	}
	slices.SortStableFunc(due, func(i, j int32) int {
		a, b := &r.items[i], &r.items[j]
		return cmp.Or(cmp.Compare(a.Nights, b.Nights), cmp.Compare(perByte(b.Later, b.Size), perByte(a.Later, a.Size)))
	})
	tonight := r.bytesDueTonight(due)
	for _, i := range due {
		if tonight <= 0 {
			break
		}
		r.early[i] = true
		found = true
		tonight -= r.items[i].Size * int64(r.replicas)
	}
	return found
}

// bytesDueTonight returns the most by which the releases up to any day exceed what
// the later nights before that day can carry. The items are in order of release.
func (r *ranking) bytesDueTonight(due []int32) (tonight int64) {
	var total int64
	for _, i := range due {
		total = min(total+r.items[i].Size*int64(r.replicas), r.capacity)
		later := float64(r.items[i].Nights) * float64(r.site.FillBudget) * releaseNightShare
		tonight = max(tonight, total-int64(min(later, float64(total))))
	}
	return tonight
}
