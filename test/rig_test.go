package test

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/harness"
)

const (
	rigPoP       = "ams"
	rigFiles     = 4 // to a title
	rigFileBytes = 48 << 10
)

// A rig is one PoP with an origin, a control plane and a catalogue of titles
// t1, t2 and so on, all of one size.
type rig struct {
	*harness.Site
	t       *testing.T
	origin  *harness.Origin
	serve   *harness.Process
	fillers map[string]*harness.Process
	stores  map[string]string
	day     catalog.Day

	mu     sync.Mutex
	titles map[string][]harness.File
}

// newRig imports so many titles, and a PoP with room for some of them on each
// appliance. With no appliance named, it has one named as the PoP.
func newRig(t *testing.T, site *harness.Site, titles, room int, appliances ...string) *rig {
	t.Helper()
	r := &rig{
		Site: site, t: t, fillers: map[string]*harness.Process{}, stores: map[string]string{},
		titles: map[string][]harness.File{}, day: catalog.DayOf(time.Date(2026, time.March, 1, 0, 0, 0, 0, time.UTC)),
	}
	var all []harness.File
	for i := 1; i <= titles; i++ {
		id := fmt.Sprint("t", i)
		r.titles[id] = harness.Title(id, "first", rigFiles, rigFileBytes)
		all = append(all, r.titles[id]...)
	}
	r.origin = harness.NewOrigin(t, all)

	capacity := room * rigFiles * rigFileBytes
	r.Import("pops", fmt.Sprintf("pop_id,timezone,capacity_bytes\n%s,UTC,%d\n", rigPoP, capacity*max(1, len(appliances))))
	if len(appliances) > 0 {
		csv := "appliance_id,pop_id,capacity_bytes\n"
		for _, id := range appliances {
			csv += fmt.Sprintf("%s,%s,%d\n", id, rigPoP, capacity)
		}
		r.Import("appliances", csv)
	}
	r.Import("segments", harness.SegmentsCSV(all))
	return r
}

// startServe leaves out hot fills, which the tests' own requests would set off.
func (r *rig) startServe() { r.serve = r.Serve("--no-hot-fill") }

// startFiller starts one that serves only what it has stored, unless args say otherwise.
func (r *rig) startFiller(appliance string, args ...string) *harness.Process {
	r.t.Helper()
	r.stores[appliance] = r.t.TempDir()
	r.fillers[appliance] = r.StartFiller(harness.Filler{
		Appliance: appliance, Origin: r.origin.URL, Store: r.stores[appliance],
		Args: append([]string{"--misses", "off", "--sync-interval", "250ms"}, args...),
	})
	r.fillers[appliance].Await("/readyz")
	return r.fillers[appliance]
}

// watched replaces the history with one more day, on which only these titles
// were watched, the first most. It returns the command that plans the next day.
func (r *rig) watched(titles ...string) (run []string) {
	r.t.Helper()
	r.Exec(`DELETE FROM view_daily`)
	r.Exec(`
		INSERT INTO view_event (viewed_at, pop_id, title_id, views)
		SELECT $1::timestamptz + interval '12 hours', pop_id, title_id, 1000 - 10 * rank
		FROM pop, unnest($2::text[]) WITH ORDINALITY AS t (title_id, rank) WHERE role = 'edge'`, r.day.Time(), titles)
	r.day++
	return []string{"run", "--date", r.day.String(), "--policy", "classic"}
}

func (r *rig) plan(titles ...string) {
	r.t.Helper()
	r.Advisor(r.watched(titles...)...)
}

func (r *rig) files(title string) []harness.File {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.titles[title]
}

func (r *rig) count(rows string, args ...any) int {
	r.t.Helper()
	return harness.Value[int](r.Site, "SELECT count(*) FROM "+rows, args...)
}

func (r *rig) await(what, condition string, args ...any) {
	r.t.Helper()
	testenv.Eventually(r.t, what, func() bool { return harness.Value[bool](r.Site, "SELECT "+condition, args...) })
}

// held lists the titles that the advisor has down as being on an appliance.
func (r *rig) held(appliance string) []string {
	return harness.Column[string](r.Site, `SELECT title_id FROM pop_cache_entry WHERE appliance_id = $1 ORDER BY 1`, appliance)
}

// settle waits until nothing is lost: the PoP holds these titles, no fill, event
// or acknowledgement is outstanding, and all that is down as held is served whole.
func (r *rig) settle(titles ...string) {
	r.t.Helper()
	testenv.EventuallyNil(r.t, func() error {
		outstanding := harness.Column[string](r.Site, `
			SELECT format('%s is %s on %s %s', title_id, status, appliance_id, cause) FROM pop_fill_queue
			WHERE status IN ('pending', 'in_progress', 'failed')
			UNION ALL SELECT format('%s owes an acknowledgement', appliance_id) FROM purge_ack WHERE acknowledged_at IS NULL
			UNION ALL SELECT 'the outbox holds ' || payload FROM outbox
			UNION ALL SELECT format('%s is not held', t) FROM unnest($1::text[]) t
			WHERE t NOT IN (SELECT title_id FROM pop_cache_entry)`, titles)
		if len(outstanding) > 0 {
			return errors.New(strings.Join(outstanding, "; "))
		}
		for appliance := range r.fillers {
			for _, title := range r.held(appliance) {
				if err := r.answers(appliance, title, http.StatusOK); err != nil {
					return err
				}
			}
		}
		return nil
	})
}

