package test

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/internal/appliance"
	"cacheadvisor/internal/appliance/agent"
	"cacheadvisor/internal/appliance/edge"
	"cacheadvisor/internal/control/background"
	"cacheadvisor/internal/control/server"
	"cacheadvisor/internal/control/steering"
	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/harness"
)

// loop is two edge PoPs with room for two titles each and a shield, all on one
// injected clock. Nothing but the plan is cached, so every hit is the plan's.
type loop struct {
	*harness.Site
	t        *testing.T
	store    *db.DB
	schedule *background.Service
	ahead    atomic.Int64
}

var viewerOf = map[string]string{"north": "192.0.2.1", "south": "198.51.100.1"}

func (l *loop) now() time.Time { return time.Now().Add(time.Duration(l.ahead.Load())) }

func startLoop(t *testing.T) *loop {
	l := &loop{Site: harness.New(t), t: t}
	l.ahead.Store(int64(time.Until(time.Now().UTC().Truncate(24 * time.Hour).Add(36 * time.Hour))))
	var files []harness.File
	for _, title := range []string{"a", "b", "c", "d", "e"} {
		files = append(files, harness.Title(title, "first", 1, 1000)...)
	}
	addresses := map[string]string{}
	appliances := "appliance_id,pop_id,capacity_bytes,url\n"
	for _, id := range []string{"north", "south", "shield"} {
		addresses[id] = testenv.FreeAddress(t)
		appliances += fmt.Sprintf("%s-1,%[1]s,5000,http://%s\n", id, addresses[id])
	}
	l.Import("pops", "pop_id,timezone,capacity_bytes,region,role\nnorth,UTC,2000,r,edge\nsouth,UTC,2000,r,edge\nshield,UTC,5000,r,shield\n")
	l.Import("appliances", appliances)
	l.Import("segments", harness.SegmentsCSV(files))
	l.startControlPlane()

	origin := harness.NewOrigin(t, files)
	for id, address := range addresses {
		const often = 100 * time.Millisecond
		config := appliance.Config{ID: id + "-1", Now: l.now, Intervals: agent.Intervals{State: often, Health: often}}
		<-l.RunAppliance(config, edge.Settings{CacheSize: 1}, origin.URL, address)
	}
	return l
}

func (l *loop) startControlPlane() {
	networks := filepath.Join(l.t.TempDir(), "networks.csv")
	err := os.WriteFile(networks, []byte("cidr,pop_id\n192.0.2.0/24,north\n198.51.100.0/24,south\n"), 0o600)
	if err == nil {
		l.store, err = db.Open(l.t.Context(), l.DatabaseURL)
	}
	if err != nil {
		l.t.Fatal(err)
	}
	l.t.Cleanup(l.store.Close)
	control, err := server.New(l.t.Context(), l.store, l.Bus(), server.Config{
		Listen: strings.TrimPrefix(l.AdvisorURL, "http://"), Now: l.now,
		Steering: steering.Config{NetworksFile: networks, TrustedProxies: []string{"127.0.0.1"}},
	})
	if err != nil {
		l.t.Fatal(err)
	}
	l.Go(control.Run)
	l.schedule = background.New(l.store, background.Defaults(), nil)
}

// ask makes a request as a viewer of the PoP, and follows the redirect.
func (l *loop) ask(pop, title, accept string) (int, string) {
	r, _ := http.NewRequest(http.MethodGet, l.AdvisorURL+"/steer/"+title+"/0.m4s", nil)
	r.Header.Set("X-Forwarded-For", viewerOf[pop])
	r.Header.Set("Accept", accept)
	resp, err := http.DefaultClient.Do(r)
	if err != nil {
		l.t.Fatal(err)
	}
	defer resp.Body.Close()
	body, _ := io.ReadAll(resp.Body)
	return resp.StatusCode, string(body)
}

// watch plays each letter as a title, and returns the hit rate that was recorded for it.
func (l *loop) watch(pop, titles string) float64 {
	since := l.now().Add(-time.Hour)
	for _, title := range strings.Split(titles, "") {
		// Steering has to have caught up with the new day's health and inventory.
		holders := harness.Value[int](l.Site, `SELECT count(*) FROM pop_cache_entry WHERE title_id = $1`, title)
		testenv.Eventually(l.t, "steering to know the fleet", func() bool {
			_, list := l.ask(pop, title, "application/json")
			return strings.Count(list, `"holds"`) == 3 && strings.Count(list, `"holds":true`) == holders
		})
		if status, body := l.ask(pop, title, "*/*"); status != http.StatusOK || len(body) != 1000 {
			l.t.Fatalf("%s in %s: got %d with %d bytes", title, pop, status, len(body))
		}
	}
	const today = ` FROM pop_traffic WHERE pop_id = $1 AND minute > $2`
	testenv.Eventually(l.t, "the demand of "+pop, func() bool {
		return harness.Value[int](l.Site, `SELECT coalesce(sum(requests), 0)`+today, pop, since) == len(titles)
	})
	return harness.Value[float64](l.Site, `SELECT sum(hit_bytes) / sum(requests) / 1000`+today, pop, since)
}

// sleep passes a night: the schedule plans, and the appliances fill.
func (l *loop) sleep() {
	l.ahead.Add(int64(24 * time.Hour))
	if err := l.schedule.PlanDue(l.t.Context(), l.now()); err != nil {
		l.t.Fatal(err)
	}
	testenv.Eventually(l.t, "the fills", func() bool {
		return harness.Value[int](l.Site, `SELECT count(*) FROM pop_fill_queue WHERE status IN ('pending', 'in_progress', 'failed')`) == 0
	})
}

func TestViewingAloneTeachesEachPoPWhatToHold(t *testing.T) {
	t.Parallel()
	l := startLoop(t)
	var north, south []float64
	for day, titles := range []string{"aaaaabbbbe", "aaaaabbbbe", "aaaaaeeeee", "aaaaaeeeee", "aaaaaeeeee", "aaaaaeeeee"} {
		if day > 0 {
			l.sleep()
		}
		north, south = append(north, l.watch("north", titles)), append(south, l.watch("south", "cccccddddd"))
	}
	// From the third day the north wants a title that only the shield holds. Its
	// viewers are steered there, and the north must learn from them all the same.
	if !slices.Equal(north[:3], []float64{0, 0.9, 0.5}) || north[5] != 1 || !slices.Equal(south, []float64{0, 1, 1, 1, 1, 1}) {
		t.Errorf("the daily hit rates are %v in the north and %v in the south", north, south)
	}
}
