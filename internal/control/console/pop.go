package console

import (
	"cacheadvisor/db"
)

// popView is the page of one PoP.
type popView struct {
	PoP        popRow               `json:"pop"`
	Coming     db.Movements         `json:"coming"`
	Going      db.Movements         `json:"going"`
	Appliances []db.ApplianceStatus `json:"appliances"`
	Queue      list[db.Fill]        `json:"queue"`
}

func (c *console) pop(r request) (v popView, err error) {
	ctx := r.Context()
	id := r.PathValue("pop")
	glances, err := c.store.PoPGlances(ctx, id, c.now())
	if err != nil {
		return v, err
	}
	rows := []popRow{newPoPRow(glances[0], c.now())}
	if err := c.addCounts(r, rows); err != nil {
		return v, err
	}
	v.PoP = rows[0]
	v.Coming, v.Going, err = c.store.Turnover(ctx, id, 2*summarySize)
	if err != nil {
		return v, err
	}
	v.Appliances, err = c.store.ApplianceStatuses(ctx, id, c.now())
	if err != nil {
		return v, err
	}
	v.Queue, err = paged(r, func(offset, limit int) ([]db.Fill, error) {
		return c.store.Queue(ctx, db.QueueFilter{PoPID: id, Offset: offset, Limit: limit})
	})
	return v, err
}
