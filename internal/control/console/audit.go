package console

import (
	"cacheadvisor/db"
	"cacheadvisor/internal/control/api"
)

// audited runs a write and records it in the audit log. Every write must go through it,
// because it is what checks the caller's role. The check comes after the entry is made,
// so that a refused attempt is recorded too.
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
