package protocol

import (
	"context"
	"errors"
	"net/url"
	"time"

	"cacheadvisor/internal/shared/catalog"
)

// Plays is how many viewers started each rendition, anywhere in the fleet, during
// one 5-minute sample. It lists the most played renditions only.
type Plays struct {
	Start      time.Time                `json:"start"`
	Renditions []catalog.RenditionPlays `json:"renditions"`
}

// Plays returns the finished samples whose Start is after the given time, oldest
// first. The advisor remembers about an hour, and leaves out samples without plays.
// An advisor of the first release has none.
func (c *Client) Plays(ctx context.Context, after time.Time) ([]Plays, error) {
	samples, err := get[[]Plays](ctx, c, "/plays?after="+url.QueryEscape(after.UTC().Format(time.RFC3339Nano)))
	if errors.Is(err, errNoRoute) {
		return nil, nil
	}
	return samples, err
}