// answers checks the status of each file of a title, and for 200 its bytes.
func (r *rig) answers(appliance, title string, want int) error {
	for _, f := range r.files(title) {
		status, body := harness.Get(r.fillers[appliance].URL + f.Path)
		if status == http.StatusOK && !bytes.Equal(body, f.Content) {
			r.t.Errorf("%s served the wrong bytes for %s", appliance, f.Path)
		}
		if status != want {
			return fmt.Errorf("%s answers %d for %s, want %d", appliance, status, f.Path, want)
		}
	}
	return nil
}

// expect is answers for every appliance, with no waiting.
func (r *rig) expect(title string, want int) {
	r.t.Helper()
	for appliance := range r.fillers {
		if err := r.answers(appliance, title, want); err != nil {
			r.t.Fatal(err)
		}
	}
}

// stored finds a title's files in an appliance's folder by their content alone.
func (r *rig) stored(appliance string, files []harness.File) (paths []string) {
	filepath.WalkDir(r.stores[appliance], func(path string, _ fs.DirEntry, _ error) error {
		content, _ := os.ReadFile(path)
		if slices.ContainsFunc(files, func(f harness.File) bool { return bytes.Equal(f.Content, content) }) {
			paths = append(paths, path)
		}
		return nil
	})
	return paths
}

// expectPurged checks that a title is neither served, stored nor down as held.
func (r *rig) expectPurged(title string) {
	r.t.Helper()
	r.expect(title, http.StatusGone)
	for appliance := range r.fillers {
		if left := r.stored(appliance, r.files(title)); len(left) > 0 {
			r.t.Fatalf("%s still stores %s in %v", appliance, title, left)
		}
	}
	r.await(title+" to leave the inventory", `NOT EXISTS (SELECT FROM pop_cache_entry WHERE title_id = $1)`, title)
}

func takedown(title string) []string {
	return []string{"purge", "--title", title, "--reason", "takedown"}
}

func awaited(purge []string) []string { return append(purge, "--wait", testenv.Patience.String()) }

// watch has a viewer ask the fillers for random files until the test ends. No
// answer may have wrong bytes, or bytes of a title whose purge that appliance
// had acknowledged before the request.
func (r *rig) watch() {
	type pair struct{ appliance, title string }
	var pairs []pair
	urls := map[string]string{}
	for appliance, filler := range r.fillers {
		urls[appliance] = filler.URL
		for title := range r.titles {
			pairs = append(pairs, pair{appliance, title})
		}
	}
	ctx, served := r.t.Context(), 0
	var viewer sync.WaitGroup
	viewer.Go(func() {
		for ; ctx.Err() == nil; time.Sleep(5 * time.Millisecond) {
			p, acknowledged := pairs[rand.N(len(pairs))], false
			// While Postgres is down, nothing is known to be acknowledged.
			r.Pool().QueryRow(ctx, `
				SELECT true FROM purge_ack JOIN purges_in_force(now()) USING (purge_id)
				WHERE appliance_id = $1 AND title_id = $2 AND acknowledged_at IS NOT NULL`, p.appliance, p.title).Scan(&acknowledged)
			f := r.files(p.title)[rand.N(rigFiles)]
			status, body := harness.Get(urls[p.appliance] + f.Path)
			switch {
			case status != http.StatusOK:
			case acknowledged:
				r.t.Errorf("%s served %s after acknowledging its purge", p.appliance, f.Path)
			case !bytes.Equal(body, f.Content):
				r.t.Errorf("%s served the wrong bytes for %s", p.appliance, f.Path)
			default:
				served++
			}
		}
	})
	r.t.Cleanup(func() {
		viewer.Wait()
		r.t.Logf("the viewer was served %d files", served)
	})
}

// stall has the origin send half of each file of a title, and the rest only
// after release. It returns once start has led to such a request.
func (r *rig) stall(title string, start func()) (release func()) {
	r.t.Helper()
	before, released := r.origin.Requests("/"+title+"/"), make(chan struct{})
	r.origin.Misbehave(func(w http.ResponseWriter, req *http.Request, content []byte) bool {
		if !strings.HasPrefix(req.URL.Path, "/"+title+"/") {
			return false
		}
		rest := sendHalf(w, content)
		select {
		case <-released:
			w.Write(rest)
		case <-req.Context().Done():
		}
		return true
	})
	start()
	testenv.Eventually(r.t, "a fill of "+title+" to start", func() bool { return r.origin.Requests("/"+title+"/") > before })
	return func() {
		r.origin.Misbehave(nil)
		close(released)
	}
}

// sendHalf promises a whole file, whatever range was asked for, and returns what it has yet to send.
func sendHalf(w http.ResponseWriter, content []byte) (rest []byte) {
	w.Header().Set("Content-Length", fmt.Sprint(len(content)))
	w.Write(content[:len(content)/2])
	http.NewResponseController(w).Flush()
	return content[len(content)/2:]
}
