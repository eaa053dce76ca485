package steering

import (
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"path"
	"strings"
	"time"

	"cacheadvisor/internal/control/api"
	"cacheadvisor/internal/shared/secure"
)

const (
	// A live playlist may be held through a short outage upstream.
	playlistTimeout  = 20 * time.Second
	maxPlaylistBytes = 16 << 20

	hlsType  = "application/vnd.apple.mpegurl"
	dashType = "application/dash+xml"
)

// manifestType returns "" for a path that is not a manifest's.
func manifestType(file string) string {
	return map[string]string{".m3u8": hlsType, ".mpd": dashType}[strings.ToLower(path.Ext(file))]
}

// manifest is an appliance's answer to a request for one.
type manifest struct {
	status   int
	text     []byte
	location string // of the origin's redirect
}

// locationUnder keeps a player on one of steering's routes if the redirect stays among the origin's files.
func (m manifest) locationUnder(route string) string {
	if strings.HasPrefix(m.location, "/") && !strings.HasPrefix(m.location, "//") {
		return route + m.location
	}
	return m.location
}

// fetchManifest returns the manifest, or a redirect, from the first choice that answers.
func (s *Steering) fetchManifest(r *http.Request, t target, choices []choice) (manifest, error) {
	for _, c := range choices {
		// Steering's address stands for many viewers, so it must not be booked as a guest from one PoP.
		m, err := s.fetchFrom(r, t.urlOn(c.root, ""))
		if err != nil {
			slog.Debug("trying the next appliance", "appliance", c.ApplianceID, "status", m.status)
			continue
		}
		if m.status != http.StatusOK && m.location == "" {
			return m, &api.Error{Status: m.status, Message: http.StatusText(m.status)}
		}
		return m, nil
	}
	return manifest{}, &api.Error{Status: http.StatusBadGateway, Message: "no appliance could give the playlist"}
}

// fetchFrom fails if another appliance might do better.
func (s *Steering) fetchFrom(r *http.Request, url string) (m manifest, err error) {
	req, err := http.NewRequestWithContext(r.Context(), http.MethodGet, url, http.NoBody)
	if err != nil {
		return m, err
	}
	resp, err := s.playlists.Do(req)
	if err != nil {
		return m, err
	}
	defer resp.Body.Close()
	m.status = resp.StatusCode
	switch {
	case m.status >= http.StatusInternalServerError:
		return m, fmt.Errorf("the appliance answered %s", resp.Status)
	case m.status >= http.StatusMultipleChoices && m.status < http.StatusBadRequest:
		m.location = resp.Header.Get("Location")
	}
	m.text, err = io.ReadAll(http.MaxBytesReader(nil, resp.Body, maxPlaylistBytes))
	return m, err
}

func writeManifest(w http.ResponseWriter, mediaType string, text []byte) {
	// The console shares this origin, so nothing relayed may run as a page.
	w.Header().Set("Content-Type", mediaType)
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Content-Security-Policy", "sandbox")
	_, _ = w.Write(text) // An error means that the player has left.
}

func newPlaylistClient(caFile string) (*http.Client, error) {
	tlsConfig, err := secure.ClientTLS(caFile)
	return &http.Client{
		Timeout:   playlistTimeout,
		Transport: &http.Transport{TLSClientConfig: tlsConfig, ForceAttemptHTTP2: true, MaxIdleConnsPerHost: 16, IdleConnTimeout: time.Minute},
		// A redirect may lead anywhere, and is the player's to follow.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}, err
}
