package origin

import (
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// forward returns the reply, and its status and body as text.
func forward(t *testing.T, o Origin, f Forwarded) (*Reply, string) {
	t.Helper()
	reply, err := o.Forward(t.Context(), f)
	if err != nil {
		t.Fatal(err)
	}
	defer reply.Body.Close()
	body, err := io.ReadAll(reply.Body)
	if err != nil {
		t.Fatal(err)
	}
	return reply, fmt.Sprint(reply.Status, " ", string(body))
}

func TestEveryKindAnswersRangesAndConditions(t *testing.T) {
	forEachKind(t, func(t *testing.T, o Origin, put putFunc) {
		put("/a.ts", "0123456789")
		whole, _ := forward(t, o, Forwarded{Path: "/a.ts"})
		unchanged := http.Header{"If-Modified-Since": whole.Header["Last-Modified"], "If-None-Match": whole.Header["Etag"]}
		for want, f := range map[string]Forwarded{
			"200 0123456789": {Path: "/a.ts", Query: "acl"},
			"206 234":        {Path: "/a.ts", Header: http.Header{"Range": {"bytes=2-4"}}},
			"304":            {Path: "/a.ts", Header: unchanged},
			"404":            {Path: "/b.ts"},
		} {
			if _, got := forward(t, o, f); !strings.HasPrefix(got, want) {
				t.Errorf("%+v: got %q, want %q", f, got, want)
			}
		}
	})
}

func TestAFolderAnswersARangeThatItIgnoresWithTheWholeFile(t *testing.T) {
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "a.ts"), []byte("0123456789"), 0o600); err != nil {
		t.Fatal(err)
	}
	o := open(t, dir, Config{})
	for _, field := range []string{"bytes=4-2", "bytes=2-3,6-7", "bytes=2-x"} {
		if _, got := forward(t, o, Forwarded{Path: "/a.ts", Header: http.Header{"Range": {field}}}); got != "200 0123456789" {
			t.Errorf("%s: got %q", field, got)
		}
	}
}

func TestAViewerCanNeitherSeeNorReplaceTheOriginsSecrets(t *testing.T) {
	server := serve(t, func(w http.ResponseWriter, r *http.Request) {
		if to := r.Header.Get("To"); to != "" {
			http.Redirect(w, r, to+"?"+r.URL.RawQuery, http.StatusFound)
			return
		}
		_, password, _ := r.BasicAuth()
		fmt.Fprint(w, r.URL.RawQuery, " ", r.Header.Get("X-Key"), " ", password)
	})
	o := open(t, strings.Replace(server, "//", "//user:word@", 1)+"/vod?key=secret", Config{Header: http.Header{"X-Key": {"ours"}}})
	_, got := forward(t, o, Forwarded{Path: "/a", Query: "k%65y=1&v=2", Header: http.Header{"X-Key": {"theirs"}, "Authorization": {"theirs"}}})
	if want := "200 key=secret&v=2 ours word"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
	for to, want := range map[string]string{
		"/vod/b":                      "/b?v=2",
		server + "/vod//host.example": "/host.example?v=2",
		"/outside":                    server + "/outside?v=2",
		"https://other.example/b":     "https://other.example/b?v=2",
	} {
		reply, got := forward(t, o, Forwarded{Path: "/a", Query: "v=2", Header: http.Header{"To": {to}}})
		if location := reply.Header.Get("Location"); location != want || got != "302 " {
			t.Errorf("%s: got %q to %s, want %s", to, got, location, want)
		}
	}
}

func TestAGzippedFileOpensAsTheCatalogueListsIt(t *testing.T) {
	var packed bytes.Buffer
	packer := gzip.NewWriter(&packed)
	io.WriteString(packer, "#EXTM3U")
	packer.Close()
	o := open(t, serve(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Encoding", "gzip")
		w.Write(packed.Bytes())
	}), Config{})
	if object, body := read(t, o, "/a.m3u8", Request{Size: 7}); body != "#EXTM3U" || IsGzipped(object.Header) {
		t.Errorf("listed with its plain size, it opens as %q with %v", body, object.Header)
	}
	if object, body := read(t, o, "/a.m3u8", Request{Size: int64(packed.Len())}); body != packed.String() || !IsGzipped(object.Header) {
		t.Errorf("listed with its stored size, it opens as %q with %v", body, object.Header)
	}
}
