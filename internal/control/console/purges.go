package console

import (
	"crypto/rand"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/api"
	"cacheadvisor/internal/shared/purge"
)

func (c *console) purges(r request) (list[db.PurgeProgress], error) {
	return paged(r, func(offset, limit int) ([]db.PurgeProgress, error) {
		return c.store.Purges(r.Context(), db.PurgeFilter{Offset: offset, Limit: limit}, c.now())
	})
}

type purgeView struct {
	Purge            db.PurgeProgress         `json:"purge"`
	Acknowledgements list[db.Acknowledgement] `json:"acknowledgements"`
}

func (c *console) purge(r request) (v purgeView, err error) {
	v.Purge, err = c.store.PurgeProgress(r.Context(), r.PathValue("purge"), c.now())
	if err != nil {
		return v, err
	}
	v.Acknowledgements, err = paged(r, func(offset, limit int) ([]db.Acknowledgement, error) {
		return c.store.Acknowledgements(r.Context(), v.Purge.ID, offset, limit)
	})
	return v, err
}

// purgeOrder is a purge as a client asks for it.
type purgeOrder struct {
	// ID, if given, makes it safe to repeat the request: the same ID never issues a second
	// purge.
	ID string `json:"id,omitempty"`
	purge.Target
	Reason    purge.Reason `json:"reason"`
	StartsAt  time.Time    `json:"starts_at,omitzero"`
	ExpiresAt time.Time    `json:"expires_at,omitzero"`
}

func purgeOrderOf(form url.Values) (o purgeOrder, err error) {
	field := func(name string) string { return strings.TrimSpace(form.Get(name)) }
	o = purgeOrder{
		ID: field("id"), Reason: purge.Reason(field("reason")),
		Target: purge.Target{TitleID: field("title_id"), Prefix: field("prefix"), Path: field("path")},
	}
	instant := func(name string) (time.Time, error) {
		if field(name) == "" {
			return time.Time{}, nil
		}
		t, err := parseInstant(field(name))
		if err != nil {
			return t, fmt.Errorf("%s: %w", name, err)
		}
		return t, nil
	}
	o.StartsAt, err = instant("starts_at")
	if err != nil {
		return o, err
	}
	o.ExpiresAt, err = instant("expires_at")
	return o, err
}

func (o purgeOrder) directive(now time.Time) (purge.Directive, error) {
	d := purge.Directive{ID: o.ID, Target: o.Target, Reason: o.Reason, StartsAt: o.StartsAt, ExpiresAt: o.ExpiresAt}
	d, err := d.Normalize()
	if err == nil && d.Ended(now) {
		err = errors.New("expires_at is in the past")
	}
	if err != nil {
		return d, api.BadRequest(err)
	}
	return d, nil
}

type previewView struct {
	// Purge has a new ID, so posting it more than once issues only one purge.
	Purge  purgeOrder      `json:"purge"`
	Covers db.PurgePreview `json:"covers"`
}

func (c *console) preview(r request) (v previewView, err error) {
	order, err := purgeOrderOf(r.URL.Query())
	if err != nil {
		return v, api.BadRequest(err)
	}
	d, err := order.directive(c.now())
	if err != nil {
		return v, err
	}
	id := strings.ToLower(rand.Text()[:16])
	v.Purge = purgeOrder{ID: id, Target: d.Target, Reason: d.Reason, StartsAt: d.StartsAt, ExpiresAt: d.ExpiresAt}
	v.Covers, err = c.store.PreviewPurge(r.Context(), d, c.now())
	return v, err
}

func (c *console) issuePurge(r request) (p db.PurgeProgress, err error) {
	order, err := decode(r, purgeOrderOf)
	if err != nil {
		return p, err
	}
	d, err := order.directive(c.now())
	if err != nil {
		return p, err
	}
	d.IssuedBy = r.caller.Name
	err = c.audited(r, "purge", fmt.Sprintf("%s (%s)", d.Target, d.Reason), func() (err error) {
		d, err = c.store.AcceptPurge(r.Context(), d, c.now())
		return err
	})
	if errors.Is(err, db.ErrPurgeIDTaken) {
		return p, &api.Error{Status: http.StatusConflict, Message: err.Error()}
	}
	if err != nil {
		return p, err
	}
	return c.store.PurgeProgress(r.Context(), d.ID, c.now())
}

func (c *console) revokePurge(r request) (db.PurgeProgress, error) {
	id := r.PathValue("purge")
	err := c.audited(r, "revoke", "purge "+id, func() error { return c.store.RevokePurge(r.Context(), id, r.caller.Name, c.now()) })
	if err != nil {
		return db.PurgeProgress{}, err
	}
	return c.store.PurgeProgress(r.Context(), id, c.now())
}

func purgePage(p db.PurgeProgress) string { return "/purges/" + url.PathEscape(p.ID) }
