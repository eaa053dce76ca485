package warm

import (
	"bytes"
	"fmt"
	"net/http"
	"testing"
	"time"

	"cacheadvisor/internal/appliance/warm/cacheclient"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/origin"
	"cacheadvisor/internal/shared/purge"
	"cacheadvisor/internal/testenv"
	"cacheadvisor/internal/testenv/caches"
	"cacheadvisor/internal/testenv/harness"
)

// TestConformance is what every shipped configuration has to do, on the real server.
// The origin keeps its files throughout, and every purge has to be acknowledged.
func TestConformance(t *testing.T) {
	t.Parallel()
	for _, kind := range caches.All {
		t.Run(kind.Name, func(t *testing.T) {
			t.Parallel()
			r := startRig(t, kind.Start, caches.Setup{})
			for _, step := range []struct {
				name string
				run  func(*rig)
			}{
				{"the log gives each request once", theLogGivesEachRequestOnce},
				{"viewers hit what is warmed", viewersHitWhatIsWarmed},
				{"wrong content does not stay", wrongContentDoesNotStay},
				{"a takedown holds until it ends", aTakedownHoldsUntilItEnds},
				{"a prefix reaches files outside the catalogue", aPrefixReachesUncataloguedFiles},
				{"no spelling of a path escapes", noSpellingEscapes},
				{"a fetch in flight is cut", aFetchInFlightIsCut},
				{"a re-encode lets only the new version in", aReencodeLetsOnlyTheNewVersionIn},
				{"a re-encode of the same size does too", aReencodeOfTheSameSizeLetsOnlyTheNewVersionIn},
				{"only live playlists move on", onlyLivePlaylistsMoveOn},
				{"viewers cannot purge", viewersCannotPurge},
			} {
				t.Run(step.name, func(t *testing.T) {
					step.run(r.in(t))
					r.origin.Misbehave(nil)
				})
			}
			// These restart the filler or the cache, which then belong to this test.
			aTitleIsBlockedWithoutTheAdvisor(r)
			hitsGoOnWhileTheFillerIsDown(r)
			aLostStoreIsNoticed(r)
		})
	}
}

func theLogGivesEachRequestOnce(r *rig) {
	warmed := r.publish("logged")
	missed := r.publish("logged-cold")
	r.must(r.warmTitle(warmed))
	r.watch("?token=alice", warmed...)
	r.view("/logged/absent.m4s")
	r.view(missed[0].Path, "Range", "bytes=0-999") // With slices, the rest of the file is still a miss.
	r.watch("", missed[1], missed[1], missed[0])

	sums := map[catalog.RenditionID]struct{ requests, hitBytes, bytes int64 }{}
	cold := r.listingOf(missed).ID
	testenv.Eventually(r.t, "the last line to be read", func() bool {
		for _, d := range r.TakeDemand() {
			sum := sums[d.RenditionID]
			sum.requests += d.Requests
			sum.hitBytes += d.HitBytes
			sum.bytes += d.Bytes()
			sums[d.RenditionID] = sum
		}
		return sums[cold].requests >= 4
	})
	if got := sums[r.listingOf(warmed).ID]; len(sums) != 2 || got.requests != 2 || got.hitBytes != 2*fileSize || got.bytes != got.hitBytes {
		r.t.Errorf("two hits were counted as %+v, among %d renditions", got, len(sums))
	}
	// Caches differ in how much a range brings in, so the last request may be any part of a hit.
	if got := sums[cold]; got.requests != 4 || got.bytes != 3*fileSize+1000 || got.hitBytes < fileSize || got.hitBytes > 2*fileSize {
		r.t.Errorf("the misses were counted as %+v", got)
	}
	if r.shape().Sliced && sums[cold].hitBytes != fileSize+1000 {
		r.t.Errorf("with slices, %d bytes were counted as hits", sums[cold].hitBytes)
	}
	r.paced.Store(0)
}

func viewersHitWhatIsWarmed(r *rig) {
	files := harness.Title("warmed", "a", 2, fileSize)
	files[0].Path = "/warmed/é (1) +=.m4s"
	r.origin.Put(files)
	r.list(files)
	r.origin.Misbehave(func(w http.ResponseWriter, _ *http.Request, _ []byte) bool {
		w.Header().Set("Vary", "Origin, Accept-Encoding")
		return false
	})
	r.must(r.warmTitle(files))
	if paced := r.paced.Load(); paced != 2*fileSize {
		r.t.Errorf("%d bytes were paced", paced)
	}
	fetches := r.origin.Requests("/")
	for _, f := range files {
		got := r.view(origin.Escape(f.Path)+"?token=alice", "Origin", "https://www.example.com", "Accept-Encoding", "gzip, br", "Cookie", "a=b")
		if !got.hit || !bytes.Equal(got.body, f.Content) {
			r.t.Errorf("%s: got %d, hit %v", f.Path, got.status, got.hit)
		}
	}
	r.must(r.check(r.t.Context(), true, nil))
	if n := r.origin.Requests("/") - fetches; n != 0 || r.Problem() != "" {
		r.t.Errorf("viewers and the check caused %d fetches; problem: %q", n, r.Problem())
	}
}

