package console

import (
	"encoding/base64"
	"net/http"
	"strings"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/api"
)

// The cookie holds the token itself, so revoking the token ends the session on
// every advisor, and there is no state to share.
const cookieName = "advisor_token"

func (c *console) visitor(r *http.Request) (db.Credential, error) {
	cookie, err := r.Cookie(cookieName)
	if err != nil {
		return c.auth.Caller(r)
	}
	token, _ := base64.RawURLEncoding.DecodeString(cookie.Value) // A damaged one matches no credential.
	if caller, err := c.auth.Holder(r.Context(), string(token)); err == nil {
		return caller, nil
	}
	// It may be another advisor's: cookies do not tell ports apart.
	return c.auth.Caller(r)
}

func (c *console) signIn(w http.ResponseWriter, r *http.Request) error {
	token := strings.TrimSpace(r.PostFormValue("token"))
	caller, err := c.auth.Holder(r.Context(), token)
	if err == nil {
		err = api.Allow(caller, db.RoleRead)
	}
	if err == nil {
		setSession(w, r, base64.RawURLEncoding.EncodeToString([]byte(token)))
	}
	return err
}

func (c *console) signOut(w http.ResponseWriter, r *http.Request) error {
	setSession(w, r, "")
	return nil
}

// setSession ends the session if value is empty.
func setSession(w http.ResponseWriter, r *http.Request, value string) {
	cookie := &http.Cookie{
		Name: cookieName, Value: value, Path: "/", HttpOnly: true, SameSite: http.SameSiteLaxMode,
		Secure: r.TLS != nil || r.Header.Get("X-Forwarded-Proto") == "https",
	}
	if value == "" {
		cookie.MaxAge = -1
	}
	http.SetCookie(w, cookie)
	http.Redirect(w, r, "/", http.StatusSeeOther)
}
