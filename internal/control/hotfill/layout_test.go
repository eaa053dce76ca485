package hotfill

import (
	"cmp"
	"fmt"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/activation"
	"cacheadvisor/internal/shared/catalog"
)

func rendition(title, episode string, kind catalog.Kind, kbps int, size int64) *catalog.Rendition {
	key := catalog.RenditionKey{TitleID: title, EpisodeID: episode, Kind: kind, BitrateKbps: kbps}
	return &catalog.Rendition{ID: key.ID(), RenditionKey: key, SizeBytes: size}
}

func TestAWatchedRungComesWithWhatItNeedsToPlay(t *testing.T) {
	show := []*catalog.Rendition{
		rendition("s", "e2", catalog.Video, 8000, 1), rendition("s", "e2", catalog.Video, 3000, 1),
		rendition("s", "e2", catalog.Video, 500, 1), rendition("s", "e2", catalog.Audio, 128, 1),
		rendition("s", "e1", catalog.Video, 500, 1), rendition("s", "", catalog.Common, 0, 1),
	}
	got := fmt.Sprint(groupsFor(Order{EpisodeID: "e2", Bitrates: []int{2800}}, show))
	if want := "[[s e2 500k s e2 audio 128k s common] [s e2 3000k s e2 500k s e2 audio 128k s common]]"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestAHotFillMakesAsManyCopiesAsThePoPWants(t *testing.T) {
	hot := rendition("hot", "", catalog.Video, 500, 1)
	contents := activation.Contents{Renditions: db.Renditions{hot.ID: hot}}
	site := db.Site{PoP: catalog.PoP{CapacityBytes: 3}}
	for _, id := range []string{"a", "b", "c"} {
		site.Appliances = append(site.Appliances, catalog.Appliance{ID: id, CapacityBytes: 1})
	}
	for replicas, want := range map[int]int{0: 1, 2: 2, catalog.AllReplicas: 3} {
		site.Replicas = replicas
		l := newLayout(site, contents, func(string) bool { return false })
		if err := l.add([]*catalog.Rendition{hot, hot}, 3); err != nil || len(l.hot) != want {
			t.Errorf("with %d replicas: %d copies, %v", replicas, len(l.hot), err)
		}
	}
}

// drawPlan returns a PoP and a plan that fits it, of the titles "pinned" and "cold".
func drawPlan(t *rapid.T) (db.Site, activation.Contents) {
	var site db.Site
	c := activation.Contents{Renditions: db.Renditions{}}
	for a := range rapid.IntRange(1, 4).Draw(t, "appliances") {
		p := db.Placement{ApplianceID: fmt.Sprint(a)}
		var used int64
		for i, size := range rapid.SliceOfN(rapid.Int64Range(1, 50), 0, 8).Draw(t, "sizes") {
			r := rendition(rapid.SampledFrom([]string{"cold", "cold", "pinned"}).Draw(t, "title"), p.ApplianceID, catalog.Video, i, size)
			c.Renditions[r.ID] = r
			start := rapid.Int64Range(0, size-1).Draw(t, "start")
			p.Starts = append(p.Starts, start)
			used += cmp.Or(start, size)
			p.Renditions, p.Priorities = append(p.Renditions, r.ID), append(p.Priorities, 1e9/float32(i+1))
		}
		spare := rapid.Int64Range(0, 30).Draw(t, "spare")
		site.CapacityBytes += used + spare/2
		site.Appliances = append(site.Appliances, catalog.Appliance{ID: p.ApplianceID, CapacityBytes: used + spare})
		c.Placements = append(c.Placements, p)
	}
	return site, c
}

func TestAHotFillKeepsEveryLimit(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		site, c := drawPlan(t)
		var hot []*catalog.Rendition
		for i, size := range rapid.SliceOfN(rapid.Int64Range(1, 60), 1, 5).Draw(t, "hot") {
			hot = append(hot, rendition("hot", "", catalog.Video, i, size))
			c.Renditions[hot[i].ID] = hot[i]
		}
		budget := rapid.Int64Range(0, 200).Draw(t, "budget")
		l := newLayout(site, c, func(title string) bool { return title != "cold" })
		added := map[catalog.RenditionID]bool{}
		for _, group := range groupsFor(Order{}, hot) {
			if l.add(group, budget) == nil {
				for _, r := range group {
					added[r.ID] = true
				}
			}
		}

		var total, hotBytes int64
		for i, p := range l.placements() {
			var used int64
			for n, id := range p.Renditions {
				used += c.BytesAt(p, n)
				if n < p.Hot {
					hotBytes += c.Renditions[id].SizeBytes
					delete(added, id)
				}
				if n > 0 && p.Priorities[n] >= p.Priorities[n-1] {
					t.Fatalf("the priorities %v do not fall", p.Priorities)
				}
			}
			total += used
			if used > site.Appliances[i].CapacityBytes {
				t.Fatalf("appliance %d is over its capacity", i)
			}
			for _, id := range c.Placements[i].Renditions {
				if c.Renditions[id].TitleID == "pinned" && !slices.Contains(p.Renditions, id) {
					t.Fatal("a pinned rendition was dropped")
				}
			}
		}
		if total > site.CapacityBytes || total != l.plannedBytes() || hotBytes > budget || len(added) > 0 {
			t.Fatalf("%d of %d planned, %d of %d spent, %d missing", total, site.CapacityBytes, hotBytes, budget, len(added))
		}
	})
}
