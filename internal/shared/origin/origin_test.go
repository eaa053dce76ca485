package origin

import (
	"bytes"
	"cmp"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"
)

// putFunc writes a file to the origin under test.
type putFunc func(path, content string)

func open(t *testing.T, location string, cfg Config) Origin {
	t.Helper()
	o, err := New(location, cfg)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { o.Close() })
	return o
}

func serve(t *testing.T, handler http.HandlerFunc) string {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.URL
}

// putInFolder gives each write a later time, since HTTP's has only seconds.
func putInFolder(t *testing.T, dir string) putFunc {
	at := time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	return func(path, content string) {
		name := filepath.Join(dir, path)
		at = at.Add(time.Minute)
		if err := cmp.Or(os.MkdirAll(filepath.Dir(name), 0o755), os.WriteFile(name, []byte(content), 0o644), os.Chtimes(name, at, at)); err != nil {
			t.Fatal(err)
		}
	}
}

// s3Config keeps the machine's own credentials out of the test.
func s3Config(t *testing.T, endpoint string) Config {
	t.Setenv("AWS_ACCESS_KEY_ID", "test-key")
	t.Setenv("AWS_SECRET_ACCESS_KEY", "test-secret")
	return Config{S3Endpoint: endpoint, S3Region: "us-east-1"}
}

func fakeBucket(t *testing.T, observe func(*http.Request)) (Origin, putFunc) {
	backend := s3mem.New()
	if err := backend.CreateBucket("media"); err != nil {
		t.Fatal(err)
	}
	fake := gofakes3.New(backend).Server()
	endpoint := serve(t, func(w http.ResponseWriter, r *http.Request) {
		observe(r)
		fake.ServeHTTP(w, r)
	})
	return open(t, "s3://media/vod/", s3Config(t, endpoint)), func(path, content string) {
		meta := map[string]string{"Last-Modified": time.Now().UTC().Format(http.TimeFormat)}
		if _, err := backend.PutObject("media", "vod"+path, meta, strings.NewReader(content), int64(len(content)), nil); err != nil {
			t.Fatal(err)
		}
	}
}

func forEachKind(t *testing.T, test func(*testing.T, Origin, putFunc)) {
	t.Run("folder", func(t *testing.T) {
		dir := t.TempDir()
		test(t, open(t, "file://"+dir, Config{}), putInFolder(t, dir))
	})
	t.Run("http", func(t *testing.T) {
		dir := t.TempDir()
		url := serve(t, http.StripPrefix("/vod", http.FileServer(http.Dir(dir))).ServeHTTP)
		test(t, open(t, url+"/vod/", Config{}), putInFolder(t, dir))
	})
	t.Run("s3", func(t *testing.T) {
		o, put := fakeBucket(t, func(*http.Request) {})
		test(t, o, put)
	})
}

func read(t *testing.T, o Origin, path string, req Request) (*Object, string) {
	t.Helper()
	object, err := o.Open(t.Context(), path, req)
	if err != nil {
		t.Fatal(err)
	}
	defer object.Close()
	body, err := io.ReadAll(object)
	if err != nil {
		t.Fatal(err)
	}
	return object, string(body)
}

func readError(t *testing.T, o Origin, path string) error {
	t.Helper()
	object, err := o.Open(t.Context(), path, Request{})
	if err == nil {
		defer object.Close()
		_, err = io.ReadAll(object)
	}
	if err == nil {
		t.Fatalf("%s was read without an error", path)
	}
	return err
}

func TestPathsArePlainText(t *testing.T) {
	forEachKind(t, func(t *testing.T, o Origin, put putFunc) {
		for _, path := range []string{"/a b/c+d.ts", "/100%.ts", "/a%20b.ts", "/what?#.ts", "/映画/é=(1).ts"} {
			put(path, path)
			info, err := o.Stat(t.Context(), path)
			if _, body := read(t, o, path, Request{}); body != path || err != nil || info.Size != int64(len(path)) || info.LastModified.IsZero() {
				t.Errorf("%s: read %q, stat gave %+v, %v", path, body, info, err)
			}
		}
		if _, err := o.Stat(t.Context(), "/absent"); KindOf(err) != NotFound || KindOf(readError(t, o, "/absent")) != NotFound {
			t.Errorf("an absent file gave %v", err)
		}
		if err := readError(t, o, "/../x"); KindOf(err) != Permanent {
			t.Errorf("climbing out gave %v", err)
		}
	})
}

