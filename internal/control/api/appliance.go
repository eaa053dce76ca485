package api

import (
	"net/http"
	"time"

	"github.com/klauspost/compress/gzhttp"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/catalog"
)

// MountAppliances adds the routes that package protocol describes.
func MountAppliances(mux *http.ServeMux, auth *Auth, store *db.DB, now func() time.Time) {
	route := func(suffix string, answer func(r *http.Request, applianceID string) (any, error)) {
		mux.Handle("GET /v1/appliances/{appliance}"+suffix, gzhttp.GzipHandler(ownState(auth, answer)))
	}
	route("", func(r *http.Request, id string) (any, error) {
		return store.ApplianceState(r.Context(), id, now())
	})
	route("/plan", func(r *http.Request, id string) (any, error) {
		return store.AppliancePlan(r.Context(), id, now())
	})
	route("/purges/{purge}", func(r *http.Request, _ string) (any, error) {
		return store.Purge(r.Context(), r.PathValue("purge"))
	})
	route("/renditions/{rendition}", func(r *http.Request, id string) (any, error) {
		var rendition catalog.RenditionID
		if err := rendition.UnmarshalText([]byte(r.PathValue("rendition"))); err != nil {
			return nil, BadRequest(err)
		}
		return store.Listing(r.Context(), id, rendition)
	})
	route("/lookup", func(r *http.Request, id string) (any, error) {
		path, err := catalog.CleanPath(r.URL.Query().Get("path"))
		if err != nil {
			return nil, BadRequest(err)
		}
		rendition, err := store.RenditionAt(r.Context(), path)
		if err != nil {
			return nil, err
		}
		return store.Listing(r.Context(), id, rendition)
	})
}

// ownState answers readers, and the appliance that the path names.
func ownState(auth *Auth, answer func(*http.Request, string) (any, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		id := r.PathValue("appliance")
		caller, err := auth.Caller(r)
		if err == nil && caller.Role == db.RoleAppliance && caller.ApplianceID != id {
			err = &Error{http.StatusForbidden, "this token belongs to another appliance"}
		}
		var result any
		if err == nil {
			result, err = answer(r, id)
		}
		if err != nil {
			WriteError(w, r, err)
			return
		}
		WriteJSON(w, http.StatusOK, result)
	}
}
