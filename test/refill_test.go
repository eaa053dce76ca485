package test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/harness"
)

// liveViewer is ffmpeg playing through an edge of its own.
type liveViewer struct {
	policy       string
	edge, player *harness.Process
	frames       string // the file in which the player lists what it decoded
}

const liveFrameRate = 10

// position is the time in the stream, from where the viewer joined, of the last frame decoded.
func (v *liveViewer) position() time.Duration {
	text, _ := os.ReadFile(v.frames)
	var latest int
	for line := range strings.Lines(string(text)) {
		if fields := strings.Split(line, ","); len(fields) > 5 {
			latest, _ = strconv.Atoi(strings.TrimSpace(fields[2]))
		}
	}
	return time.Duration(latest) * time.Second / liveFrameRate
}

func TestLivePlaybackSurvivesAnOriginOutage(t *testing.T) {
	ffmpeg := testenv.Tool(t, "ffmpeg")
	t.Parallel()
	const outage, playlist = 8 * time.Second, "/live/index.m3u8"
	viewers := []*liveViewer{{policy: "full-fetch"}, {policy: "skip-to-live"}, {policy: "threshold"}, {policy: "dqn"}}

	site, dir, pops := harness.New(t), t.TempDir(), "pop_id,timezone,capacity_bytes\n"
	for _, v := range viewers {
		pops += v.policy + ",UTC,100MB\n"
	}
	site.Import("pops", pops)
	site.Advisor("live", "add", "final", "--prefix", "/live/", "--end", "1h")
	site.Serve()
	origin := httptest.NewServer(http.StripPrefix("/live", http.FileServer(http.Dir(dir))))
	t.Cleanup(origin.Close)
	link := harness.NewProxy(t, origin.URL)
	harness.Start(t, exec.Command(ffmpeg, "-v", "error", "-re", "-f", "lavfi", "-i", fmt.Sprintf("testsrc=size=64x48:rate=%d", liveFrameRate),
		"-c:v", "mpeg2video", "-g", strconv.Itoa(liveFrameRate), "-f", "hls", "-hls_time", "1", "-hls_list_size", "60",
		"-hls_flags", "temp_file", filepath.Join(dir, "index.m3u8")))
	for _, v := range viewers {
		v.edge = site.StartFiller(harness.Filler{Appliance: v.policy, Origin: link.URL, Args: []string{"--refill-policy", v.policy}})
	}
	for _, v := range viewers {
		v.edge.Await("/readyz")
		v.edge.Await(playlist)
		v.frames = filepath.Join(t.TempDir(), "frames")
		v.player = harness.Start(t, exec.Command(ffmpeg, "-v", "warning", "-analyzeduration", "500000", "-i", v.edge.URL+playlist,
			"-flush_packets", "1", "-f", "framecrc", v.frames))
	}
	var furthest time.Duration
	for _, v := range viewers {
		v.player.Until(v.policy+" to start playing", func() bool { return v.position() >= time.Second })
	}

	link.Cut()
	time.Sleep(outage)
	for _, v := range viewers {
		furthest = max(furthest, v.position())
	}
	link.Restore()

	for _, v := range viewers {
		v.player.Until(v.policy+" to play past the outage", func() bool { return v.position() >= furthest+outage+2*time.Second })
		v.edge.Until(v.policy+" to report the outage", func() bool { return strings.Contains(v.edge.Log(), "live outage over") })
		status, text := harness.Get(v.edge.URL + playlist)
		gaps := strings.Count(string(text), "#EXT-X-GAP")
		t.Logf("%s: %d gaps", v.policy, gaps)
		if status != http.StatusOK || v.policy == "skip-to-live" && gaps == 0 || v.policy == "full-fetch" && gaps > 0 {
			t.Errorf("%s: status %d with %d gaps:\n%s", v.policy, status, gaps, text)
		}
	}
}
