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

// visitor identifies a browser by its session cookie, or else as the API would.
func (c *console) visitor(r *http.Request) (db.Credential, error) {
	cookie, err := r.Cookie(cookieName)
	if err != nil {
		return c.auth.Caller(r)
	}
	token, _ := base64.RawURLEncoding.DecodeString(cookie.Value) // A damaged cookie matches no credential.
	if caller, err := c.auth.Holder(r.Context(), string(token)); err == nil {
		return caller, nil
	}
	// The cookie may be that of another advisor on this host, since cookies ignore ports.
	return c.auth.Caller(r)
}

func (c *console) signIn(w http.ResponseWriter, r *http.Request) error {
	token := strings.TrimSpace(r.PostFormValue("token"))
	caller, err := c.auth.Holder(r.Context(), token)
	if err != nil {
		return err
	}
	if err := api.Allow(caller, db.RoleRead); err != nil {
		return err
	}
	setSession(w, r, base64.RawURLEncoding.EncodeToString([]byte(token)))
	return nil
}

func (c *console) signOut(w http.ResponseWriter, r *http.Request) error {
	setSession(w, r, "")
	return nil
}

// setSession sets the session cookie, or deletes it if value is empty, and redirects to
// the first page.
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
