package gate

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httputil"
	"path"
	"regexp"
	"strconv"
	"strings"
	"sync"

	"cacheadvisor/internal/appliance/warm/cacheclient"
)

// maxPlaylistBytes is how much of a playlist is read to see whether it is live.
const maxPlaylistBytes = 4 << 20

// forward fetches a miss from the origin, and returns the outcome for the metrics.
func (g *Gate) forward(w http.ResponseWriter, r *http.Request, m miss) (outcome string) {
	outcome = "fetched"
	proxy := httputil.ReverseProxy{
		Transport:     g.transport,
		BufferPool:    &g.buffers,
		ErrorLog:      g.quietLog(),
		FlushInterval: -1, // A live segment is passed on as it arrives.
		Rewrite:       func(p *httputil.ProxyRequest) { g.addressToOrigin(p, m) },
		ModifyResponse: func(resp *http.Response) error {
			return g.prepareForCache(resp, m)
		},
		ErrorHandler: func(w http.ResponseWriter, r *http.Request, err error) {
			outcome = "origin_failed"
			if r.Context().Err() == nil {
				g.failureLog.Do(func() { g.config.Logger.Warn("cannot fetch a miss", "path", r.URL.Path, "error", err) })
			}
			// On this status the shipped configurations serve an expired copy, if they have one.
			refuse(w, http.StatusGatewayTimeout, "the origin did not supply the file")
		},
	}
	proxy.ServeHTTP(w, r)
	return outcome
}

// addressToOrigin turns the cache's request into the one for the origin.
func (g *Gate) addressToOrigin(p *httputil.ProxyRequest, m miss) {
	header := p.Out.Header
	// ReverseProxy removes these, but the origin should see them as the cache sent them.
	for _, name := range []string{"X-Forwarded-For", "X-Forwarded-Proto", "X-Forwarded-Host"} {
		if values := p.In.Header[name]; values != nil {
			header[name] = values
		}
	}
	header.Del(OriginHeader)
	header.Del(namespaceHeader)
	header.Del("Accept-Encoding") // One copy has to suit every viewer.
	maps.Copy(header, g.config.Origin.Header)
	if host := header.Get("Host"); host != "" {
		p.Out.Host = host
	}
	cacheclient.SetTarget(p.Out, m.route.origin, m.target)
}

// prepareForCache checks and adjusts the origin's response, and enters the copy in the
// index. It runs before the cache gets any of the response.
func (g *Gate) prepareForCache(resp *http.Response, m miss) error {
	header := resp.Header
	header.Del("X-Cache-Status") // That of a cache further up would be taken for this one's.
	if header.Get("Vary") != "*" {
		// With a copy for each value of a header, viewers would miss what was warmed, and a
		// purge could not list the copies.
		header.Del("Vary")
	}
	if resp.StatusCode >= http.StatusBadRequest {
		return nil
	}
	if resp.StatusCode == http.StatusOK || resp.StatusCode == http.StatusPartialContent {
		resp.Body = &countedBody{ReadCloser: resp.Body, gate: g, miss: m}
		if err := errors.Join(g.refuseOldVersion(resp, m), limitLivePlaylist(resp, m)); err != nil {
			return err
		}
	}
	if m.copy.Path == "" {
		return nil
	}
	if resp.StatusCode == http.StatusPartialContent {
		m.copy.Range = resp.Request.Header.Get("Range")
	}
	header.Set(cacheclient.StampHeader, g.index.stamp)
	if err := g.index.add(m.copy, g.config.Now()); err != nil {
		// The viewer can still have the file, so long as the cache keeps no copy.
		header.Set("Cache-Control", "no-store")
		header.Set("X-Accel-Expires", "0")
		header.Del("Surrogate-Control")
	}
	return nil
}

