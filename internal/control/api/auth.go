package api

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"net/http"
	"strings"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/secure"
)

var errUnauthorized = &Error{http.StatusUnauthorized, "a valid token is needed: set ADVISOR_TOKEN, or send Authorization: Bearer"}

// Auth decides who is calling.
type Auth struct {
	store  *db.DB
	secret string
}

// NewAuth accepts the stored credentials, and secret as a writer's token. With
// no secret, which is only for a loopback listener, a call needs no token.
func NewAuth(store *db.DB, secret string) *Auth { return &Auth{store, secret} }

// Caller returns the credential of the request's bearer token.
func (a *Auth) Caller(r *http.Request) (db.Credential, error) {
	if token := bearerToken(r); token != "" {
		return a.Holder(r.Context(), token)
	}
	if a.secret != "" {
		return db.Credential{}, errUnauthorized
	}
	// A web page can reach a loopback listener through a name of its own that
	// resolves to 127.0.0.1. Its Host header gives it away.
	if !secure.IsLoopback(r.Host) {
		return db.Credential{}, &Error{http.StatusForbidden, "with no --token, the advisor answers only to localhost and loopback addresses"}
	}
	return db.Credential{Name: "local", Role: db.RoleWrite}, nil
}

func bearerToken(r *http.Request) string {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return ""
	}
	return token
}

// Holder returns the credential that a token stands for.
func (a *Auth) Holder(ctx context.Context, token string) (db.Credential, error) {
	given := sha256.Sum256([]byte(token))
	secret := sha256.Sum256([]byte(a.secret))
	if a.secret != "" && subtle.ConstantTimeCompare(given[:], secret[:]) == 1 {
		return db.Credential{Name: "admin", Role: db.RoleWrite}, nil
	}
	credential, err := a.store.CredentialFor(ctx, token)
	if errors.Is(err, db.ErrNotFound) {
		return credential, errUnauthorized
	}
	return credential, err
}

// Allow fails unless the credential has the role, which is RoleRead or RoleWrite.
func Allow(c db.Credential, role db.Role) error {
	if c.Role != role && c.Role != db.RoleWrite {
		return &Error{http.StatusForbidden, "this needs a " + string(role) + " token"}
	}
	return nil
}

// Require lets only callers with the role through to next.
func (a *Auth) Require(role db.Role, next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		caller, err := a.Caller(r)
		if err == nil {
			err = Allow(caller, role)
		}
		if err != nil {
			WriteError(w, r, err)
			return
		}
		next.ServeHTTP(w, r)
	})
}
