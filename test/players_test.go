package test

import (
	"bytes"
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/chromedp/chromedp"

	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/harness"
)

var playerPackages = []string{"hls.js@1.7.5", "shaka-player@5.2.12"}

// playerPage runs a player with its stock settings, except for a short buffer, which makes it need its appliance soon.
const playerPage = `<!doctype html><video muted></video>
<script src="/hls.js/dist/hls.min.js"></script><script src="/shaka-player/dist/shaka-player.compiled.js"></script>
<script>
const video = document.querySelector('video')
let failure = ''
const play = () => video.play().catch(error => { failure = String(error) })
const players = {
  hls (url) {
    const hls = new Hls({ maxBufferLength: 2, maxMaxBufferLength: 2 })
    hls.on(Hls.Events.ERROR, (_, error) => { if (error.fatal) failure = error.details })
    hls.on(Hls.Events.MANIFEST_PARSED, play)
    hls.loadSource(url)
    hls.attachMedia(video)
  },
  async shaka (url) {
    const player = new shaka.Player()
    player.configure('streaming.bufferingGoal', 2)
    player.addEventListener('error', event => { if (event.detail.severity === 2) failure = 'error ' + event.detail.code })
    await player.attach(video)
    player.load(url).then(play, error => { failure = 'error ' + error.code })
  }
}
const played = () => Array.from({ length: video.played.length }, (_, i) => video.played.end(i) - video.played.start(i)).reduce((a, b) => a + b, 0)
</script>`

var installingPlayers sync.Mutex

// servePlayers returns the URL of playerPage. The players are installed once, into the user's cache folder.
func servePlayers(t *testing.T) string {
	cache, err := os.UserCacheDir()
	if err != nil {
		t.Fatal(err)
	}
	home := filepath.Join(cache, "cacheadvisor", strings.Join(playerPackages, "+"))
	installingPlayers.Lock()
	defer installingPlayers.Unlock()
	if _, err := os.Stat(filepath.Join(home, "package-lock.json")); err != nil {
		install := []string{"install", "--prefix", home, "--ignore-scripts", "--no-audit", "--no-fund"}
		harness.Output(t, exec.Command(testenv.Tool(t, "npm"), append(install, playerPackages...)...))
	}
	mux := http.NewServeMux()
	mux.Handle("/", http.FileServer(http.Dir(filepath.Join(home, "node_modules"))))
	mux.HandleFunc("/{$}", func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, playerPage) })
	server := httptest.NewServer(mux)
	t.Cleanup(server.Close)
	return server.URL
}

func evaluate[T any](b browser, script string) T {
	b.t.Helper()
	value, err := chromedp.Run(b.ctx, chromedp.Evaluate[T](script))
	if err != nil {
		b.t.Fatal(err)
	}
	return value
}

func startPlayer(t *testing.T, player, url string) browser {
	page := servePlayers(t)
	b := openBrowser(t)
	b.do(chromedp.Navigate(page))
	evaluate[bool](b, fmt.Sprintf("players.%s(%q), true", player, url))
	return b
}

// watchFor returns once the player has shown so many seconds in all.
func (b browser) watchFor(seconds float64) {
	b.t.Helper()
	testenv.Eventually(b.t, fmt.Sprint(seconds, " seconds have been played"), func() bool {
		if failure := evaluate[string](b, "failure"); failure != "" {
			b.t.Fatalf("the player gave up: %s", failure)
		}
		return evaluate[bool](b, fmt.Sprint("played() >= ", seconds))
	})
}

// requested returns the URLs that the player has asked for, in order.
func (b browser) requested() []string {
	return evaluate[[]string](b, "performance.getEntriesByType('resource').map(entry => entry.name)")
}

// encode makes H.264 with a key frame every half second, and AAC, in the format that the arguments give.
func encode(t *testing.T, title string, seconds int, format ...string) (files []harness.File) {
	dir := t.TempDir()
	ffmpeg := exec.Command(testenv.Tool(t, "ffmpeg"), append([]string{
		"-v", "error", "-f", "lavfi", "-i", "testsrc=size=160x90:rate=10", "-f", "lavfi", "-i", "sine", "-t", strconv.Itoa(seconds),
		"-c:v", "libx264", "-preset", "ultrafast", "-pix_fmt", "yuv420p", "-g", "5", "-c:a", "aac",
	}, format...)...)
	ffmpeg.Dir = dir
	harness.Output(t, ffmpeg)
	names, _ := filepath.Glob(filepath.Join(dir, "*"))
	for _, name := range names {
		content, err := os.ReadFile(name)
		if err != nil {
			t.Fatal(err)
		}
		files = append(files, harness.File{TitleID: title, Path: "/" + title + "/" + filepath.Base(name), Content: content})
	}
	return files
}

