package gate

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/sync/singleflight"

	"cacheadvisor/internal/appliance/warm/cacheclient"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/purge"
)

const (
	// maxVerifiedFiles bounds the memory of verifiedFiles. A file that is forgotten is fetched once more.
	maxVerifiedFiles = 100_000
	verifyTimeout    = time.Hour
)

var errOldVersion = errors.New("the origin still has a version that a re-encode has purged")

// refuseOldVersion checks the response for a path that a re-encode covers. The gate let the
// request through because the catalogue has a new version, but the origin may still have
// the old one.
//
// A whole file is checked by its checksum. A slice has none, but it states the file's size,
// which nearly always tells the versions apart. If it does not, the whole file is fetched once.
func (g *Gate) refuseOldVersion(resp *http.Response, m miss) error {
	purges := g.purges.Load()
	now := g.config.Now()
	wanted := m.owner.File
	anyVersion := purge.Object{Path: m.copy.Path, TitleID: m.copy.TitleID}
	if wanted == nil || purges.Blocking(anyVersion, now) == nil {
		return nil
	}
	whole, size := isWhole(resp)
	switch {
	case size >= 0 && size != wanted.SizeBytes:
		return errOldVersion
	case resp.Request.Method != http.MethodGet:
		return nil
	case whole:
		// The cache streams what it gets to viewers, so all of it is checked first.
		return checkBeforePassing(resp, cacheclient.NewChecker(wanted.Tag()), wanted.SizeBytes)
	case size < 0 || purges.MayBlockSize(m.copy.Path, size, now):
		return g.verified.check(g.transport, resp, *wanted)
	default:
		return nil
	}
}

// verifiedFiles remembers the files of which the origin was found to have the catalogue's version.
type verifiedFiles struct {
	fetches singleflight.Group
	known   *lru.Cache[string, struct{}]
}

func newVerifiedFiles() *verifiedFiles {
	known, _ := lru.New[string, struct{}](maxVerifiedFiles) // Only a size below 1 is an error.
	return &verifiedFiles{known: known}
}

// check returns nil if a slice is of the wanted version. A fetch of the whole file goes on
// after the cache has given up waiting, so that a later request finds it done.
func (v *verifiedFiles) check(transport http.RoundTripper, slice *http.Response, wanted catalog.File) error {
	validators := validatorsOf(slice)
	key := strings.Join([]string{wanted.Path, wanted.Tag(), validators}, "\n")
	if _, found := v.known.Get(key); found {
		return nil
	}
	request := slice.Request.Clone(context.Background())
	result := v.fetches.DoChan(key, func() (any, error) {
		err := verifyWhole(transport, request, validators, wanted)
		if err == nil {
			v.known.Add(key, struct{}{})
		}
		return nil, err
	})
	select {
	case done := <-result:
		return done.Err
	case <-slice.Request.Context().Done():
		return slice.Request.Context().Err()
	}
}

func validatorsOf(resp *http.Response) string {
	return resp.Header.Get("Etag") + " " + resp.Header.Get("Last-Modified")
}

// verifyWhole repeats a slice's request without its range, and checks the file that comes.
func verifyWhole(transport http.RoundTripper, request *http.Request, validators string, wanted catalog.File) error {
	ctx, cancel := context.WithTimeout(request.Context(), verifyTimeout)
	defer cancel()
	for _, name := range []string{"Range", "If-Range", "If-None-Match", "If-Modified-Since"} {
		request.Header.Del(name)
	}
	resp, err := transport.RoundTrip(request.WithContext(ctx))
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return fmt.Errorf("the origin answered %s to a request for the whole file", resp.Status)
	}
	if validatorsOf(resp) != validators {
		return errors.New("the file changed on the origin while it was being checked")
	}
	checker := cacheclient.NewChecker(wanted.Tag())
	if _, err := io.Copy(checker, io.LimitReader(resp.Body, wanted.SizeBytes+1)); err != nil {
		return err
	}
	if !checker.Matches() {
		return errOldVersion
	}
	return nil
}

// maxBufferedBytes bounds the file that is checked in memory. A larger one is passed on as
// it comes. If it proves wrong, its last bytes are withheld, so that the cache drops it.
const maxBufferedBytes = 16 << 20

func checkBeforePassing(resp *http.Response, checker *cacheclient.Checker, size int64) error {
	resp.Body = &checkedBody{ReadCloser: resp.Body, checker: checker, size: size}
	_, err := peek(resp, maxBufferedBytes)
	return err
}

// checkedBody returns its last bytes only if the whole body matches.
type checkedBody struct {
	io.ReadCloser
	checker *cacheclient.Checker
	size    int64
}

func (b *checkedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	_, _ = b.checker.Write(p[:n]) // It never fails.
	if (b.checker.Size() >= b.size || errors.Is(err, io.EOF)) && !b.checker.Matches() {
		return 0, errOldVersion
	}
	return n, err
}