func wrongContentDoesNotStay(r *rig) {
	old := r.publish("replaced")
	r.watch("", old[0])
	files := harness.Title("replaced", "b", 2, fileSize)
	r.list(files)
	r.origin.Put(files[:1])
	r.mustFail(r.warmTitle(files), "checksum differs")
	r.origin.Put(files)
	r.watch("", files...)
}

func aTakedownHoldsUntilItEnds(r *rig) {
	files := r.publish("t1")
	neighbour := r.publish("t10")
	r.must(r.warmTitle(files[:1]))
	r.watch("", neighbour...)
	d := r.takedown(files)
	r.must(r.carryOut(d))
	r.expectStatus(http.StatusGone, files...)
	if r.filesHeld(files) != 0 {
		r.t.Error("the inventory still has the title")
	}
	if !r.view(neighbour[0].Path).hit {
		r.t.Error("a file of another title is no longer a hit")
	}
	r.directives = nil
	r.apply(purge.Directive{ID: d.ID, Revoked: true})
	r.watch("", files...)
}

func aPrefixReachesUncataloguedFiles(r *rig) {
	files := harness.Title("extras", "a", 1, fileSize)
	r.origin.Put(files)
	r.watch("?token=carol", files...)
	// With slices, the cache gets only the end of this one.
	files = append(files, harness.File{Path: "/extras/seeked.mp4", Content: files[0].Content})
	r.origin.Put(files)
	r.view(files[1].Path, "Range", "bytes=199000-199999")
	r.must(r.carryOut(r.issue(purge.Takedown, purge.Target{Prefix: "/extras/"})))
	r.expectStatus(http.StatusGone, files...)
}

func noSpellingEscapes(r *rig) {
	files := r.publish("spelt")
	requests := [][]string{
		{"/spelt/%30.m4s"}, {"/%73pelt/0.m4s"}, {"/spelt%2F0.m4s"}, {"//spelt/0.m4s"}, {"/spelt//0.m4s"}, {"/spelt/./0.m4s"},
		{"/other/../spelt/0.m4s"}, {"/spelt/0.m4s#x"}, {"/spelt/0.m4s?"}, {"/spelt/0.m4s;a=b"},
		{"/spelt/1.m4s", "Host", "alias.example.com"}, {"/spelt/1.m4s", "Host", "VIDEO.example.com:80"},
		{"/spelt/1.m4s", "Authorization", "Bearer x"}, {"/spelt/1.m4s", "Cache-Control", "only-if-cached"},
	}
	for _, request := range requests {
		r.view(request[0], request[1:]...)
	}
	r.must(r.carryOut(r.takedown(files)))
	for _, request := range requests {
		if got := r.view(request[0], request[1:]...); got.status < http.StatusBadRequest {
			r.t.Errorf("%q: got %d with %d bytes", request, got.status, len(got.body))
		}
	}
}

func aFetchInFlightIsCut(r *rig) {
	files := r.publish("arriving")
	begun, release := r.holdBack(files[0])
	viewer := make(chan reply, 1)
	go func() { viewer <- r.view(files[0].Path) }()
	<-begun
	r.must(r.carryOut(r.takedown(files)))
	release()
	if got := <-viewer; got.status == http.StatusOK {
		r.t.Errorf("the viewer got all %d bytes", len(got.body))
	}
	r.expectStatus(http.StatusGone, files...)
}

// The purge came straight from Kafka, so it has no number and lists no files.
func aTitleIsBlockedWithoutTheAdvisor(r *rig) {
	files := r.publish("urgent")
	innocent := r.publish("innocent")
	unasked := r.publish("unasked")
	r.watch("", files[0], innocent[0])
	r.catalogue.down.Store(true)
	r.watch("", unasked[0])

	before := r.directives
	r.must(r.carryOut(r.apply(purge.Directive{ID: "urgent", Target: purge.Target{TitleID: "urgent"}, Reason: purge.Takedown})))
	r.expectStatus(http.StatusGone, files...)
	r.expectStatus(http.StatusServiceUnavailable, unasked...)
	r.watch("", innocent...)

	r.catalogue.down.Store(false)
	r.directives = before
	r.takedown(files)
	r.watch("", unasked...)
}

