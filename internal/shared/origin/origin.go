// Package origin reads the catalogue's files from where the content lives: an HTTP server,
// a folder or an S3 bucket. Start at [New] and [Origin]. Each call makes one attempt, and
// classifies what went wrong as an [Error]. Retrying is the caller's job.
package origin

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"net/http"
	"net/url"
	"strings"
	"time"
)

// Origin is a tree of files, named by paths as catalog.CleanPath returns them.
// It is safe for concurrent use. Its errors, and those of reading an Object,
// are of type *Error unless the context ended.
type Origin interface {
	// Open starts reading a file. The caller must look at Object.Offset, and
	// close the Object.
	Open(ctx context.Context, path string, req Request) (*Object, error)
	// Forward passes on a viewer's request, and returns the answer whatever its
	// status. It follows no redirect and decodes nothing.
	Forward(ctx context.Context, req Forwarded) (*Reply, error)
	// Stat describes a file. The size is always known.
	Stat(ctx context.Context, path string) (Info, error)
	// List yields the files at any depth below a folder ("/" for all). An HTTP
	// origin yields an error.
	List(ctx context.Context, folder string) iter.Seq2[Entry, error]
	// String is the origin's location, without secrets.
	String() string
	Close() error
}

// Request holds the options of Open. The zero value reads the whole file.
type Request struct {
	// Offset is the first byte wanted.
	Offset int64
	// Version is Info.Version of the response that gave the bytes before
	// Offset. If empty, nothing notices that the file has changed since, which
	// is safe only for a caller that verifies a checksum.
	Version string
	// Size is the file's size in the catalogue, if it is known. A file that is
	// stored gzipped is unpacked, unless this is its size as stored.
	Size int64
	// Header is sent to an HTTP or S3 origin. Its fields replace those of Config.Header.
	Header http.Header
}

// Info describes a file.
type Info struct {
	Size         int64     // of the whole file; -1 if the origin does not say
	LastModified time.Time // zero if unknown
	// Version changes when the file does, and is empty if the origin gives
	// nothing to tell by. It is opaque: an ETag is not a checksum.
	Version string
	// Header is the response's header. It is nil if the origin is a folder.
	Header http.Header
}

// Object is an open file. A body that ends before Size gives a Temporary
// error, never io.EOF.
type Object struct {
	io.ReadCloser
	Info
	// Offset is where the body starts: Request.Offset, or 0 if the file has
	// changed, has no such byte, or the origin ignores ranges.
	Offset int64
	// RedirectedTo is where an HTTP origin's redirects led. It is nil if there were none.
	RedirectedTo *url.URL
}

// Entry is a line of a listing.
type Entry struct {
	Path string
	Size int64
}

// New opens the origin at an http, https, s3 or file URL, or at the plain path
// of a folder. It sends no request.
func New(location string, cfg Config) (Origin, error) {
	if location == "" {
		return nil, errors.New("no origin: give an http, https or s3 URL, or a folder")
	}
	if !strings.Contains(location, "://") {
		return newFolder(location)
	}
	u, err := ParseURL(location)
	if err != nil {
		return nil, err
	}
	switch u.Scheme {
	case "http", "https":
		return NewHTTP(location, cfg)
	case "s3":
		return newBucket(u, cfg)
	case "file":
		if u.Host != "" && u.Host != "localhost" {
			return nil, fmt.Errorf("origin %s names a host: write file:///absolute/path", Redact(u))
		}
		return newFolder(u.Path)
	default:
		return nil, fmt.Errorf("origin %s: the scheme must be http, https, s3 or file", Redact(u))
	}
}

// ParseURL is url.Parse with an error that does not repeat the URL, which may
// hold a secret. What follows the bucket of an s3 URL is a key and is taken as
// written, as other S3 tools do.
func ParseURL(location string) (*url.URL, error) {
	if rest, ok := strings.CutPrefix(location, "s3://"); ok {
		name, key, _ := strings.Cut(rest, "/")
		// A secret key may contain a slash, so the "@" can come after the first one.
		if strings.Contains(name, ":") && strings.Contains(rest, "@") {
			return nil, errors.New("an s3 URL takes no credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
		}
		return &url.URL{Scheme: "s3", Host: name, Path: "/" + key}, nil
	}
	u, err := url.Parse(location)
	if err != nil {
		return nil, errors.New("the URL is malformed: check its port and its percent signs")
	}
	return u, nil
}

// Redact prints a URL without its user, password and query.
func Redact(u *url.URL) string {
	return (&url.URL{Scheme: u.Scheme, Host: u.Host, Path: u.Path, RawPath: u.RawPath}).String()
}

// Escape percent-encodes a path as a player would request it. Caches key on
// the request as sent, so it leaves alone whatever may stand in a URL's path.
func Escape(path string) string {
	const plain = "/-._~!$&'()*+,;=:@[]"
	var escaped strings.Builder
	for _, c := range []byte(path) {
		if 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' || '0' <= c && c <= '9' || strings.IndexByte(plain, c) >= 0 {
			escaped.WriteByte(c)
		} else {
			fmt.Fprintf(&escaped, "%%%02X", c)
		}
	}
	return escaped.String()
}
