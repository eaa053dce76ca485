package edge

import (
	"net/http"
	"os"
	"testing"
	"time"

	"cacheadvisor/internal/appliance/listings"
	"cacheadvisor/internal/shared/origin"
	"cacheadvisor/internal/shared/purge"
	"cacheadvisor/internal/testenv"
)

func takedown(target purge.Target, files ...purge.File) purge.Directive {
	return purge.Directive{ID: "p", Seq: 1, Target: target, Reason: purge.Takedown, Files: files, FileCount: len(files)}
}

func TestAPurgeBlocksEveryWayToAFile(t *testing.T) {
	r := newRig(t)
	n := r.start("a")
	body, _ := n.hold("/t1/stored.ts", 10)
	neighbor, _ := n.hold("/t10/stored.ts", 10)
	r.publish("/t1/copied.ts", 10)
	r.publish("/t1/cold.ts", 10)
	listed := []purge.File{{Path: "/t1/stored.ts"}, {Path: "/t1/copied.ts"}, {Path: "/t1/cold.ts"}}
	for _, d := range []purge.Directive{takedown(purge.Target{Prefix: "/t1/"}), takedown(purge.Target{TitleID: "t1"}, listed...)} {
		n.get("/t1/copied.ts").is(200, nil)
		d.ExpiresAt = r.now().Add(time.Hour)
		n.purge(d)
		if left, _ := os.ReadDir(n.config.Dir); len(left) > 0 {
			t.Errorf("%v left a copy on the disk", d.Target)
		}
		for _, path := range []string{"/t1/stored.ts", "//t1/./%73tored.ts?x", "/t1/copied.ts", "/t1/cold.ts"} {
			n.get(path).is(410, nil).has("Cache-Control", "no-store")
			n.get(path, "Range", "bytes=0-1", "If-None-Match", "*", peerHeader, "holder 0 0").is(410, nil)
		}
		n.get("/t10/stored.ts").is(200, neighbor)
		r.advance(time.Hour)
		n.get("/t1/stored.ts").is(200, body)
	}
	r.wantFetches("/t1/cold.ts", 0)
}

func TestAPurgeCutsWhatIsUnderWay(t *testing.T) {
	r := newRig(t)
	n := r.start("a")
	n.hold("/t1/stored.ts", 24<<20) // more than the sockets can buffer
	r.publish("/t1/arriving.ts", 100_000)
	r.publish("/t2/arriving.ts", 100_000)
	resume := r.pause()
	stored, _ := n.begin("/t1/stored.ts")
	arriving, _ := n.begin("/t1/arriving.ts")
	unrelated, _ := n.begin("/t2/arriving.ts")
	n.purge(takedown(purge.Target{Prefix: "/t1/"}))
	resume()
	for name, finish := range map[string]func() ([]byte, error){"stored": stored, "arriving": arriving, "unrelated": unrelated} {
		if _, err := finish(); (err == nil) != (name == "unrelated") {
			t.Errorf("the %s file ended with %v", name, err)
		}
	}
	testenv.Eventually(t, "only the unrelated copy is left", func() bool {
		left, _ := os.ReadDir(n.config.Dir)
		return len(left) == 1
	})
}

func TestAShieldThatIsBehindCannotBringOldBytesBack(t *testing.T) {
	r := newRig(t)
	shield, n, old := r.start("shield"), r.start("a"), r.publish("/t1/1.ts", 100)
	other, _ := shield.hold("/t2/1.ts", 100)
	n.get("/t1/1.ts").is(200, old)
	fresh := r.publish("/t1/1.ts", 100)
	reencode := purge.Directive{ID: "p", Seq: 7, Target: purge.Target{Prefix: "/t1/"}, Reason: purge.Reencode}

	n.purge(reencode)
	n.get("/t1/1.ts").is(200, fresh)
	n.get("/t2/1.ts").is(200, other)
	r.wantFetches("/t2/1.ts", 0) // For other files the shield is still good.

	n.purge(reencode) // Hearing of it again must not drop the new version.
	n.get("/t1/1.ts").is(200, fresh).has("Cache-Status", `"a"; hit; detail=unplanned`)
	shield.purge(reencode)
	shield.get("/t1/1.ts", peerHeader, n.claim(asShield, "/t1/1.ts").Get(peerHeader)).is(200, fresh)
}

func TestAReencodeBlocksOnlyTheOldVersion(t *testing.T) {
	r := newRig(t)
	n := r.start("a")
	_, old := n.hold("/t1/1.ts", 100)
	n.purge(purge.Directive{
		ID: "p", Seq: 1, Target: purge.Target{TitleID: "t1"}, Reason: purge.Reencode,
		Files: []purge.File{{Path: "/t1/1.ts", Tag: old.Files[0].Tag()}}, FileCount: 1,
	})
	n.get("/t1/1.ts").is(410, nil)
	fresh := r.publish("/t1/1.ts", 100)
	r.list("/t1/1.ts", nil, nil)
	r.advance(listings.ForMisses.TTL)
	n.get("/t1/1.ts").is(200, fresh)
}

func TestAPurgeCoversAPlannedFileThatTheOriginRedirected(t *testing.T) {
	r := newRig(t)
	n, body := r.start("a"), r.publish("/banned/0.ts", 10)
	r.locked(func() { r.files["/t1/0.ts"] = body })
	l := r.list("/t1/0.ts", nil, nil)
	r.misbehave(func(w http.ResponseWriter, req *http.Request, _ []byte) bool {
		if req.URL.Path == "/t1/0.ts" {
			http.Redirect(w, req, "/banned/0.ts", http.StatusFound)
		}
		return req.URL.Path == "/t1/0.ts"
	})
	filled, err := n.config.Origins[0].Open(t.Context(), "/t1/0.ts", origin.Request{})
	r.must(err)
	defer filled.Close()
	n.fill(l, body, filled.Header)
	n.get("/t1/0.ts").is(200, body)
	n.purge(takedown(purge.Target{Prefix: "/banned/"}))
	n.get("/t1/0.ts").is(302, nil).has("Location", "/banned/0.ts")
}

func TestAPurgeInAnotherRegionDoesNotReachThisOne(t *testing.T) {
	r := newRig(t)
	far, n := r.start("shieldfar"), r.start("a", tinyCache)
	body := r.publish("/t1/1.ts", 100_000)
	r.list("/t1/1.ts", nil, nil)
	far.purge(takedown(purge.Target{Prefix: "/t1/"}))
	n.get("/t1/1.ts").is(200, body)
}
