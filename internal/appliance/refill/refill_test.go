package refill

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"cacheadvisor/internal/appliance/live"
	"cacheadvisor/internal/appliance/refill/decide"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/retry"
)

const (
	second       = time.Second
	playlistPath = "/live/final/v1/index.m3u8"
)

// origin publishes segment n at 2n seconds, on synctest's clock.
type origin struct {
	start    time.Time
	window   int
	download time.Duration
	outages  [][2]time.Duration
	lost     string // a segment that is answered with "not found"
	broken   string // and one that is answered with a server error

	mu        sync.Mutex
	fetched   []string
	triesDown int
}

func (o *origin) now() time.Duration { return time.Since(o.start) }

func (o *origin) down() bool {
	return slices.ContainsFunc(o.outages, func(span [2]time.Duration) bool { return span[0] <= o.now() && o.now() < span[1] })
}

func (o *origin) Playlist(context.Context, string) ([]byte, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.down() {
		o.triesDown++
		return nil, live.ErrOutage
	}
	last := int(o.now() / (2 * second))
	first := max(last-o.window+1, 0)
	text := fmt.Sprintf("#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXT-X-MEDIA-SEQUENCE:%d\n#X-VENDOR:kept\n", first)
	for n := first; n <= last; n++ {
		text += fmt.Sprintf("#EXTINF:2.000,\n%d.ts\n", n)
	}
	return []byte(text), nil
}

