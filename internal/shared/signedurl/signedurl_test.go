package signedurl

import (
	"errors"
	"fmt"
	"net/url"
	"strings"
	"testing"
	"time"
)

const oldKey, newKey = "0123456789abcdef", "fedcba9876543210"

var now = time.Unix(1_800_000_000, 0)

func keys(t *testing.T, list string) (k Keys) {
	t.Helper()
	if err := k.Set(list); err != nil {
		t.Fatal(err)
	}
	return k
}

func TestVerify(t *testing.T) {
	k, later := keys(t, oldKey), now.Add(time.Hour)
	folder, file := k.Prefix(Grant{"/t1/", later}), k.Prefix(Grant{"/t1/a.ts", later})
	for name, c := range map[string]struct {
		url  string
		want error
	}{
		"in the folder":       {folder + "/t1/a.ts", nil},
		"below the folder":    {folder + "/t1/720p/a.ts", nil},
		"the one file":        {file + "/t1/a.ts", nil},
		"everything":          {k.Prefix(Grant{"/", later}) + "/t2/a.ts", nil},
		"a longer name":       {folder + "/t10/a.ts", ErrInvalid},
		"the folder as file":  {folder + "/t1", ErrInvalid},
		"the file's neighbor": {file + "/t1/b.ts", ErrInvalid},
		"the file as folder":  {file + "/t1/a.ts/b", ErrInvalid},
		"a widened scope":     {strings.Replace(folder, ".1.", ".0.", 1) + "/t1/a.ts", ErrInvalid},
		"a longer life":       {strings.Replace(folder, ".18", ".19", 1) + "/t1/a.ts", ErrInvalid},
		"another key":         {keys(t, newKey).Prefix(Grant{"/t1/", later}) + "/t1/a.ts", ErrInvalid},
		"only the marker":     {marker, ErrInvalid},
		"expired":             {k.Prefix(Grant{"/t1/", now}) + "/t1/a.ts", ErrExpired},
		"unsigned":            {"/t1/a.ts", ErrUnsigned},
	} {
		prefix, path := Split(c.url)
		if _, err := k.Verify(prefix, path, now); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v, want %v", name, err, c.want)
		}
	}
}

func TestRelativeURLsInheritTheSignature(t *testing.T) {
	k, want := keys(t, oldKey), Grant{"/t1/", now.Add(time.Hour)}
	playlist := url.URL{Path: k.Prefix(want) + "/t1/720p/index.m3u8"}
	prefix, path := Split(playlist.ResolveReference(&url.URL{Path: "../audio/1.m4s"}).Path)
	if got, err := k.Verify(prefix, path, now); err != nil || got != want || path != "/t1/audio/1.m4s" {
		t.Errorf("got %v for %s (%v), want %v", got, path, err, want)
	}
}

func TestAKeyCanBeReplaced(t *testing.T) {
	g, both := Grant{"/t1/", now.Add(time.Hour)}, keys(t, newKey+", "+oldKey)
	if _, err := both.Verify(keys(t, oldKey).Prefix(g), "/t1/a.ts", now); err != nil {
		t.Errorf("a URL in use broke: %v", err)
	}
	if _, err := keys(t, newKey).Verify(both.Prefix(g), "/t1/a.ts", now); err != nil {
		t.Errorf("the first key did not sign: %v", err)
	}
}

// The expected text was made with the openssl line in docs/edge.md.
func TestTheFormatIsPinned(t *testing.T) {
	const want = "/~s1.1800000000.1.9UNs3T8BReYsd8tTy5u2IZeDfG4UOym9Jn4hLGHmlkE"
	if got := keys(t, oldKey).Prefix(Grant{"/t1/", now}); got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestKeysAreCheckedAndNeverPrinted(t *testing.T) {
	var k Keys
	if err := k.Set(oldKey + ",tiny"); err == nil || strings.Contains(err.Error(), "tiny") || k.Enabled() {
		t.Errorf("a short key gave %v", err)
	}
	if _, err := k.Verify("", "/t1/a.ts", now); err != nil || k.Prefix(Grant{"/", now}) != "" {
		t.Errorf("without keys, signing is not off: %v", err)
	}
	if text := fmt.Sprint(keys(t, oldKey)); text != "" {
		t.Errorf("keys print as %q", text)
	}
}

func TestGrantFor(t *testing.T) {
	for _, c := range []struct{ path, scope, want string }{
		{"t1//720p/a.m3u8", "", "/t1/720p/"},
		{"/a.mp4", "", "/a.mp4"},
		{"/t1/720p/a.m3u8", "t1", "/t1/"},
		{"/t1/a.ts", "/t1/a.ts", "/t1/a.ts"},
		{"/t1/a.ts", "/", "/"},
		{"/t10/a.ts", "/t1/", ""},
		{"/t1/../a.ts", "", ""},
	} {
		if g, _, err := GrantFor(c.path, c.scope, now); g.Scope != c.want || (err != nil) != (c.want == "") {
			t.Errorf("%s in %q: got scope %q (%v), want %q", c.path, c.scope, g.Scope, err, c.want)
		}
	}
}
