package console

import (
	"cacheadvisor/db"
	"cacheadvisor/internal/control/api"
)

// audited is the only way to a write. It checks the caller's role inside the
// audit, so that a refused attempt is on record too.
func (c *console) audited(r request, action, subject string, write func() error) error {
	entry := db.AuditEntry{At: c.now(), Actor: r.caller.Name, Action: action, Subject: subject}
	return c.store.Audited(r.Context(), entry, func() error {
		if err := api.Allow(r.caller, db.RoleWrite); err != nil {
			return err
		}
		return write()
	})
}

func (c *console) audit(r request) (list[db.AuditEntry], error) {
	return paged(r, func(offset, limit int) ([]db.AuditEntry, error) { return c.store.AuditLog(r.Context(), offset, limit) })
}
