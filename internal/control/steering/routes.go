package steering

import (
	"log/slog"
	"net/http"
	"strings"

	"github.com/prometheus/client_golang/prometheus/promhttp"

	"cacheadvisor/internal/control/api"
)

// route answers a viewer. It returns an error only if it has sent nothing.
type route func(http.ResponseWriter, *http.Request) error

// Mount adds the routes. They need no token: viewers call them.
func (s *Steering) Mount(mux *http.ServeMux) {
	for prefix, answer := range map[string]route{"/steer": s.steer, "/play": s.play, "/start": s.start, "/pathways": s.prioritize} {
		mux.Handle("GET "+prefix+"/{path...}", promhttp.InstrumentHandlerCounter(s.answers, answer))
		mux.HandleFunc("OPTIONS "+prefix+"/{path...}", preflight)
	}
}

func (answer route) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Access-Control-Allow-Origin", "*")
	w.Header().Set("Cache-Control", "no-store")
	if err := answer(w, r); err != nil {
		api.WriteError(w, r, err)
	}
}

func preflight(w http.ResponseWriter, _ *http.Request) {
	w.Header().Set("Access-Control-Allow-Origin", "*")
	w.Header().Set("Access-Control-Allow-Headers", "*")
	w.Header().Set("Access-Control-Max-Age", "86400")
	w.WriteHeader(http.StatusNoContent)
}

// steer redirects, or gives the ranked list to a client that asks for JSON.
func (s *Steering) steer(w http.ResponseWriter, r *http.Request) error {
	_, choices, err := s.choose(r, nil)
	if err != nil {
		return err
	}
	if strings.HasPrefix(r.Header.Get("Accept"), "application/json") {
		api.WriteJSON(w, http.StatusOK, map[string][]choice{"choices": choices})
	} else {
		redirect(w, choices[0].URL)
	}
	return nil
}

func redirect(w http.ResponseWriter, location string) {
	w.Header().Set("Location", location)
	w.WriteHeader(http.StatusFound)
}

// play relays playlists and redirects everything else. A player resolves a
// playlist's URLs against where it was last redirected, so this brings even one
// without Content Steering back for each segment, and an appliance can fail in the middle of a film.
func (s *Steering) play(w http.ResponseWriter, r *http.Request) error {
	return s.relay(w, r, "/play", func(_ target, _ []choice, text []byte) ([]byte, error) { return text, nil })
}

// manifestEdit returns the text of a manifest as the player should get it.
type manifestEdit func(t target, choices []choice, text []byte) ([]byte, error)

// relay answers a request under the given route with the edited manifest. Any other
// file, and a manifest that cannot be edited, is redirected to the best appliance.
func (s *Steering) relay(w http.ResponseWriter, r *http.Request, route string, edit manifestEdit) error {
	t, choices, err := s.choose(r, nil)
	if err != nil {
		return err
	}
	mediaType := manifestType(t.path)
	if mediaType == "" {
		redirect(w, choices[0].URL)
		return nil
	}
	manifest, err := s.fetchManifest(r, t, choices)
	if err != nil {
		return err
	}
	if manifest.location != "" {
		redirect(w, manifest.locationUnder(route))
		return nil
	}
	text, err := edit(t, choices, manifest.text)
	if err != nil {
		slog.Debug("sending a player to one appliance", "path", t.path, "reason", err)
		redirect(w, choices[0].URL)
		return nil
	}
	writeManifest(w, mediaType, text)
	return nil
}