func TestResumeNeverSplicesVersions(t *testing.T) {
	forEachKind(t, func(t *testing.T, o Origin, put putFunc) {
		put("/f", "0123456789")
		first, _ := read(t, o, "/f", Request{})
		if rest, body := read(t, o, "/f", Request{Offset: 4, Version: first.Version}); rest.Offset != 4 || rest.Size != 10 || body != "456789" {
			t.Errorf("resumed at %d of %d with %q", rest.Offset, rest.Size, body)
		}
		if all, body := read(t, o, "/f", Request{Offset: 40, Version: first.Version}); all.Offset != 0 || body != "0123456789" {
			t.Errorf("past the end: got %q from %d", body, all.Offset)
		}
		put("/f", "abcdefghij")
		if all, body := read(t, o, "/f", Request{Offset: 4, Version: first.Version}); all.Offset != 0 || body != "abcdefghij" {
			t.Errorf("after a change: got %q from %d", body, all.Offset)
		}
	})
}

func TestServerThatMishandlesRanges(t *testing.T) {
	for name, contentRange := range map[string]string{"ignores them": "", "starts elsewhere": "bytes 2-9/10"} {
		o := open(t, serve(t, func(w http.ResponseWriter, r *http.Request) {
			if r.Header.Get("Range") == "" || contentRange == "" {
				io.WriteString(w, "0123456789")
				return
			}
			w.Header().Set("Content-Range", contentRange)
			w.WriteHeader(http.StatusPartialContent)
			io.WriteString(w, "23456789")
		}), Config{})
		if object, body := read(t, o, "/f", Request{Offset: 4}); object.Offset != 0 || body != "0123456789" {
			t.Errorf("%s: got %q from %d", name, body, object.Offset)
		}
	}
}

func TestErrorsAreClassifiedAndKeepSecrets(t *testing.T) {
	handler := func(w http.ResponseWriter, r *http.Request) {
		switch name := filepath.Base(r.URL.Path); name {
		case "short":
			w.Header().Set("Content-Length", "10")
			w.Header().Set("Last-Modified", time.Now().UTC().Format(http.TimeFormat))
			io.WriteString(w, "01234")
		case "brotli":
			w.Header().Set("Content-Encoding", "br")
			w.Header().Set("Last-Modified", time.Now().UTC().Format(http.TimeFormat))
		case "hang-up":
			panic(http.ErrAbortHandler)
		default:
			var status int
			fmt.Sscan(name, &status)
			if status == http.StatusTooManyRequests {
				w.Header().Set("Retry-After", "7")
			}
			w.WriteHeader(status)
			io.WriteString(w, "<Error><Code>Oops</Code><Message>test-secret</Message></Error>")
		}
	}
	url := serve(t, handler)
	web := open(t, strings.Replace(url, "//", "//user:test-secret@", 1)+"?token=test-secret", Config{})
	for _, o := range []Origin{web, open(t, "s3://media", s3Config(t, url))} {
		for name, want := range map[string]Kind{
			"403": Permanent, "404": NotFound, "410": Gone, "429": Throttled, "500": Temporary, "503": Temporary,
			"short": Temporary, "hang-up": Temporary, "brotli": Permanent,
		} {
			err := readError(t, o, "/"+name)
			if KindOf(err) != want || strings.Contains(err.Error(), "secret") || (RetryAfter(err) == 7*time.Second) != (name == "429") {
				t.Errorf("%s/%s: kind %d, want %d; retry after %v: %v", o, name, KindOf(err), want, RetryAfter(err), err)
			}
		}
	}
}

func TestRetryAfter(t *testing.T) {
	now := time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	for value, want := range map[string]time.Duration{
		"Thu, 01 Jan 2026 00:00:30 GMT": 30 * time.Second, "Wed, 01 Jan 2025 00:00:00 GMT": 0, "999999": time.Hour, "soon": 0, "-1": 0,
	} {
		if got := parseRetryAfter(value, now); got != want {
			t.Errorf("%q: got %v, want %v", value, got, want)
		}
	}
}

func TestRequestHeaders(t *testing.T) {
	var cfg Config
	if err := HeaderFlag(&cfg.Header).Set("x-key: a:b\nHost: video.test"); err != nil {
		t.Fatal(err)
	}
	o := open(t, serve(t, func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "max-age=5")
		fmt.Fprint(w, r.Host, r.RequestURI, " ", r.UserAgent(), " ", r.Header["X-Key"], r.Header["X-Extra"], r.Header["Accept-Encoding"])
	})+"/vod?t=1", cfg)
	object, got := read(t, o, "/a (1) b.ts", Request{Header: http.Header{"X-Extra": {"1"}}})
	if want := "video.test/vod/a%20(1)%20b.ts?t=1 cacheadvisor-filler/1 [a:b] [1] []"; got != want || object.Header.Get("Cache-Control") != "max-age=5" {
		t.Errorf("got %q, want %q; %+v", got, want, object.Info)
	}
}

