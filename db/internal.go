package db

import "cacheadvisor/internal/sqlstore"

// Internal returns the statements that only Cache Advisor's own programs use.
// Unlike the rest of this package, they may change in any release.
func (d *DB) Internal() sqlstore.Store { return sqlstore.New(d.pool) }

// Internal is like DB.Internal, within the transaction.
func (t *PoPTx) Internal() sqlstore.Store { return sqlstore.New(t.tx) }
