package origin

import (
	"io"
	"net/http"
	"strings"

	"github.com/klauspost/compress/gzip"
)

// IsGzipped reports whether a response's Content-Encoding is gzip.
func IsGzipped(header http.Header) bool {
	coding := header["Content-Encoding"]
	return len(coding) == 1 && (strings.EqualFold(coding[0], "gzip") || strings.EqualFold(coding[0], "x-gzip"))
}

// Gunzip returns the plain bytes of a gzipped body, and changes its header to describe them.
func Gunzip(header http.Header, body io.Reader) io.Reader {
	header.Del("Content-Encoding")
	header.Del("Content-Length")
	WeakenETag(header)
	return &gunzipper{packed: body}
}

// WeakenETag marks a response as another encoding of the bytes that its ETag names.
func WeakenETag(header http.Header) {
	if etag := header.Get("Etag"); strings.HasPrefix(etag, `"`) {
		header.Set("Etag", "W/"+etag)
	}
}

// gunzipper reads nothing until it is read, so that a response's header need not wait for its body.
type gunzipper struct {
	packed io.Reader
	plain  *gzip.Reader
}

func (g *gunzipper) Read(p []byte) (int, error) {
	if g.plain == nil {
		plain, err := gzip.NewReader(g.packed)
		if err != nil {
			return 0, err
		}
		g.plain = plain
	}
	return g.plain.Read(p)
}