func (o *origin) Prefetch(ctx context.Context, segment *url.URL) (int64, error) {
	if !retry.Sleep(ctx, o.download) || o.down() {
		return 0, live.ErrOutage
	}
	name := strings.TrimPrefix(segment.Path, "/live/final/v1/")
	if name == o.broken {
		return 0, live.ErrOutage
	}
	if name == o.lost {
		return 0, fs.ErrNotExist
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	o.fetched = append(o.fetched, name)
	return 1, nil
}

// scene runs a test with an outage from 21 s to 29 s, which misses segments 11 to 14.
func scene(t *testing.T, policy string, adjust func(*Config, *origin), test func(*testing.T, *Refiller, *origin)) {
	synctest.Test(t, func(t *testing.T) {
		config := DefaultConfig()
		config.Policy = policy
		o := &origin{start: time.Now(), window: 100, download: 100 * time.Millisecond, outages: [][2]time.Duration{{21 * second, 29 * second}}}
		if adjust != nil {
			adjust(&config, o)
		}
		r, err := New(config)
		if err != nil {
			t.Fatal(err)
		}
		defer r.Close()
		test(t, r, o)
	})
}

// watch reloads the playlist twice a second until the given time, checks each
// version against the rules for a live playlist, and returns the gaps it saw.
func watch(t *testing.T, r *Refiller, o *origin, until time.Duration) (gaps []int64) {
	seen, newest := map[int64]bool{}, int64(0)
	for ; o.now() < until; time.Sleep(second / 2) {
		text, err := r.Playlist(t.Context(), protocol.LiveEvent{}, playlistPath, o)
		list := parsePlaylist(text)
		if err != nil || list == nil || !strings.Contains(string(text), "#X-VENDOR:kept") {
			t.Errorf("at %v: %v\n%s", o.now(), err, text)
			return nil
		}
		if list.last() < newest || list.first() > 0 && len(list.segments) < 3 {
			t.Errorf("at %v the playlist is too short:\n%s", o.now(), text)
		}
		newest = list.last()
		for _, seg := range list.segments {
			if was, known := seen[seg.sequence]; known && was != seg.gap || seg.uri != fmt.Sprint(seg.sequence, ".ts") {
				t.Errorf("at %v segment %d has changed:\n%s", o.now(), seg.sequence, text)
			} else if !known && seg.gap {
				gaps = append(gaps, seg.sequence)
			}
			seen[seg.sequence] = seg.gap
		}
	}
	if newest < int64(until/(2*second))-1 {
		t.Errorf("the playlist is stuck at segment %d", newest)
	}
	return gaps
}

func TestEachPolicyCarriesViewersThroughAnOutage(t *testing.T) {
	all := []int64{11, 12, 13, 14}
	for name, c := range map[string]struct {
		policy string
		adjust func(*Config, *origin)
		gaps   []int64
	}{
		"full fetch":          {decide.FullFetchName, nil, nil},
		"skip to live":        {decide.SkipToLiveName, nil, all},
		"under the threshold": {decide.ThresholdName, nil, nil},
		"over the threshold":  {decide.ThresholdName, func(c *Config, _ *origin) { c.Threshold = 5 * second }, all},
		"dqn on a fast link":  {decide.DQNName, nil, nil},
		"dqn on a slow link":  {decide.DQNName, func(_ *Config, o *origin) { o.download = 8 * second }, all},
		"missing model":       {decide.DQNName, func(c *Config, _ *origin) { c.Model, c.Threshold = "no-such-file", second }, all},
		"short window":        {decide.FullFetchName, func(_ *Config, o *origin) { o.window = 3 }, nil},
		"a segment is lost":   {decide.FullFetchName, func(_ *Config, o *origin) { o.lost = "12.ts" }, []int64{12}},
		"a segment is broken": {decide.FullFetchName, func(_ *Config, o *origin) { o.broken = "12.ts" }, []int64{12}},
		"a single failure": {decide.SkipToLiveName, func(_ *Config, o *origin) {
			o.outages = [][2]time.Duration{{22 * second, 22*second + 1}}
		}, nil},
		"a second outage during the refill": {decide.FullFetchName, func(_ *Config, o *origin) {
			o.download, o.outages = second, append(o.outages, [2]time.Duration{30500 * time.Millisecond, 35 * second})
		}, nil},
	} {
		t.Run(name, func(t *testing.T) {
			scene(t, c.policy, c.adjust, func(t *testing.T, r *Refiller, o *origin) {
				if gaps := watch(t, r, o, 60*second); !slices.Equal(gaps, c.gaps) {
					t.Errorf("gaps %v, want %v", gaps, c.gaps)
				}
			})
		})
	}
}

func TestViewersResumeAtTheFirstFetchedSegment(t *testing.T) {
	scene(t, decide.FullFetchName, func(_ *Config, o *origin) { o.download = second }, func(t *testing.T, r *Refiller, o *origin) {
		watch(t, r, o, 21*second)
		text, _ := r.Playlist(t.Context(), protocol.LiveEvent{}, playlistPath, o)
		if !strings.HasSuffix(string(text), "\n11.ts\n") || o.now() != 30*second {
			t.Errorf("released at %v with:\n%s", o.now(), text)
		}
	})
}

func TestHeldViewersShareOneProbe(t *testing.T) {
	scene(t, decide.SkipToLiveName, nil, func(t *testing.T, r *Refiller, o *origin) {
		var viewers sync.WaitGroup
		for range 50 {
			viewers.Go(func() { watch(t, r, o, 35*second) })
		}
		viewers.Wait()
		if most := 50 + int(8*second/retryInterval); o.triesDown > most {
			t.Errorf("%d tries during the outage, want at most %d", o.triesDown, most)
		}
	})
}

func TestSkippedSegmentsAreFetchedLaterAndReopened(t *testing.T) {
	for reopenAfter, wantGaps := range map[time.Duration]int{time.Minute: 0, 0: 4} {
		scene(t, decide.SkipToLiveName, func(c *Config, _ *origin) { c.ReopenAfter = reopenAfter }, func(t *testing.T, r *Refiller, o *origin) {
			watch(t, r, o, 60*second)
			time.Sleep(time.Minute)
			text, _ := r.Playlist(t.Context(), protocol.LiveEvent{}, playlistPath, o)
			r.Close()
			if want := []string{"11.ts", "12.ts", "13.ts", "14.ts"}; !slices.Equal(o.fetched, want) {
				t.Errorf("fetched %v, want %v", o.fetched, want)
			}
			if got := strings.Count(string(text), "#EXT-X-GAP"); got != wantGaps {
				t.Errorf("reopening after %v: %d gaps, want %d", reopenAfter, got, wantGaps)
			}
		})
	}
}

func TestAHoldEndsAndTheStreamStillRecovers(t *testing.T) {
	scene(t, decide.FullFetchName, func(_ *Config, o *origin) { o.outages[0][1] = 10 * time.Minute }, func(t *testing.T, r *Refiller, o *origin) {
		watch(t, r, o, 21*second)
		for _, path := range []string{playlistPath, "/live/final/never-seen.m3u8"} {
			asked := o.now()
			_, err := r.Playlist(t.Context(), protocol.LiveEvent{}, path, o)
			if held := o.now() - asked; !errors.Is(err, live.ErrOutage) || held > r.config.Hold || held < r.config.Hold-second {
				t.Errorf("%s: %v after %v", path, err, held)
			}
		}
		time.Sleep(10 * time.Minute)
		watch(t, r, o, o.now()+10*second)
		if len(r.streams) != 1 {
			t.Errorf("%d streams are remembered, want 1", len(r.streams))
		}
	})
}

func TestSegmentRequestsAreHeldOnlyThroughOutages(t *testing.T) {
	scene(t, decide.FullFetchName, func(_ *Config, o *origin) { o.lost = "3.ts" }, func(t *testing.T, r *Refiller, o *origin) {
		get := func(ctx context.Context, name string) error {
			return r.Hold(ctx, protocol.LiveEvent{}, name, func() error { _, err := o.Prefetch(ctx, &url.URL{Path: name}); return err })
		}
		if err := get(t.Context(), "3.ts"); !errors.Is(err, fs.ErrNotExist) || o.now() > second {
			t.Errorf("a missing segment: %v at %v", err, o.now())
		}
		time.Sleep(22 * second)
		impatient, cancel := context.WithTimeout(t.Context(), second)
		defer cancel()
		if err := get(impatient, "10.ts"); err == nil || o.now() > 24*second {
			t.Errorf("a viewer who left: %v at %v", err, o.now())
		}
		if err := get(t.Context(), "10.ts"); err != nil || o.now() > 30*second {
			t.Errorf("a held viewer: %v at %v", err, o.now())
		}
	})
}

func TestARestartedEncoderClearsTheGaps(t *testing.T) {
	scene(t, decide.SkipToLiveName, nil, func(t *testing.T, r *Refiller, o *origin) {
		watch(t, r, o, 40*second)
		restarted := &origin{start: time.Now(), window: 100}
		if gaps := watch(t, r, restarted, 40*second); gaps != nil {
			t.Errorf("gaps %v in the new stream", gaps)
		}
	})
}

func TestPlaylistsThatRefillLeavesAlone(t *testing.T) {
	const head = "#EXTM3U\n#EXT-X-TARGETDURATION:2\n"
	for _, text := range []string{
		"", "<html>", head, head + "a.ts\n", head + "#EXTINF:x,\na.ts\n",
		"#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\nv1.m3u8\n",
		head + "#EXTINF:2,\n#EXT-X-BYTERANGE:10@0\nall.ts\n",
	} {
		if parsePlaylist([]byte(text)) != nil {
			t.Errorf("%q was taken for a live media playlist", text)
		}
	}
}

func TestRenderKeepsTheOriginsText(t *testing.T) {
	const head = "#EXTM3U\r\n#EXT-X-TARGETDURATION:2\r\n#EXT-X-GAP\r\n#EXTINF:2,\r\na.ts\r\n#EXT-X-KEY:METHOD=NONE\r\n"
	const middle, tail = "#EXTINF:2,title: b\r\nb.ts\r\n", "#EXT-X-DISCONTINUITY\r\n#EXTINF:2\r\nc.ts"
	got := parsePlaylist([]byte(head+middle+tail)).render(1, func(segment) bool { return true })
	if want := head + "#EXT-X-GAP\n" + middle; string(got) != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestSegmentPaths(t *testing.T) {
	for uri, want := range map[string]string{
		"a%20b.ts?t=1": "live/v1/a%20b.ts?t=1", "../v2/a.ts": "live/v2/a.ts", "/live/a.ts": "live/a.ts",
		"https://other.example/a.ts": "", "//other.example/a.ts": "",
	} {
		var got string
		if location, ours := (segment{uri: uri}).urlFrom("live/v1/index.m3u8"); ours {
			got = location.String()
		}
		if got != want {
			t.Errorf("%s: got %q, want %q", uri, got, want)
		}
	}
}
