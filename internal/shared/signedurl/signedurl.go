// Package signedurl makes and checks expiring URLs. The signature is the first
// part of the path and covers a folder, so that the relative URLs of an HLS or
// DASH manifest inherit it, which a query string would not do:
//
//	/~s1.EXPIRES.DEPTH.SIGNATURE/t1/720p/5.ts
//
// docs/edge.md has the format, for those who sign in another language.
package signedurl

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/cli"
)

const (
	marker      = "/~s1."
	minKeyBytes = 16
)

// The reasons for which a URL is refused.
var (
	ErrUnsigned = errors.New("the URL is not signed")
	ErrInvalid  = errors.New("the URL's signature is not valid for this path")
	ErrExpired  = errors.New("the URL has expired")
)

// Keys are the fleet's secrets. The first one signs and any one verifies, so a
// key can be replaced without breaking URLs in use. The zero value turns signing
// off: it signs nothing and lets everything pass.
type Keys struct{ secrets [][]byte }

// AddFlags adds --signing-keys.
func (k *Keys) AddFlags(flags *pflag.FlagSet) {
	flags.Var(k, "signing-keys", "secrets that turn signed URLs on, separated by commas; the first one signs")
	cli.Env(flags, "signing-keys", "ADVISOR_SIGNING_KEYS")
}

// Set reads secrets separated by commas. It implements pflag.Value.
func (k *Keys) Set(list string) error {
	var secrets [][]byte
	for secret := range strings.SplitSeq(list, ",") {
		secret = strings.TrimSpace(secret)
		if len(secret) < minKeyBytes {
			return fmt.Errorf("a signing key needs at least %d characters: make one with 'openssl rand -hex 32'", minKeyBytes)
		}
		secrets = append(secrets, []byte(secret))
	}
	k.secrets = secrets
	return nil
}

// Type implements pflag.Value.
func (Keys) Type() string { return "keys" }

// String is empty, which keeps the secrets out of logs and help.
func (Keys) String() string { return "" }

// Enabled reports whether there is a key.
func (k Keys) Enabled() bool { return len(k.secrets) > 0 }

// Grant is what a signature allows.
type Grant struct {
	// Scope is a folder, which ends in a slash, or one file's path.
	Scope   string
	Expires time.Time
}

// GrantFor returns a grant that covers a path, and the path in canonical form.
// An empty scope is the path's folder or, at the top, the file alone: only "/"
// opens everything.
func GrantFor(path, scope string, expires time.Time) (Grant, string, error) {
	path, err := catalog.CleanPath(path)
	if err != nil {
		return Grant{}, "", err
	}
	g := Grant{Expires: expires.UTC().Truncate(time.Second)}
	switch scope {
	case "":
		g.Scope = firstParts(path, max(1, strings.Count(path, "/")-1))
	case "/":
		g.Scope = scope
	default:
		scope, err = catalog.CleanPath(scope)
		if err != nil {
			return Grant{}, "", err
		}
		g.Scope = firstParts(path, strings.Count(scope, "/"))
		if strings.TrimSuffix(g.Scope, "/") != scope {
			return Grant{}, "", fmt.Errorf("%s lies outside the scope %s", path, scope)
		}
	}
	return g, path, nil
}

// Prefix returns what to put before any path in the grant's scope. It needs no
// escaping, and is empty when signing is off.
func (k Keys) Prefix(g Grant) string {
	if !k.Enabled() {
		return ""
	}
	expires := strconv.FormatInt(g.Expires.Unix(), 10)
	depth := strings.Count(strings.TrimSuffix(g.Scope, "/"), "/")
	return marker + expires + "." + strconv.Itoa(depth) + "." + k.Sign("url", expires, g.Scope)
}

// Split separates a URL's decoded path into what Prefix made, if any, and the rest.
func Split(urlPath string) (prefix, path string) {
	if !strings.HasPrefix(urlPath, marker) {
		return "", urlPath
	}
	end := strings.IndexByte(urlPath[1:], '/') + 1
	if end == 0 {
		return urlPath, ""
	}
	return urlPath[:end], urlPath[end:]
}

// Verify returns the grant under which a prefix allows a path. The path must
// have been through catalog.CleanPath, or ".." could lead out of the scope.
func (k Keys) Verify(prefix, path string, now time.Time) (Grant, error) {
	if !k.Enabled() {
		return Grant{}, nil
	}
	if prefix == "" {
		return Grant{}, ErrUnsigned
	}
	expires, rest, _ := strings.Cut(strings.TrimPrefix(prefix, marker), ".")
	depth, signature, _ := strings.Cut(rest, ".")
	seconds, expiresErr := strconv.ParseInt(expires, 10, 64)
	parts, depthErr := strconv.ParseUint(depth, 10, 16)
	g := Grant{Scope: firstParts(path, int(parts)), Expires: time.Unix(seconds, 0)}
	if expiresErr != nil || depthErr != nil || !k.Signed(signature, "url", expires, g.Scope) {
		return Grant{}, ErrInvalid
	}
	if now.Unix() >= seconds {
		return Grant{}, ErrExpired
	}
	return g, nil
}

// firstParts returns the folder that the first n parts of a path name, with its closing
// slash. If the path has no more than n parts, it returns the whole path.
func firstParts(path string, n int) string {
	for i := range len(path) {
		if path[i] != '/' {
			continue
		}
		if n == 0 {
			return path[:i+1]
		}
		n--
	}
	return path
}

// Sign returns the signature of some lines of text, or "" when signing is off. The first
// line should name the purpose, so that a signature made for one purpose is of no use for
// another.
func (k Keys) Sign(lines ...string) string {
	if !k.Enabled() {
		return ""
	}
	return sign(k.secrets[0], lines)
}

// Signed reports whether any of the keys made the signature.
func (k Keys) Signed(signature string, lines ...string) bool {
	for _, secret := range k.secrets {
		if hmac.Equal([]byte(signature), []byte(sign(secret, lines))) {
			return true
		}
	}
	return false
}

func sign(secret []byte, lines []string) string {
	mac := hmac.New(sha256.New, secret)
	mac.Write([]byte(strings.Join(lines, "\n")))
	return base64.RawURLEncoding.EncodeToString(mac.Sum(nil))
}
