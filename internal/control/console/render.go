package console

import (
	"bytes"
	"fmt"
	"html/template"
	"log/slog"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/api"
	"cacheadvisor/internal/shared/units"
)

// pageData is what a template is given. Templates call its exported methods.
type pageData struct {
	request
	Now  time.Time
	View any
}

// SignedIn returns the name of the visitor's token, if they signed in with one.
func (f pageData) SignedIn() string {
	if _, err := f.Cookie(cookieName); err != nil {
		return ""
	}
	return f.caller.Name
}

func (f pageData) MayWrite() bool { return f.caller.Role == db.RoleWrite }

func (f pageData) Param(name string) string { return f.text(name) }

// With returns this page's query with one parameter changed.
func (f pageData) With(name string, value any) string {
	query := f.URL.Query()
	query.Set(name, fmt.Sprint(value))
	return "?" + query.Encode()
}

// Ago says how long before now t was.
func (f pageData) Ago(t time.Time) string { return humanize.RelTime(t, f.Now, "ago", "from now") }

// tones gives the CSS class for each state that a page shows. Any other state has no
// colour.
var tones = map[string]string{
	"done": "good", "ready": "good", "acknowledged": "good", "completed": "good", "planned": "good", "active": "good", "fit": "good",
	"filling": "busy", "in_progress": "busy", "waiting": "busy", "staged": "busy", "hot_fill": "busy", "scheduled": "busy",
	"late": "bad", "failing": "bad", "failed": "bad", "held": "bad", "stale": "bad", "unfit": "bad",
}

var functions = template.FuncMap{
	"bytes":   units.FormatBytes,
	"count":   func(n float64) string { return humanize.Comma(int64(n + 0.5)) },
	"mbps":    formatMbps,
	"percent": units.FormatPercent,
	"utc":     func(t time.Time) string { return t.UTC().Format("2006-01-02 15:04:05 UTC") },
	"tone":    func(state any) string { return tones[fmt.Sprint(state)] },
	"words":   func(state any) string { return strings.ReplaceAll(fmt.Sprint(state), "_", " ") },
	"escape":  url.PathEscape,
	"join":    strings.Join,
	"add":     func(a, b int) int { return a + b },
	"sum":     func(a, b int64) int64 { return a + b },
	"args":    func(values ...any) []any { return values },
	"plural": func(n int, noun string) string {
		if n != 1 {
			noun += "s"
		}
		return humanize.Comma(int64(n)) + " " + noun
	},
}

func parsePage(name string) *template.Template {
	return template.Must(template.New("layout.html").Funcs(functions).
		ParseFS(files, "templates/layout.html", "templates/parts.html", "templates/"+name+".html"))
}

func render(w http.ResponseWriter, status int, t *template.Template, f pageData) error {
	var page bytes.Buffer
	if err := t.Execute(&page, f); err != nil {
		return err
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.Header().Set("Cache-Control", "no-store")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	_, _ = page.WriteTo(w) // An error means that the visitor has left.
	return nil
}

var problemPage = parsePage("problem")

// failPage shows an error as a page. If the visitor lacks a token, that page is the
// sign-in form.
func (c *console) failPage(w http.ResponseWriter, r *http.Request, err error) {
	problem := api.Public(r, err)
	if err := render(w, problem.Status, problemPage, pageData{request: request{Request: r}, Now: c.now(), View: problem}); err != nil {
		slog.Error("cannot show an error", "error", err)
	}
}
