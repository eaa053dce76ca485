package fill

import (
	"context"

	"cacheadvisor/internal/appliance/disk"
)

// paceStep is the most that a fill asks the pacer for at once. An ordinary
// segment is smaller, so it waits before its request and never in mid-body, where
// a long pause would make the origin hang up.
const paceStep = 16 << 20

// allowance keeps the fill of one file from raising the PoP's billed traffic. It asks the
// disk's pacer for bytes before they are fetched.
type allowance struct {
	disk *disk.Disk
	// exempt is set for pins, forced releases and hot fills. They never wait, but others wait for them.
	exempt bool
	left   int64 // the bytes of the file that the pacer has not been asked for
	credit int64 // the bytes that the pacer has allowed, less those fetched
}

// topUp waits until more of the file may be fetched.
func (a *allowance) topUp(ctx context.Context) error {
	// A file that has to be fetched again takes more than its size.
	step := max(min(a.left, paceStep), -a.credit)
	if a.exempt {
		a.disk.Filled(step)
	} else if err := a.disk.AwaitPace(ctx, step); err != nil {
		return err
	}
	a.left -= step
	a.credit += step
	return nil
}

// spend records n bytes as fetched.
func (a *allowance) spend(ctx context.Context, n int) error {
	a.credit -= int64(n)
	if a.credit < 0 {
		return a.topUp(ctx)
	}
	return nil
}

// close gives back what was not fetched, as for a file that turned out to be there already.
func (a *allowance) close() { a.disk.Filled(-a.credit) }
