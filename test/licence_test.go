package test

import (
	"fmt"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/harness"
)

// Amsterdam has 'filler run', and New York has nginx with 'filler warm'.
func TestAppliancesKeepALicencesTimesWithTheAdvisorDown(t *testing.T) {
	t.Parallel()
	files := map[string][]harness.File{}
	var all []harness.File
	views := "day,pop_id,title_id,views\n"
	yesterday := time.Now().UTC().AddDate(0, 0, -1).Format(time.DateOnly)
	for _, title := range []string{"ending", "regional", "premiere", "scheduled", "kept"} {
		files[title] = harness.Title(title, "a", 2, 1000)
		all = append(all, files[title]...)
		views += fmt.Sprintf("%[1]s,ams,%[2]s,100\n%[1]s,nyc,%[2]s,100\n", yesterday, title)
	}
	origin := harness.NewOrigin(t, all)
	site := harness.New(t)
	site.Import("pops", "pop_id,timezone,capacity_bytes,region\nams,UTC,1GB,europe\nnyc,UTC,1GB,america\n")
	site.Import("segments", harness.SegmentsCSV(all))
	site.Import("views", views)
	const header = "title_id,region,available_from,available_until\n"
	site.Import("licences", header+"premiere,,"+time.Now().Add(time.Hour).Format(time.RFC3339)+",\n")
	site.Advisor("run")
	serve := site.Serve("--no-hot-fill")
	ams := site.StartFiller(harness.Filler{Appliance: "ams", Origin: origin.URL, Store: t.TempDir(), Args: []string{"--sync-interval", "250ms"}})
	nginx := startWarmedNginx(t, origin)
	nyc := nginx.startFiller(t, site, "nyc", "--sync-interval", "250ms")

	// await waits for the status of each title in Amsterdam and in New York.
	await := func(want map[string][2]int) {
		t.Helper()
		testenv.EventuallyNil(t, func() error {
			for title, statuses := range want {
				for i, url := range []string{ams.URL, nginx.URL} {
					for _, file := range files[title] {
						if status, _ := viewThrough(t, url, file); status != statuses[i] {
							return fmt.Errorf("%s answers %d for %s, want %d", []string{"ams", "nyc"}[i], status, file.Path, statuses[i])
						}
					}
				}
			}
			return nil
		})
	}
	awaitQuery := func(what, condition string) {
		t.Helper()
		testenv.Eventually(t, what, func() bool { return harness.Value[bool](site, "SELECT "+condition) })
	}
	const ok, gone = http.StatusOK, http.StatusGone

	// nginx would serve whatever it holds, so only Amsterdam fills the premiere early.
	awaitQuery("the fills", `count(*) = 9 FROM pop_cache_entry WHERE (pop_id, title_id) <> ('nyc', 'premiere')`)
	await(map[string][2]int{"ending": {ok, ok}, "regional": {ok, ok}, "scheduled": {ok, ok}, "premiere": {gone, gone}})

	soon := time.Now().Add(10 * time.Second).Format(time.RFC3339)
	site.Import("licences", header+fmt.Sprintf("ending,,,%[1]s\nregional,europe,,%[1]s\nregional,america,,\npremiere,,%[1]s,\n", soon))
	site.Advisor(append(takedown("scheduled"), "--at", soon)...)
	last := harness.Value[string](site, `SELECT purge_id FROM cache_purge_directive WHERE title_id = 'scheduled'`)
	for _, filler := range []*harness.Process{ams, nyc} {
		filler.Until("the purges to arrive", func() bool { return strings.Contains(filler.Log(), last) })
	}
	serve.Stop()

	await(map[string][2]int{
		"ending": {gone, gone}, "regional": {gone, ok}, "scheduled": {gone, gone}, "premiere": {ok, ok}, "kept": {ok, ok},
	})
	if deadline, _ := time.Parse(time.RFC3339, soon); time.Now().Before(deadline) {
		t.Error("the licences ended early")
	}

	serve.Restart()
	awaitQuery("the acknowledgements", `count(acknowledged_at) = 5 AND count(*) = 5 FROM purge_ack JOIN purges_in_force(now()) USING (purge_id)`)
	awaitQuery("the inventory to follow", `array_agg(pop_id || ' ' || title_id ORDER BY pop_id, title_id) =
		'{ams kept, ams premiere, nyc kept, nyc premiere, nyc regional}' FROM pop_cache_entry`)
	awaitQuery("the queue to empty", `count(*) = 0 FROM pop_fill_queue WHERE status IN ('pending', 'in_progress', 'failed')`)
	site.Advisor("run")
	planned := harness.Column[string](site, `
		SELECT DISTINCT pop_id || ' ' || title_id FROM plan JOIN plan_appliance USING (plan_id)
		JOIN rendition ON rendition_id = ANY(rendition_ids) WHERE state = 'active' ORDER BY 1`)
	if want := []string{"ams kept", "ams premiere", "nyc kept", "nyc premiere", "nyc regional"}; !slices.Equal(planned, want) {
		t.Errorf("the next plans hold %q, want %q", planned, want)
	}
}

func TestAPoPIsRenamedAndRetiredUnderItsRunningFiller(t *testing.T) {
	t.Parallel()
	r := newRig(t, harness.New(t), 2, 2)
	r.startServe()
	r.startFiller(rigPoP)
	r.plan("t1")
	r.settle("t1")

	r.Advisor("rename", "pop", rigPoP, "amsterdam")
	r.plan("t1", "t2")
	r.settle("t1", "t2")
	if held := r.count(`pop_cache_entry WHERE pop_id = 'amsterdam'`); held != 2 {
		t.Errorf("the renamed PoP holds %d titles", held)
	}

	r.fillers[rigPoP].Stop()
	r.Advisor(takedown("t1")...)
	preview := r.Advisor("remove", "pop", "amsterdam", "--dry-run")
	if !strings.Contains(strings.Join(strings.Fields(preview), " "), "Purges not acknowledged: 1") || r.count("pop") != 1 {
		t.Errorf("the preview is:\n%s", preview)
	}
	r.Advisor("remove", "pop", "amsterdam")
	if list := r.Advisor("purge", "list"); strings.Contains(list, "waiting") {
		t.Errorf("a purge still waits:\n%s", list)
	}
	audit := harness.Column[string](r.Site, `SELECT concat_ws(' ', action, subject, outcome) FROM audit_log ORDER BY audit_id`)
	if want := []string{"rename PoP ams to amsterdam done", "remove pop amsterdam (purges not acknowledged: 1) done"}; !slices.Equal(audit, want) {
		t.Errorf("the audit log is %q", audit)
	}
}
