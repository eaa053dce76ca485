package fillplan

import (
	"fmt"
	"slices"
	"testing"
)

// item is alone in its group, and serves `score` bytes per byte.
func item(key int, size int64, score float64) Item {
	return Item{Key: uint64(key), Group: int32(key), Size: size, Demand: score * float64(size)}
}

func siteOf(capacities ...int64) (s Site) {
	for i, c := range capacities {
		s.Appliances, s.Capacity = append(s.Appliances, Appliance{fmt.Sprint("a", i), c}), s.Capacity+c
	}
	return s
}

func (p *Plan) copies() (all []Copy) {
	for a, list := range p.Lists {
		for _, f := range list {
			all = append(all, Copy{f.Item, a})
		}
	}
	return all
}

func (p *Plan) count(item int) int {
	return len(slices.DeleteFunc(p.copies(), func(c Copy) bool { return c.Item != item }))
}

func TestVerdicts(t *testing.T) {
	with := func(it Item, change func(*Item)) Item { change(&it); return it }
	forced := func(it *Item) { it.Class = Forced }
	rung := func(it *Item) { it.Group = 0 }
	essential := func(it *Item) { it.Group, it.Essential = 0, true }
	for name, c := range map[string]struct {
		items  []Item
		budget int64
		held   []int
		price  float64
		want   []Verdict
	}{
		"goes on past an item that does not fit": {
			items: []Item{item(0, 60, 9), item(1, 50, 2), item(2, 40, 1.9)},
			want:  []Verdict{Placed, BelowCutOff, Placed},
		},
		"ranks by bytes served per byte, not by demand": {
			items: []Item{item(0, 100, 2), item(1, 50, 3), item(2, 50, 3)},
			want:  []Verdict{BelowCutOff, Placed, Placed},
		},
		"a crumb does not keep out a loaf": {
			items: []Item{item(0, 1, 3), item(1, 100, 2)},
			want:  []Verdict{NoRoom, Placed},
		},
		"an empty item has a score, and one without demand stays out": {
			items: []Item{{Key: 9, Group: 9, Demand: 1}, item(1, 10, 0), item(2, 101, 5)},
			want:  []Verdict{Placed, NoDemand, NoRoom},
		},
		"the night carries the best, and what is held costs nothing": {
			items: []Item{item(0, 30, 9), item(1, 30, 8), item(2, 30, 1)}, budget: 40, held: []int{2},
			want: []Verdict{Placed, NoBudget, Placed},
		},
		"a small gain does not pay for a fill": {
			items: []Item{item(0, 100, 1.1), item(1, 100, 1)}, held: []int{1}, price: 0.2,
			want: []Verdict{NotWorthFill, Placed},
		},
		"a large gain does": {
			items: []Item{item(0, 100, 1.3), item(1, 100, 1)}, held: []int{1}, price: 0.2,
			want: []Verdict{Placed, BelowCutOff},
		},
		"forced items go first, and overflow": {
			items: []Item{item(0, 40, 99), with(item(1, 70, 0.1), forced), with(item(2, 70, 0), forced)},
			want:  []Verdict{BelowCutOff, Placed, NoRoom},
		},
		"a popular rung brings its unwatched essentials": {
			items: []Item{with(item(0, 20, 0), essential), with(item(1, 60, 9), rung), with(item(2, 20, 0.1), rung), item(3, 20, 1)},
			want:  []Verdict{Placed, Placed, BelowCutOff, Placed},
		},
		"no rung goes without its essentials": {
			items: []Item{with(item(0, 101, 1), essential), with(item(1, 10, 9), rung), with(item(2, 10, 0.1), rung)},
			want:  []Verdict{NoRoom, NoRoom, NoRoom},
		},
	} {
		site := siteOf(100)
		site.FillBudget = c.budget
		site.FillPrice = c.price
		for _, i := range c.held {
			site.Held = append(site.Held, Copy{i, 0})
		}
		if got := Make(c.items, site).Verdicts; !slices.Equal(got, c.want) {
			t.Errorf("%s: got %v, want %v", name, got, c.want)
		}
	}
}

func TestBigReleaseIsSpreadOverEarlierNights(t *testing.T) {
	const episodes = 10
	site := siteOf(300)
	site.FillBudget = 40
	site.FillPrice = 0.1
	var started int
	for night := 7; night >= 0; night-- {
		var items []Item
		for i := range episodes {
			it := Item{Key: uint64(i), Group: int32(i), Size: 10, Demand: 500}
			if night > 0 {
				it.Demand = 0
				it.Later = 500
				it.Nights = uint8(night)
			}
			items = append(items, it)
		}
		for i := range 30 {
			if items = append(items, item(episodes+i, 10, 1+float64(i)/100)); night == 7 {
				site.Held = append(site.Held, Copy{episodes + i, 0})
			}
		}
		plan := Make(items, site)
		if site.Held = plan.copies(); plan.FillBytes > 0 && started == 0 {
			started = night
		}
		if night == 0 && slices.ContainsFunc(plan.Verdicts[:episodes], func(v Verdict) bool { return !v.In() }) {
			t.Errorf("on its day the release is %v", plan.Verdicts[:episodes])
		}
	}
	if started < 2 || started > 5 {
		t.Errorf("filling began %d nights early; it needs two, and should not take room for a week", started)
	}
}

func TestReplicas(t *testing.T) {
	items := []Item{item(0, 10, 500)}
	for i := 1; i < 400; i++ {
		items = append(items, item(i, 10, 1+1/float64(i)))
	}
	for replicas := 1; replicas <= 2; replicas++ {
		site := siteOf(500, 500, 500, 500)
		site.Replicas = replicas
		plan := Make(items, site)
		if hot, ordinary := plan.count(0), plan.count(1); hot != 4 || ordinary != replicas {
			t.Errorf("with %d replicas, the hottest item has %d copies and the next %d", replicas, hot, ordinary)
		}
	}
}

func ExampleMake() {
	items := []Item{
		{Key: 1, Group: 1, Size: 60, Demand: 600},
		{Key: 2, Group: 2, Size: 70, Demand: 350},
		{Key: 3, Group: 3, Size: 40, Demand: 80},
	}
	plan := Make(items, Site{Capacity: 100, Appliances: []Appliance{{ID: "a", Capacity: 100}}})
	fmt.Println(plan.Lists[0], plan.FillBytes)
	// Output: [{0 10} {2 2}] 100
}
