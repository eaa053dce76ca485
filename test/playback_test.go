package test

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/harness"
)

// startRegion runs a PoP of two appliances and their shield, and returns them by their ids.
func startRegion(t *testing.T, site *harness.Site, origin *harness.Origin, files []harness.File) map[string]*harness.Process {
	t.Helper()
	site.Import("pops", "pop_id,timezone,capacity_bytes,region,role\nams,UTC,2GB,eu,edge\nshield,UTC,1GB,eu,shield\n")
	addresses, appliances := map[string]string{}, "appliance_id,pop_id,capacity_bytes,url\n"
	for i, id := range []string{"ams-1", "ams-2", "shield-1"} {
		pop, _, _ := strings.Cut(id, "-")
		// Each has a host of its own, because Shaka Player shuns a failed server's host whatever the port.
		addresses[id] = strings.Replace(testenv.FreeAddress(t), "127.0.0.1", fmt.Sprint("127.0.0.", i+2), 1)
		appliances += fmt.Sprintf("%s,%s,1GB,http://%s\n", id, pop, addresses[id])
	}
	site.Import("appliances", appliances)
	site.Import("catalog", "title_id\n"+files[0].TitleID+"\n")
	site.Import("segments", harness.SegmentsCSV(files))
	site.Serve()
	fillers := map[string]*harness.Process{}
	// An edge learns that the shield is fit from its first state, so the shield goes first.
	for _, id := range []string{"shield-1", "ams-1", "ams-2"} {
		fillers[id] = site.StartFiller(harness.Filler{Appliance: id, Origin: origin.URL, Address: addresses[id]})
		fillers[id].Until("a report of health", func() bool {
			return harness.Value[bool](site, `SELECT unfit = '' FROM appliance_status(now()) WHERE appliance_id = $1`, id)
		})
	}
	return fillers
}

// steeredTo returns the appliances that steering offers for a path, best first.
func steeredTo(t *testing.T, site *harness.Site, path string) (ids []string) {
	req, _ := http.NewRequestWithContext(t.Context(), http.MethodGet, site.AdvisorURL+"/steer"+path, http.NoBody)
	req.Header.Set("Accept", "application/json")
	resp, err := http.DefaultClient.Do(req)
	if err != nil {
		return nil
	}
	defer resp.Body.Close()
	var answer struct {
		Choices []struct {
			ID string `json:"appliance_id"`
		} `json:"choices"`
	}
	_ = json.NewDecoder(resp.Body).Decode(&answer) // A refusal has no choices.
	for _, choice := range answer.Choices {
		ids = append(ids, choice.ID)
	}
	return ids
}

// encodeFilm makes eight seconds of HLS in dir.
func encodeFilm(t *testing.T, ffmpeg, dir string) (files []harness.File) {
	t.Helper()
	harness.Output(t, exec.Command(ffmpeg, "-v", "error", "-f", "lavfi", "-i", "testsrc=duration=8:size=160x90:rate=10",
		"-c:v", "mpeg2video", "-g", "10", "-hls_time", "1", "-hls_playlist_type", "vod", filepath.Join(dir, "film.m3u8")))
	names, _ := filepath.Glob(filepath.Join(dir, "*"))
	for _, name := range names {
		content, err := os.ReadFile(name)
		if err != nil {
			t.Fatal(err)
		}
		files = append(files, harness.File{TitleID: "film", Path: "/film/" + filepath.Base(name), Content: content})
	}
	return files
}

func TestPlaybackOutlivesTheApplianceThatServesIt(t *testing.T) {
	t.Parallel()
	ffmpeg, dir := testenv.Tool(t, "ffmpeg"), t.TempDir()
	files := encodeFilm(t, ffmpeg, dir)
	site, origin := harness.New(t), harness.NewOrigin(t, files)
	site.Env = []string{"ADVISOR_SIGNING_KEYS=0123456789abcdef"}
	fillers := startRegion(t, site, origin, files)
	playlist := strings.TrimSpace(site.Advisor("sign", "/film/film.m3u8"))
	testenv.Eventually(t, "steering to know the fleet", func() bool { return len(steeredTo(t, site, playlist)) == len(fillers) })
	for _, filler := range fillers {
		filler.Until("steering's watching connection, beside this one", func() bool {
			_, metrics := harness.Get(filler.URL + "/metrics")
			return strings.Contains(string(metrics), "edge_connections 2")
		})
	}

	// The player reaches steering through a proxy, which makes the kill fall between two known segments.
	steering, _ := url.Parse(site.AdvisorURL)
	forward := httputil.NewSingleHostReverseProxy(steering)
	var mu sync.Mutex
	var servedBy []string
	forward.ModifyResponse = func(resp *http.Response) error {
		for id, filler := range fillers {
			if strings.HasPrefix(resp.Header.Get("Location"), filler.URL+"/") {
				servedBy = append(servedBy, id)
			}
		}
		return nil
	}
	front := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		mu.Lock()
		defer mu.Unlock()
		if strings.HasSuffix(r.URL.Path, "/film4.ts") {
			victim := servedBy[len(servedBy)-1]
			fillers[victim].Kill()
			// A player's buffer gives steering about this long. Missed reports would take 30 s.
			for end := time.Now().Add(5 * time.Second); slices.Contains(steeredTo(t, site, playlist), victim) && time.Now().Before(end); {
				time.Sleep(10 * time.Millisecond)
			}
		}
		forward.ServeHTTP(w, r)
	}))
	defer front.Close()

	frames := func(input ...string) string {
		return harness.Output(t, exec.Command(ffmpeg, slices.Concat([]string{"-v", "error"}, input, []string{"-f", "framecrc", "-"})...))
	}
	got, want := frames("-http_multiple", "0", "-i", front.URL+"/play"+playlist), frames("-i", filepath.Join(dir, "film.m3u8"))
	if got != want || strings.Count(want, "\n") < 80 {
		t.Errorf("the player's frames differ from the film's: %d lines against %d", strings.Count(got, "\n"), strings.Count(want, "\n"))
	}
	mu.Lock()
	defer mu.Unlock()
	if len(servedBy) != 8 || servedBy[3] == servedBy[4] || slices.Contains(servedBy, "shield-1") {
		t.Errorf("the segments were steered to %v, want one edge and then the other", servedBy)
	}
	_, metrics := harness.Get(fillers["shield-1"].URL + "/metrics")
	if want := fmt.Sprintf(`edge_fetches_total{outcome="ok",source="origin"} %d`, len(files)); !strings.Contains(string(metrics), want) {
		t.Errorf("the shield's metrics lack %s", want)
	}
	if got := origin.Requests("/"); got != len(files) {
		t.Errorf("the origin had %d requests for %d files", got, len(files))
	}
}

func TestARegionFillsEachFileFromTheOriginOnce(t *testing.T) {
	t.Parallel()
	files := harness.Title("film", "first", 20, 100_000)
	site, origin := harness.New(t), harness.NewOrigin(t, files)
	startRegion(t, site, origin, files)
	site.Import("views", "day,pop_id,title_id,views\n"+time.Now().UTC().AddDate(0, 0, -1).Format(time.DateOnly)+",ams,film,100\n")
	site.Advisor("run", "--replicas", "2")
	testenv.Eventually(t, "all three appliances to hold the film", func() bool {
		return harness.Value[int](site, `SELECT count(*) FROM pop_cache_entry`) == 3
	})
	if got := origin.Requests("/"); got != len(files) {
		t.Errorf("the origin had %d requests for %d files", got, len(files))
	}
}
