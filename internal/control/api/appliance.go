package api

import (
	"errors"
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/klauspost/compress/gzhttp"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/snapshot"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/protocol"
)

// applianceRequest is a request that its caller may make about an appliance.
type applianceRequest struct {
	*http.Request
	applianceID string
	caller      db.Credential
}

// MountAppliances adds the routes that package protocol describes.
func MountAppliances(mux *http.ServeMux, auth *Auth, memory *snapshot.Snapshots, plays func(after time.Time) []protocol.Plays) {
	route := func(suffix string, respond func(http.ResponseWriter, applianceRequest) error) {
		mux.Handle("GET /v1/appliances/{appliance}"+suffix, gzhttp.GzipHandler(authorized(auth, memory, respond)))
	}
	jsonRoute := func(suffix string, answer func(applianceRequest) (any, error)) {
		route(suffix, func(w http.ResponseWriter, r applianceRequest) error {
			result, err := answer(r)
			if err == nil {
				WriteJSON(w, http.StatusOK, result)
			}
			return err
		})
	}
	jsonRoute("", func(r applianceRequest) (any, error) {
		return memory.State(r.Context(), r.applianceID)
	})
	jsonRoute("/changes", func(r applianceRequest) (any, error) {
		poll, err := parsePoll(r)
		if err != nil {
			return nil, BadRequest(err)
		}
		return memory.Changes(r.Context(), poll)
	})
	route("/plan", func(w http.ResponseWriter, r applianceRequest) error {
		knownTag := strings.Trim(strings.TrimPrefix(r.Header.Get("If-None-Match"), "W/"), `"`)
		plan, err := memory.Plan(r.Context(), r.applianceID, knownTag)
		if err != nil {
			return err
		}
		return writePlan(w, r.Request, plan)
	})
	jsonRoute("/plays", func(r applianceRequest) (any, error) {
		var after time.Time
		text := r.URL.Query().Get("after")
		if text != "" && after.UnmarshalText([]byte(text)) != nil {
			return nil, BadRequest(errors.New("after must be a time such as 2026-03-07T20:00:00Z"))
		}
		return plays(after), nil
	})
	jsonRoute("/purges/{purge}", func(r applianceRequest) (any, error) {
		return memory.Purge(r.Context(), r.PathValue("purge"))
	})
	jsonRoute("/renditions/{rendition}", func(r applianceRequest) (any, error) {
		var rendition catalog.RenditionID
		if err := rendition.UnmarshalText([]byte(r.PathValue("rendition"))); err != nil {
			return nil, BadRequest(err)
		}
		return memory.Rendition(r.Context(), r.applianceID, rendition)
	})
	jsonRoute("/lookup", func(r applianceRequest) (any, error) {
		path, err := catalog.CleanPath(r.URL.Query().Get("path"))
		if err != nil {
			return nil, BadRequest(err)
		}
		return memory.Lookup(r.Context(), r.applianceID, path)
	})
}

func parsePoll(r applianceRequest) (poll snapshot.Poll, err error) {
	query := r.URL.Query()
	poll = snapshot.Poll{
		ApplianceID: r.applianceID, StateTag: query.Get("state"), Start: protocol.Start(query.Get("start")),
		MaySign: r.caller.Role != db.RoleRead,
	}
	if query.Has("seq") {
		poll.PurgeSeq, err = strconv.ParseInt(query.Get("seq"), 10, 64)
	}
	if err != nil {
		return poll, errors.New("seq must be a whole number")
	}
	return poll, nil
}

// writePlan answers "unchanged", or sends the difference to a client that can take it, or else the whole plan.
func writePlan(w http.ResponseWriter, r *http.Request, plan snapshot.Plan) (err error) {
	status := http.StatusOK
	contentType := "application/json"
	switch {
	case plan.Body == nil:
		status = http.StatusNotModified
	case plan.Known != nil && r.Header.Get("A-IM") == protocol.PlanDelta:
		plan.Body, err = protocol.EncodeDelta(plan.Known, plan.Body)
		if err != nil {
			return err
		}
		status = http.StatusIMUsed
		contentType = "application/zstd"
		w.Header().Set("IM", protocol.PlanDelta)
	}
	w.Header().Set("Content-Type", contentType)
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("ETag", `"`+plan.Tag+`"`)
	w.WriteHeader(status)
	_, _ = w.Write(plan.Body) // The status is out; an error now means that the caller has left.
	return nil
}

// authorized lets a request through if it has a reader's or a writer's token, or the
// token of the appliance that its path names.
func authorized(auth *Auth, memory *snapshot.Snapshots, respond func(http.ResponseWriter, applianceRequest) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		request := applianceRequest{Request: r, applianceID: r.PathValue("appliance")}
		var err error
		var inMemory bool
		if token := bearerToken(r); token != "" {
			request.caller, inMemory = memory.Credential(r.Context(), token)
		}
		if !inMemory {
			request.caller, err = auth.Caller(r)
		}
		if err == nil && request.caller.Role == db.RoleAppliance && request.caller.ApplianceID != request.applianceID {
			err = &Error{http.StatusForbidden, "this token belongs to another appliance"}
		}
		if err == nil {
			err = respond(w, request)
		}
		if errors.Is(err, snapshot.ErrUnsure) {
			err = &Error{http.StatusServiceUnavailable, err.Error()}
		}
		if err != nil {
			WriteError(w, r, err)
		}
	}
}
