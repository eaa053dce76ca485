package hotfill

import (
	"cmp"
	"errors"
	"maps"
	"math"
	"slices"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/activation"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/rendezvous"
)

var (
	errNoRoom     = errors.New("no appliance can make room")
	errOverBudget = errors.New("over budget")
)

// slot is a rendition on an appliance, which is named by its index.
type slot struct {
	appliance int
	id        catalog.RenditionID
}

// layout amends a plan with hot renditions. It makes room by taking the video
// with the lowest priority off the appliance, and so stays within every capacity.
// A hot rendition is always planned whole, even if the night planned only its start.
type layout struct {
	renditions  db.Renditions
	appliances  []catalog.Appliance
	owners      *rendezvous.Set
	popCapacity int64
	replicas    int                       // copies of each hot rendition
	protected   func(titleID string) bool // from being removed to make room

	base []db.Placement // the active plan, by appliance
	// planned and held have the bytes of each slot before the amendment.
	planned, held map[slot]int64
	edits
}

// edits holds all the state that add changes, so that adding a group that does not fit
// can be undone.
type edits struct {
	used    []int64 // by appliance
	hot     []slot
	removed map[slot]bool
	spent   int64 // bytes that the hot renditions have to fetch
}

func (e edits) clone() edits {
	return edits{used: slices.Clone(e.used), hot: slices.Clone(e.hot), removed: maps.Clone(e.removed), spent: e.spent}
}

func newLayout(pop db.Site, c activation.Contents, protected func(titleID string) bool) *layout {
	l := &layout{
		renditions:  c.Renditions,
		appliances:  pop.Appliances,
		popCapacity: pop.CapacityBytes,
		protected:   protected,
		replicas:    max(1, pop.Replicas),
		base:        make([]db.Placement, len(pop.Appliances)),
		planned:     map[slot]int64{},
		held:        map[slot]int64{},
		edits:       edits{used: make([]int64, len(pop.Appliances)), removed: map[slot]bool{}},
	}
	nodes := make([]rendezvous.Node, len(pop.Appliances))
	for i, a := range pop.Appliances {
		nodes[i] = rendezvous.Node{ID: a.ID, Weight: float64(a.CapacityBytes)}
		if at := slices.IndexFunc(c.Placements, func(p db.Placement) bool { return p.ApplianceID == a.ID }); at >= 0 {
			l.base[i] = c.Placements[at]
		}
		for n, id := range l.base[i].Renditions {
			bytes := c.BytesAt(l.base[i], n)
			l.planned[slot{appliance: i, id: id}] = bytes
			l.used[i] += bytes
		}
		for id, bytes := range c.HeldBytes(a.ID) {
			l.held[slot{appliance: i, id: id}] = bytes
		}
	}
	l.owners = rendezvous.New(nodes)
	return l
}

// add makes all of a group of renditions hot, or none of them. The budget covers all
// that has been added so far. A group that fetches nothing is allowed even over the
// budget.
func (l *layout) add(group []*catalog.Rendition, budget int64) error {
	before := l.clone()
	for _, r := range group {
		if !l.place(r) {
			l.edits = before
			return errNoRoom
		}
	}
	if l.spent > max(budget, before.spent) {
		l.edits = before
		return errOverBudget
	}
	return nil
}

// place makes a rendition hot on as many appliances as the PoP wants, and reports whether it is on any.
func (l *layout) place(r *catalog.Rendition) bool {
	order := slices.DeleteFunc(l.owners.Rank(uint64(r.ID)), func(i int) bool { return l.appliances[i].Draining })
	usable := len(order)
	order = slices.DeleteFunc(order, func(i int) bool { return l.isHeldOrHot(slot{appliance: i, id: r.ID}, r.SizeBytes) })
	copies := usable - len(order)
	// An appliance that holds some of it, or has room set aside for it, comes before its owner.
	slices.SortStableFunc(order, func(i, j int) int {
		a := slot{appliance: i, id: r.ID}
		b := slot{appliance: j, id: r.ID}
		return cmp.Or(cmp.Compare(l.held[b], l.held[a]), cmp.Compare(l.planned[b], l.planned[a]))
	})
	for _, i := range order {
		if copies >= l.replicas {
			break
		}
		s := slot{appliance: i, id: r.ID}
		growth := r.SizeBytes - l.planned[s]
		if growth > 0 && !l.reserve(i, growth) {
			continue
		}
		l.hot = append(l.hot, s)
		l.spent += r.SizeBytes - l.held[s]
		copies++
	}
	return copies > 0
}

// isHeldOrHot reports whether a slot needs no hot fill, because it is held whole or is
// already hot.
func (l *layout) isHeldOrHot(s slot, size int64) bool {
	base := l.base[s.appliance]
	isFilled := l.planned[s] == size && l.held[s] == size
	return isFilled || slices.Contains(base.Renditions[:base.Hot], s.id) || slices.Contains(l.hot, s)
}

// reserve makes room on an appliance by removing videos from the end of its list. If
// that cannot free enough, it changes nothing and returns false.
func (l *layout) reserve(appliance int, size int64) bool {
	applianceRoom := l.appliances[appliance].CapacityBytes - l.used[appliance]
	popRoom := l.popCapacity - l.plannedBytes()
	excess := size - min(applianceRoom, popRoom)
	base := l.base[appliance]
	var victims []slot
	var freed int64
	for i := len(base.Renditions) - 1; i >= base.Hot && freed < excess; i-- {
		// Audio, subtitles and manifests stay: other renditions need them to play.
		s := slot{appliance: appliance, id: base.Renditions[i]}
		r := l.renditions[s.id]
		if r != nil && r.Kind == catalog.Video && !l.removed[s] && !l.protected(r.TitleID) {
			victims = append(victims, s)
			freed += l.planned[s]
		}
	}
	if freed < excess {
		return false
	}
	for _, s := range victims {
		l.removed[s] = true
	}
	l.used[appliance] += size - freed
	return true
}

func (l *layout) plannedBytes() (total int64) {
	for _, used := range l.used {
		total += used
	}
	return total
}

// placements returns the amended plan, with the new hot renditions at its head.
func (l *layout) placements() []db.Placement {
	amended := make([]db.Placement, len(l.appliances))
	priority := float32(1)
	for i, base := range l.base {
		amended[i].ApplianceID = l.appliances[i].ID
		if len(base.Priorities) > 0 {
			priority = max(priority, base.Priorities[0])
		}
	}
	moved := maps.Clone(l.removed)
	for _, s := range slices.Backward(l.hot) {
		// Adding 1 does not change a very large float32.
		priority = max(priority+1, math.Nextafter32(priority, math.MaxFloat32))
		p := &amended[s.appliance]
		p.Renditions = slices.Insert(p.Renditions, 0, s.id)
		p.Priorities = slices.Insert(p.Priorities, 0, priority)
		p.Starts = append(p.Starts, 0)
		p.Hot++
		moved[s] = true
	}
	for i, base := range l.base {
		p := &amended[i]
		for n, id := range base.Renditions {
			if moved[slot{appliance: i, id: id}] || l.renditions[id] == nil {
				continue
			}
			p.Renditions = append(p.Renditions, id)
			p.Priorities = append(p.Priorities, base.Priorities[n])
			p.Starts = append(p.Starts, base.Start(n))
			if n < base.Hot {
				p.Hot++
			}
		}
	}
	return amended
}