// isWhole reports whether a response holds a whole file, and returns the file's size or -1.
func isWhole(resp *http.Response) (whole bool, size int64) {
	if resp.StatusCode == http.StatusOK {
		return true, resp.ContentLength
	}
	_, total, _ := strings.Cut(resp.Header.Get("Content-Range"), "/")
	size, err := strconv.ParseInt(total, 10, 64)
	if err != nil {
		return false, -1
	}
	return size == resp.ContentLength, size
}

// peek returns the start of a body, and leaves the body to be read from its beginning.
func peek(resp *http.Response, limit int64) ([]byte, error) {
	start, err := io.ReadAll(io.LimitReader(resp.Body, limit))
	resp.Body = struct {
		io.Reader
		io.Closer
	}{io.MultiReader(bytes.NewReader(start), resp.Body), resp.Body}
	return start, err
}

var (
	statesLifetime = regexp.MustCompile(`(?i)max-?age|no-store|no-cache|private`)
	dynamicMPD     = regexp.MustCompile(`\btype\s*=\s*["']dynamic["']`)
)

// limitLivePlaylist gives a live playlist a lifetime of one second, if the origin has
// stated none. The cache's default lifetime is long, so that warmed files stay, and it
// would freeze the stream.
func limitLivePlaylist(resp *http.Response, m miss) error {
	header := resp.Header
	if statesLifetime.MatchString(strings.Join(header.Values("Cache-Control"), ",")) || header.Get("Expires") != "" {
		return nil
	}
	if !isPlaylist(resp.Request.URL.Path, header.Get("Content-Type")) {
		return nil
	}
	// If only a part can be seen, a playlist is live unless the catalogue has it.
	live := m.owner.File == nil
	if whole, _ := isWhole(resp); whole && resp.Request.Method == http.MethodGet {
		text, err := peek(resp, maxPlaylistBytes)
		if err != nil {
			return fmt.Errorf("read the playlist: %w", err)
		}
		if len(text) < maxPlaylistBytes && header.Get("Content-Encoding") == "" {
			live = isLive(text)
		}
	}
	if live {
		header.Set("Cache-Control", "max-age=1")
		// The playlist may change twice within a second, which its validators might not show.
		header.Del("Last-Modified")
		header.Del("Etag")
	}
	return nil
}

func isPlaylist(urlPath, contentType string) bool {
	extension := strings.ToLower(path.Ext(urlPath))
	contentType = strings.ToLower(contentType)
	return extension == ".m3u8" || extension == ".m3u" || extension == ".mpd" ||
		strings.Contains(contentType, "mpegurl") || strings.Contains(contentType, "dash+xml")
}

// isLive reports whether a playlist may still change: an HLS media playlist that
// has not ended, or a dynamic DASH manifest.
func isLive(playlist []byte) bool {
	has := func(tag string) bool { return bytes.Contains(playlist, []byte(tag)) }
	if has("<MPD") || has(":MPD") {
		return dynamicMPD.Match(playlist)
	}
	return !has("#EXT-X-ENDLIST") && !has("#EXT-X-PLAYLIST-TYPE:VOD") && !has("#EXT-X-STREAM-INF")
}

// countedBody reports the bytes that are read. The count is up to date before the cache has
// the bytes, and so before the cache logs the request.
type countedBody struct {
	io.ReadCloser
	gate *Gate
	miss miss
}

func (b *countedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	b.gate.originBytes.Add(float64(n))
	if n > 0 && !b.miss.own {
		b.gate.config.Fetched(b.miss.copy.Path, int64(n))
	}
	return n, err
}

const bufferBytes = 128 << 10

// bufferPool is an httputil.BufferPool.
type bufferPool struct{ pool sync.Pool }

func (p *bufferPool) Get() []byte {
	if buffer, ok := p.pool.Get().(*[bufferBytes]byte); ok {
		return buffer[:]
	}
	return make([]byte, bufferBytes)
}

func (p *bufferPool) Put(buffer []byte) { p.pool.Put((*[bufferBytes]byte)(buffer)) }
