// Package plays tells which requests start a play, so that a viewer who fetches
// 110 segments counts once. The edge and the readers of access logs share it.
//
// A viewer's first request for an episode starts a play, wherever in the episode
// it is. Later requests continue that play, at any bitrate, until the viewer has
// been silent for half an hour.
//
// Many people can share one address, behind a proxy or in a log without client
// addresses. They begin at the same file, so asking again for the bytes that a
// play began with starts another play.
package plays

import (
	"hash/maphash"
	"time"
)

const (
	// idleLimit is how long a viewer may pause and still continue a play.
	idleLimit = 30 * time.Minute
	// maxOpen bounds memory at some tens of megabytes. Past it, the plays that
	// have been silent longest are forgotten early.
	maxOpen = 500_000
)

// UnknownOffset marks a partial response whose range was not logged.
const UnknownOffset = -1

// Request is a request for a video file. Leave out manifests, audio and subtitles.
type Request struct {
	Viewer    string // whatever tells viewers apart, such as address and user agent
	TitleID   string
	EpisodeID string
	// Agent is optional. It is the user agent, for a caller that has not joined it to Viewer.
	Agent string
	// Rendition is optional. If it is set, each rendition that a viewer moves to counts as a play.
	Rendition int64
	Path      string
	Offset    int64 // the first byte asked for, or UnknownOffset
	At        time.Time
}

// Counter remembers the plays under way. It keeps only salted hashes of viewers.
// The zero value is ready to use. It is not safe for concurrent use.
type Counter struct {
	seed maphash.Seed
	// Plays move from previous to current when they continue, and previous is
	// dropped at each rotation. That forgets idle plays without a search.
	current, previous map[uint64]play
	rotatedAt         time.Time
}

type play struct {
	firstRequest uint64 // a hash of the path and offset that it began with
	lastSeen     int64  // in Unix seconds
}

// Starts records a request and reports whether it starts a play. Requests must
// come roughly in order of time.
func (c *Counter) Starts(r Request) bool {
	c.rotate(r.At)
	key := maphash.Comparable(c.seed, [4]string{r.Viewer, r.Agent, r.TitleID, r.EpisodeID}) + uint64(r.Rendition)
	request := maphash.String(c.seed, r.Path) + uint64(r.Offset)

	p, open := c.current[key]
	if !open {
		p, open = c.previous[key]
	}
	continues := open && r.At.Sub(time.Unix(p.lastSeen, 0)).Abs() <= idleLimit
	if !continues {
		p.firstRequest = request
	}
	p.lastSeen = r.At.Unix()
	c.current[key] = p

	repeatsStart := request == p.firstRequest && r.Offset != UnknownOffset
	return !continues || repeatsStart
}

// rotate starts a new current map, if the present one is old or full.
func (c *Counter) rotate(now time.Time) {
	if c.current == nil {
		c.seed = maphash.MakeSeed()
	} else if now.Sub(c.rotatedAt).Abs() <= idleLimit && len(c.current) < maxOpen {
		return
	}
	c.previous = c.current
	c.current = map[uint64]play{}
	c.rotatedAt = now
}
