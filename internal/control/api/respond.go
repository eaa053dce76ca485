// Package api is the advisor's authenticated HTTP surface: who may call, how
// answers and errors are written, and the routes that appliances use.
package api

import (
	"encoding/json"
	"errors"
	"log/slog"
	"net/http"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/protocol"
)

// Error is a failure that is the caller's to know about.
type Error struct {
	Status  int
	Message string
}

func (e *Error) Error() string { return e.Message }

// BadRequest blames the caller for err.
func BadRequest(err error) error { return &Error{http.StatusBadRequest, err.Error()} }

// Public returns what the caller may be told of err. An unexpected error goes
// to the log alone, since it may quote SQL or addresses.
func Public(r *http.Request, err error) *Error {
	if known, ok := errors.AsType[*Error](err); ok {
		return known
	}
	if errors.Is(err, db.ErrNotFound) {
		return &Error{http.StatusNotFound, err.Error()}
	}
	if r.Context().Err() == nil {
		slog.Error("request failed", "route", r.Pattern, "error", err)
	}
	return &Error{http.StatusServiceUnavailable, "the advisor cannot answer now; its log has the cause"}
}

// WriteJSON sends v with the given status.
func WriteJSON(w http.ResponseWriter, status int, v any) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	// The status is out; an error now means that the caller has left.
	_ = json.NewEncoder(w).Encode(v)
}

// WriteError sends err as a protocol.Problem.
func WriteError(w http.ResponseWriter, r *http.Request, err error) {
	public := Public(r, err)
	if public.Status == http.StatusUnauthorized {
		w.Header().Set("WWW-Authenticate", "Bearer")
	}
	WriteJSON(w, public.Status, protocol.Problem{Error: public.Message})
}