func TestRedirectsStayOnTheOrigin(t *testing.T) {
	other := serve(t, func(http.ResponseWriter, *http.Request) { t.Error("the other server was asked") })
	targets := map[string]string{"/moved": "/here", "/away": other + "/x?sig=secret", "/loop": "/loop"}
	o := open(t, serve(t, func(w http.ResponseWriter, r *http.Request) {
		if target := targets[r.URL.Path]; target != "" {
			http.Redirect(w, r, target, http.StatusFound)
		} else {
			io.WriteString(w, "content")
		}
	}), Config{})
	if _, body := read(t, o, "/moved", Request{}); body != "content" {
		t.Errorf("got %q", body)
	}
	for _, path := range []string{"/away", "/loop"} {
		if err := readError(t, o, path); KindOf(err) != Permanent || strings.Contains(err.Error(), "secret") {
			t.Errorf("%s: %v", path, err)
		}
	}
}

func TestStallEndsARequest(t *testing.T) {
	o := open(t, serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/in-body" {
			io.WriteString(w, "some")
			w.(http.Flusher).Flush()
		}
		<-r.Context().Done()
	}), Config{StallTimeout: 50 * time.Millisecond})
	for _, path := range []string{"/before-headers", "/in-body"} {
		if err := readError(t, o, path); KindOf(err) != Temporary || !strings.Contains(err.Error(), "no byte arrived") {
			t.Errorf("%s: %v", path, err)
		}
	}
}

func TestStatWithoutHEADOrLength(t *testing.T) {
	o := open(t, serve(t, func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodHead {
			w.WriteHeader(http.StatusMethodNotAllowed)
			return
		}
		w.Write(bytes.Repeat([]byte("x"), 100_000))
	}), Config{})
	if info, err := o.Stat(t.Context(), "/f"); err != nil || info.Size != 100_000 {
		t.Errorf("got %d, %v", info.Size, err)
	}
}

func list(t *testing.T, o Origin, folder string) map[string]int64 {
	t.Helper()
	sizes := map[string]int64{}
	for entry, err := range o.List(t.Context(), folder) {
		if err != nil {
			t.Fatal(err)
		}
		sizes[entry.Path] = entry.Size
	}
	return sizes
}

func TestFolderKeepsLinksInside(t *testing.T) {
	outer := t.TempDir()
	put, dir := putInFolder(t, outer), filepath.Join(outer, "origin")
	put("/private", "no")
	put("/origin/t/file", "yes")
	if err := cmp.Or(os.Symlink("../../private", dir+"/t/out"), os.Symlink("file", dir+"/t/in"), syscall.Mkfifo(dir+"/t/pipe", 0o600)); err != nil {
		t.Fatal(err)
	}
	o := open(t, dir, Config{})
	if out, pipe := readError(t, o, "/t/out"), readError(t, o, "/t/pipe"); KindOf(out) != Permanent || KindOf(pipe) != NotFound {
		t.Errorf("got %v and %v", out, pipe)
	}
	if got := list(t, o, "/"); !maps.Equal(got, map[string]int64{"/t/file": 3, "/t/in": 3}) {
		t.Errorf("listed %v", got)
	}
}

func TestBucketListsEveryPage(t *testing.T) {
	var pages atomic.Int32
	o, put := fakeBucket(t, func(r *http.Request) {
		pages.Add(1)
		if !strings.Contains(r.Header.Get("Authorization"), "test-key") || r.UserAgent() != UserAgent {
			t.Errorf("request headers: %v", r.Header)
		}
	})
	want := map[string]int64{}
	for i := range 2100 {
		path := fmt.Sprintf("/t1/%d.ts", i)
		put(path, path)
		want[path] = int64(len(path))
	}
	put("/t1/", "")
	put("/t10/other.ts", "x")
	if got := list(t, o, "/t1"); !maps.Equal(got, want) || pages.Load() < 3 {
		t.Errorf("listed %d of %d files in %d pages", len(got), len(want), pages.Load())
	}
}

func TestInstanceRoleIsOptIn(t *testing.T) {
	var kinds []string
	for _, source := range credentialSources(Config{}) {
		kinds = append(kinds, fmt.Sprintf("%T", source))
	}
	if !slices.Equal(kinds, []string{"*credentials.EnvAWS", "*credentials.FileAWSCredentials"}) {
		t.Errorf("the default sources are %v", kinds)
	}
}

func TestBadLocations(t *testing.T) {
	for _, location := range []string{"", "ftp://u:secret@h/", "http://u:secret@h:port/", "http://", "s3://key:secret@bucket/", "file://h/x", t.TempDir() + "/absent"} {
		if _, err := New(location, Config{}); err == nil || strings.Contains(err.Error(), "secret") {
			t.Errorf("%q: %v", location, err)
		}
	}
}
