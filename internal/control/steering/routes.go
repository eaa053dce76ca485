package steering

import (
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"path"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus/promhttp"

	"cacheadvisor/internal/control/api"
	"cacheadvisor/internal/shared/secure"
)

const (
	// A live playlist may be held through a short outage upstream.
	playlistTimeout  = 20 * time.Second
	maxPlaylistBytes = 16 << 20
)

// Mount adds the routes. They need no token: viewers call them.
func (s *Steering) Mount(mux *http.ServeMux) {
	for route, answer := range map[string]answerFunc{"/steer/{path...}": steer, "/play/{path...}": s.play} {
		mux.Handle("GET "+route, promhttp.InstrumentHandlerCounter(s.answers, s.handler(answer)))
		mux.HandleFunc("OPTIONS "+route, preflight)
	}
}

type answerFunc func(http.ResponseWriter, *http.Request, []choice)

func (s *Steering) handler(answer answerFunc) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Access-Control-Allow-Origin", "*")
		w.Header().Set("Cache-Control", "no-store")
		choices, err := s.choose(r)
		if err != nil {
			api.WriteError(w, r, err)
			return
		}
		answer(w, r, choices)
	}
}

func preflight(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Access-Control-Allow-Origin", "*")
	w.Header().Set("Access-Control-Allow-Headers", "*")
	w.Header().Set("Access-Control-Max-Age", "86400")
	w.WriteHeader(http.StatusNoContent)
}

// steer redirects, or gives the ranked list to a client that asks for JSON.
func steer(w http.ResponseWriter, r *http.Request, choices []choice) {
	if strings.HasPrefix(r.Header.Get("Accept"), "application/json") {
		api.WriteJSON(w, http.StatusOK, map[string][]choice{"choices": choices})
		return
	}
	redirect(w, choices[0])
}

func redirect(w http.ResponseWriter, to choice) {
	w.Header().Set("Location", to.URL)
	w.WriteHeader(http.StatusFound)
}

// play relays playlists and redirects everything else. A player resolves a
// playlist's URLs against where it was last redirected, so this brings it back
// for each segment, and an appliance can fail in the middle of a film.
func (s *Steering) play(w http.ResponseWriter, r *http.Request, choices []choice) {
	mediaType, isPlaylist := map[string]string{
		".m3u8": "application/vnd.apple.mpegurl", ".mpd": "application/dash+xml",
	}[strings.ToLower(path.Ext(r.URL.Path))]
	if !isPlaylist {
		redirect(w, choices[0])
		return
	}
	for _, c := range choices {
		status, body, err := s.fetchPlaylist(r, c.URL)
		if err != nil {
			slog.Debug("trying the next appliance", "appliance", c.ApplianceID, "status", status)
			continue
		}
		if status != http.StatusOK {
			api.WriteError(w, r, &api.Error{Status: status, Message: http.StatusText(status)})
			return
		}
		// The console shares this origin, so nothing relayed may run as a page.
		w.Header().Set("Content-Type", mediaType)
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Content-Security-Policy", "sandbox")
		_, _ = w.Write(body) // An error means that the player has left.
		return
	}
	api.WriteError(w, r, &api.Error{Status: http.StatusBadGateway, Message: "no appliance could give the playlist"})
}

// fetchPlaylist fails if another appliance might do better.
func (s *Steering) fetchPlaylist(r *http.Request, url string) (status int, body []byte, err error) {
	// Steering's address stands for many viewers, so it must not be booked to one PoP.
	url, _, _ = strings.Cut(url, "?")
	req, err := http.NewRequestWithContext(r.Context(), http.MethodGet, url, http.NoBody)
	if err != nil {
		return 0, nil, err
	}
	resp, err := s.playlists.Do(req)
	if err != nil {
		return 0, nil, err
	}
	defer resp.Body.Close()
	if resp.StatusCode >= http.StatusInternalServerError {
		return resp.StatusCode, nil, fmt.Errorf("the appliance answered %s", resp.Status)
	}
	body, err = io.ReadAll(http.MaxBytesReader(nil, resp.Body, maxPlaylistBytes))
	return resp.StatusCode, body, err
}

func newPlaylistClient(caFile string) (*http.Client, error) {
	tlsConfig, err := secure.ClientTLS(caFile)
	return &http.Client{
		Timeout:   playlistTimeout,
		Transport: &http.Transport{TLSClientConfig: tlsConfig, ForceAttemptHTTP2: true, MaxIdleConnsPerHost: 16, IdleConnTimeout: time.Minute},
	}, err
}
