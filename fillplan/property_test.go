package fillplan

import (
	"cmp"
	"flag"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func check(t *testing.T, cases string, property func(*rapid.T)) {
	t.Helper()
	if flag.Lookup("rapid.seed").Value.String() == "0" {
		flag.Set("rapid.seed", "1")
	}
	flag.Set("rapid.checks", cases)
	rapid.Check(t, property)
}

func drawNight(t *rapid.T) (items []Item, site Site) {
	site = siteOf(rapid.SliceOfN(rapid.Int64Range(0, 300), 0, 5).Draw(t, "capacities")...)
	site.Capacity = rapid.Int64Range(0, 1000).Draw(t, "capacity")
	site.FillBudget = rapid.Int64Range(0, 400).Draw(t, "budget")
	site.Replicas = rapid.IntRange(0, 3).Draw(t, "replicas")
	site.FillPrice = rapid.Float64Range(0, 1).Draw(t, "price")
	var group int32
	for i := range rapid.IntRange(0, 30).Draw(t, "items") {
		group += rapid.Int32Range(0, 1).Draw(t, "next group")
		items = append(items, Item{
			Key: uint64(i), Group: group, Size: rapid.Int64Range(0, 120).Draw(t, "size"),
			Demand: float64(rapid.IntRange(0, 2000).Draw(t, "demand")), Later: float64(rapid.IntRange(0, 2000).Draw(t, "later")),
			Nights: rapid.Uint8Range(1, 7).Draw(t, "nights"), Essential: rapid.Bool().Draw(t, "essential"),
			Class: rapid.SampledFrom([]Class{Ranked, Ranked, Ranked, Preferred, Forced}).Draw(t, "class"),
		})
		for a := range site.Appliances {
			if rapid.IntRange(0, 3).Draw(t, "held") == 3 {
				site.Held = append(site.Held, Copy{i, a})
			}
		}
	}
	return items, site
}

func TestNoBudgetIsExceededAndAllIsPlayable(t *testing.T) {
	check(t, "2000", func(t *rapid.T) {
		items, site := drawNight(t)
		plan := Make(items, site)
		var stored, filled int64
		for a, list := range plan.Lists {
			var used int64
			for k, f := range list {
				if used += items[f.Item].Size; !slices.Contains(site.Held, Copy{f.Item, a}) {
					filled += items[f.Item].Size
				}
				if k > 0 && f.Priority > list[k-1].Priority || math.IsInf(float64(f.Priority), 0) ||
					slices.ContainsFunc(list[:k], func(o Fill) bool { return o.Item == f.Item }) {
					t.Fatalf("appliance %d has the list %v", a, list)
				}
			}
			if stored += used; used > site.Appliances[a].Capacity {
				t.Fatalf("appliance %d holds %d", a, used)
			}
		}
		if stored > site.Capacity || site.FillBudget > 0 && filled > site.FillBudget || stored != plan.StoredBytes || filled != plan.FillBytes {
			t.Fatalf("stores %d and fills %d, but says %d and %d", stored, filled, plan.StoredBytes, plan.FillBytes)
		}
		for i, it := range items {
			if plan.Verdicts[i].In() != (plan.count(i) > 0) {
				t.Fatalf("item %d has the verdict %d and %d copies", i, plan.Verdicts[i], plan.count(i))
			}
			for j, other := range items {
				if plan.Verdicts[i].In() && other.Group == it.Group && other.Essential && !plan.Verdicts[j].In() {
					t.Fatalf("item %d is placed without its essential %d", i, j)
				}
			}
		}
	})
}

// catalogue has Zipf demand, and sizes spread over a hundredfold range.
func catalogue(t *rapid.T, n int) (items []Item, bytes int64) {
	random := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
	exponent := rapid.Float64Range(0.4, 1.2).Draw(t, "exponent")
	for i := range n {
		it := item(i, int64(1e8*math.Pow(100, random.Float64())), 1000*math.Pow(float64(i+1), -exponent))
		it.Key = random.Uint64()
		items, bytes = append(items, it), bytes+it.Size
	}
	return items, bytes
}

func TestPlanIsWithinOnePercentOfTheKnapsackBound(t *testing.T) {
	check(t, "100", func(t *rapid.T) {
		items, bytes := catalogue(t, rapid.IntRange(1000, 2000).Draw(t, "items"))
		room := int64(float64(bytes) * rapid.Float64Range(0.1, 0.8).Draw(t, "share"))
		appliances := rapid.IntRange(1, 4).Draw(t, "appliances")
		site := siteOf(slices.Repeat([]int64{room / int64(appliances)}, appliances)...)
		plan := Make(items, site)
		// Extra copies of hot items are there for load, so the bound is for the room that they leave.
		var served, bound float64
		room = site.Capacity - plan.StoredBytes
		for i, it := range items {
			if plan.Verdicts[i].In() {
				served += it.Demand
				room += it.Size
			}
		}
		slices.SortFunc(items, func(a, b Item) int { return cmp.Compare(b.Demand/float64(b.Size), a.Demand/float64(a.Size)) })
		for _, it := range items {
			part := min(it.Size, room)
			bound, room = bound+it.Demand*float64(part)/float64(it.Size), room-part
		}
		if served < 0.99*bound {
			t.Fatalf("serves %.2f%% of the bound", 100*served/bound)
		}
	})
}

func TestAnEleventhApplianceMovesAtMostTwelvePercent(t *testing.T) {
	check(t, "20", func(t *rapid.T) {
		items, bytes := catalogue(t, 8000)
		each := int64(float64(bytes) * rapid.Float64Range(0.04, 0.15).Draw(t, "share"))
		before := Make(items, siteOf(slices.Repeat([]int64{each}, 10)...))
		site := siteOf(slices.Repeat([]int64{each}, 11)...)
		site.Held, site.FillPrice = before.copies(), 0.1
		after := Make(items, site)
		stays := map[Copy]bool{}
		for _, c := range after.copies() {
			stays[c] = true
		}
		var moved int64
		for _, c := range site.Held {
			if !stays[c] {
				moved += items[c.Item].Size
			}
		}
		if share := float64(moved) / float64(before.StoredBytes); share > 0.12 || share < 0.06 {
			t.Fatalf("%.1f%% of the bytes moved; the newcomer's share is 9.1%%", 100*share)
		}
	})
}

// A second look at a few large items may pack them better, but steady demand must not churn.
func TestSteadyDemandSettles(t *testing.T) {
	check(t, "200", func(t *rapid.T) {
		items, bytes := catalogue(t, rapid.IntRange(1, 200).Draw(t, "items"))
		each := int64(float64(bytes) * rapid.Float64Range(0.05, 1.5).Draw(t, "share"))
		site := siteOf(slices.Repeat([]int64{each}, rapid.IntRange(1, 4).Draw(t, "appliances"))...)
		site.FillPrice = 0.1
		site.Replicas = rapid.IntRange(1, 2).Draw(t, "replicas")
		for range 12 {
			site.Held = Make(items, site).copies()
		}
		if again := Make(items, site); again.FillBytes > 0 {
			t.Fatalf("fills %d of %d bytes again", again.FillBytes, again.StoredBytes)
		}
	})
}
