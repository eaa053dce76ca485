package edge

// reservation is the disk space set aside for one file while it arrives.
type reservation struct {
	copies *copies
	bytes  int64
}

func (c *copies) newReservation() *reservation { return &reservation{copies: c} }

// reserve sets more bytes aside, and reports whether the disk has them. A file that will
// not be kept may borrow half of the headroom, so that a full cache still merges its
// misses.
func (r *reservation) reserve(bytes int64, kept bool) bool {
	c := r.copies
	floor := c.headroom
	if !kept {
		floor /= 2
	}
	free := c.files.FreeBytes()
	if bytes > free {
		return false
	}
	if free-c.reserved.Add(bytes) < floor {
		c.reserved.Add(-bytes)
		return false
	}
	r.bytes += bytes
	return true
}

func (r *reservation) release() { r.copies.reserved.Add(-r.bytes) }