func TestStockPlayersOutliveTheirApplianceByContentSteering(t *testing.T) {
	t.Parallel()
	const seconds = 10
	files := encode(t, "film", seconds, "-f", "dash", "-seg_duration", "1", "-hls_playlist", "1", "film.mpd")
	for _, c := range []struct{ player, manifest string }{{"hls", "master.m3u8"}, {"shaka", "master.m3u8"}, {"shaka", "film.mpd"}} {
		t.Run(c.player+"-"+c.manifest, func(t *testing.T) {
			t.Parallel()
			site, origin := harness.New(t), harness.NewOrigin(t, files)
			site.Env = []string{"ADVISOR_SIGNING_KEYS=0123456789abcdef"}
			fillers := startRegion(t, site, origin, files)
			manifest := strings.TrimSpace(site.Advisor("sign", "/film/"+c.manifest))
			testenv.Eventually(t, "steering to know the fleet", func() bool { return len(steeredTo(t, site, manifest)) == len(fillers) })

			b := startPlayer(t, c.player, site.AdvisorURL+"/start"+manifest)
			segmentServers := func() (ids []string) {
				for _, url := range b.requested() {
					if strings.HasPrefix(url, site.AdvisorURL) && !strings.Contains(url, c.manifest) {
						t.Errorf("%s went through the advisor", url)
					}
					for id, filler := range fillers {
						if strings.HasPrefix(url, filler.URL+"/") && strings.Contains(url, "chunk-") {
							ids = append(ids, id)
						}
					}
				}
				return slices.Compact(ids)
			}
			b.watchFor(0.5)
			before := segmentServers()
			victim := before[len(before)-1]
			fillers[victim].Kill()
			b.watchFor(seconds - 0.5)
			if after := segmentServers(); after[len(after)-1] == victim {
				t.Errorf("the segments came from %v, and %s was killed", after, victim)
			}
		})
	}
}

// lowLatencyOrigin publishes a part every partTime, and holds requests for what is still to come.
type lowLatencyOrigin struct {
	began           time.Time
	parts           [][]byte
	blockingReloads atomic.Int64
}

const partTime, partsPerSegment = 500 * time.Millisecond, 4

// await returns how many parts exist, once that is more than the given number.
func (o *lowLatencyOrigin) await(ctx context.Context, part int) int {
	select {
	case <-time.After(time.Until(o.began.Add(time.Duration(part+1) * partTime))):
	case <-ctx.Done():
	}
	return min(int(time.Since(o.began)/partTime), len(o.parts))
}

func (o *lowLatencyOrigin) serve(w http.ResponseWriter, r *http.Request, _ []byte) (answered bool) {
	var number int
	matches := func(format string) bool {
		_, err := fmt.Sscanf(r.URL.Path, format, &number)
		return err == nil
	}
	switch {
	case r.URL.Path == "/live/index.m3u8":
		segment, _ := strconv.Atoi(r.FormValue("_HLS_msn"))
		part, _ := strconv.Atoi(r.FormValue("_HLS_part"))
		if r.FormValue("_HLS_msn") != "" {
			o.blockingReloads.Add(1)
			w.Header().Set("Cache-Control", "max-age=12")
		}
		w.Write(o.playlist(o.await(r.Context(), segment*partsPerSegment+part)))
	case matches("/live/part%d.m4s") && o.await(r.Context(), number) > number:
		w.Write(o.parts[number])
	case matches("/live/segment%d.m4s") && (number+1)*partsPerSegment <= len(o.parts):
		w.Write(bytes.Join(o.parts[number*partsPerSegment:][:partsPerSegment], nil))
	default:
		return false
	}
	return true
}

func (o *lowLatencyOrigin) playlist(parts int) []byte {
	text := []byte("#EXTM3U\n#EXT-X-VERSION:6\n#EXT-X-TARGETDURATION:2\n#EXT-X-PART-INF:PART-TARGET=0.5\n" +
		"#EXT-X-SERVER-CONTROL:CAN-BLOCK-RELOAD=YES,PART-HOLD-BACK=1.5\n#EXT-X-MAP:URI=\"init.mp4\"\n")
	for part := range parts {
		text = fmt.Appendf(text, "#EXT-X-PART:DURATION=0.5,URI=\"part%d.m4s\",INDEPENDENT=YES\n", part)
		if (part+1)%partsPerSegment == 0 {
			text = fmt.Appendf(text, "#EXTINF:2,\nsegment%d.m4s\n", part/partsPerSegment)
		}
	}
	return fmt.Appendf(text, "#EXT-X-PRELOAD-HINT:TYPE=PART,URI=\"part%d.m4s\"\n", parts)
}

func TestHLSJSPlaysALowLatencyStreamThroughAnEdgeAndAShield(t *testing.T) {
	t.Parallel()
	const seconds = 120 // It leaves a busy machine time to start a browser.
	encoded := encode(t, "live", seconds, "-an", "-hls_time", "0.5", "-hls_list_size", "0", "-hls_segment_type", "fmp4",
		"-hls_segment_filename", "source%04d.m4s", "source.m3u8")
	stream := &lowLatencyOrigin{}
	for _, file := range encoded {
		if strings.HasSuffix(file.Path, ".m4s") {
			stream.parts = append(stream.parts, file.Content)
		}
	}
	site, origin := harness.New(t), harness.NewOrigin(t, encoded)
	fillers := startRegion(t, site, origin, harness.Title("other", "first", 1, 1))
	stream.began = time.Now().Add(-2 * partsPerSegment * partTime)
	origin.Misbehave(stream.serve)

	b := startPlayer(t, "hls", fillers["ams-1"].URL+"/live/index.m3u8")
	b.watchFor(5)
	parts := slices.DeleteFunc(b.requested(), func(url string) bool { return !strings.Contains(url, "/part") })
	if reloads := stream.blockingReloads.Load(); len(parts) < 4 || reloads < 4 {
		t.Errorf("the player fetched %d parts, and the origin saw %d blocking reloads", len(parts), reloads)
	}
	if _, metrics := harness.Get(fillers["ams-1"].URL + "/metrics"); !strings.Contains(string(metrics), `source="shield"`) ||
		strings.Contains(string(metrics), `source="origin"`) {
		t.Error("the edge did not fetch everything through the shield")
	}
}
