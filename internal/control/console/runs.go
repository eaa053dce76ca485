package console

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/http"
	"net/url"
	"slices"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/activation"
	"cacheadvisor/internal/control/api"
)

type runsView struct {
	Runs []db.Run `json:"runs"`
	// Before is the value of the parameter "before" that gives the next page of older
	// runs, or 0 if there are none.
	Before int64 `json:"before,omitempty"`
	// Plans has the newest plans of the PoP, if the request names one.
	Plans []db.Plan `json:"plans,omitempty"`
}

func (c *console) runs(r request) (v runsView, err error) {
	before, err := param(r, "before", 0, func(s string) (int, error) { return parsePositive(s, math.MaxInt) })
	if err != nil {
		return v, err
	}
	popID := r.text("pop")
	v.Runs, err = c.store.Runs(r.Context(), db.RunFilter{PoPID: popID, BeforeID: int64(before), Limit: pageSize + 1})
	if err != nil {
		return v, err
	}
	if len(v.Runs) > pageSize {
		v.Runs = v.Runs[:pageSize]
		v.Before = v.Runs[pageSize-1].ID
	}
	if popID != "" {
		v.Plans, err = c.store.Plans(r.Context(), popID)
		v.Plans = v.Plans[:min(len(v.Plans), pageSize)]
	}
	return v, err
}

// Earlier lists the plans that a rollback can return to, which are those that were once
// active.
func (v runsView) Earlier() []db.Plan {
	return slices.DeleteFunc(slices.Clone(v.Plans), func(p db.Plan) bool { return p.State == db.PlanActive || p.ActivatedAt.IsZero() })
}

type rollbackOrder struct {
	To     int    `json:"to"` // a plan's number; 0 for the night before
	Reason string `json:"reason"`
}

func (c *console) rollback(r request) (change activation.Change, err error) {
	order, err := decode(r, func(form url.Values) (rollbackOrder, error) {
		to, err := parsePositive(form.Get("to"), math.MaxInt32)
		return rollbackOrder{To: to, Reason: form.Get("reason")}, err
	})
	if err != nil {
		return change, err
	}
	if order.To < 0 || order.To > math.MaxInt32 {
		return change, api.BadRequest(errors.New("to is not a plan's number"))
	}
	popID := r.PathValue("pop")
	target := "the night before"
	if order.To > 0 {
		target = fmt.Sprint("plan ", order.To)
	}
	undo := activation.Undo{PoPIDs: []string{popID}, To: order.To, Reason: cmp.Or(order.Reason, "by "+r.caller.Name)}
	err = c.audited(r, "rollback", fmt.Sprintf("PoP %s to %s", popID, target), func() error {
		changes, err := activation.Rollback(r.Context(), c.store, undo, c.now())
		if len(changes) > 0 {
			change = changes[0]
		}
		return err
	})
	if errors.Is(err, activation.ErrNoTarget) {
		err = &api.Error{Status: http.StatusConflict, Message: err.Error()}
	}
	return change, err
}

func runsPage(change activation.Change) string { return "/runs?pop=" + url.QueryEscape(change.PoPID) }