func aReencodeLetsOnlyTheNewVersionIn(r *rig) {
	old := r.publish("encoded")
	r.must(r.warmTitle(old))
	files := harness.Title("encoded", "b", 2, fileSize+1)
	r.list(files)
	d := r.issue(purge.Reencode, purge.Target{TitleID: "encoded"}, old...)
	r.must(r.carryOut(d))
	r.expectStatus(anyError, old[0])

	r.origin.Put(files)
	r.must(r.warmTitle(files))
	d.Seq += 100 // The advisor states it again.
	r.must(r.carryOut(d))
	if got := r.view(files[0].Path); !got.hit || !bytes.Equal(got.body, files[0].Content) {
		r.t.Errorf("the new version: got %d, hit %v", got.status, got.hit)
	}
}

// Only its checksum tells this version from the old one, and a slice or a range has none.
func aReencodeOfTheSameSizeLetsOnlyTheNewVersionIn(r *rig) {
	old := r.publish("patched")
	r.watch("", old...)
	files := harness.Title("patched", "b", 2, fileSize)
	r.list(files)
	r.must(r.carryOut(r.issue(purge.Reencode, purge.Target{TitleID: "patched"}, old...)))
	r.expectStatus(anyError, old[0])

	r.origin.Put(files)
	got := r.view(files[1].Path, "Range", "bytes=199000-199999")
	if !bytes.HasSuffix(got.body, files[1].Content[199000:]) {
		r.t.Errorf("a range of the new version: got %d with %d bytes", got.status, len(got.body))
	}
	r.watch("", files[1])
}

func onlyLivePlaylistsMoveOn(r *rig) {
	playlists := func(n int) []harness.File {
		media := fmt.Sprintf("#EXTM3U\n#EXT-X-TARGETDURATION:1\n#EXTINF:1,\n%d.ts\n", n)
		return []harness.File{
			{Path: "/live/ended.m3u8", Content: []byte(media + "#EXT-X-ENDLIST\n")},
			{Path: "/live/720.m3u8", Content: []byte(media)},
			{Path: "/live/all.mpd", Content: fmt.Appendf(nil, `<MPD type="dynamic" id="%d"/>`, n)},
		}
	}
	r.origin.Put(playlists(1))
	r.watch("", playlists(1)...)
	r.origin.Put(playlists(2))
	for _, live := range playlists(2)[1:] {
		testenv.Eventually(r.t, live.Path+" to move on", func() bool { return bytes.Equal(r.view(live.Path).body, live.Content) })
	}
	r.watch("", playlists(1)[0])
}

func viewersCannotPurge(r *rig) {
	files := r.publish("kept")
	r.must(r.warmTitle(files))
	resp, err := r.cache.Do(r.t.Context(), "PURGE", cacheclient.PlainKey(caches.Host, files[0].Path), http.Header{"X-Forwarded-For": {"192.0.2.1"}})
	r.must(err)
	resp.Body.Close()
	if resp.StatusCode != http.StatusForbidden {
		r.t.Errorf("a PURGE with X-Forwarded-For got %d, want 403", resp.StatusCode)
	}
	if !r.view(files[0].Path).hit {
		r.t.Error("the file is no longer a hit after a viewer's PURGE")
	}
}

func hitsGoOnWhileTheFillerIsDown(r *rig) {
	cached := r.publish("cached")
	uncached := r.publish("uncached")
	purged := r.publish("purged")
	r.watch("", cached[0], purged[0])
	r.must(r.carryOut(r.takedown(purged)))

	r.stop()
	r.watch("", cached[0])
	for _, f := range []harness.File{uncached[0], purged[0]} {
		if got := r.view(f.Path); got.status < http.StatusBadRequest {
			r.t.Errorf("with the filler down, %s got %d", f.Path, got.status)
		}
	}
	r.restart()
	testenv.Eventually(r.t, "misses to work again", func() bool { return r.view(uncached[0].Path).status == http.StatusOK })
	r.expectStatus(http.StatusGone, purged[0])
	// The index has outlasted the restart.
	r.must(r.carryOut(r.issue(purge.Takedown, purge.Target{Prefix: "/cached/"})))
	r.expectStatus(http.StatusGone, cached[0])
}

// A filler that has lost its index can still find a title's copies. Those below
// a prefix it can find only if the cache purges folders, or once it has been emptied.
func aLostStoreIsNoticed(r *rig) {
	title := r.publish("before")
	stray := harness.Title("stray", "a", 1, fileSize)
	r.origin.Put(stray)
	r.watch("", title[0], stray[0])
	r.loseStore()
	testenv.EventuallyNil(r.t, func() error {
		_, err := r.inspect(r.t.Context(), time.Second)
		return err
	})
	r.must(r.carryOut(r.takedown(title)))
	r.expectStatus(http.StatusGone, title...)

	prefix := r.issue(purge.Takedown, purge.Target{Prefix: "/stray/"})
	if err := r.carryOut(prefix); err != nil {
		r.mustFail(err, "empty the cache")
		r.server.Empty()
		r.must(r.carryOut(prefix))
	}
	r.expectStatus(http.StatusGone, stray...)
}
