package protocol

import (
	"errors"
	"fmt"
	"math"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"cacheadvisor/internal/shared/catalog"
)

const (
	maxEventIDBytes = 128
	maxOwners       = 100
)

// Normalize checks an event from outside and puts its prefix in canonical form.
func (e LiveEvent) Normalize() (LiveEvent, error) {
	switch {
	case e.ID == "" || len(e.ID) > maxEventIDBytes || !utf8.ValidString(e.ID) || strings.ContainsFunc(e.ID, unicode.IsControl):
		return e, fmt.Errorf("an event's id must be printable text of 1 to %d bytes", maxEventIDBytes)
	case strings.Trim(e.Prefix, "/.") == "":
		return e, errors.New("an event needs a prefix: the folder of its playlists and segments, such as /live/final/")
	case !e.End.After(e.Start):
		return e, fmt.Errorf("the event ends at %s, which is not after its start", e.End.Format(time.RFC3339))
	case e.CutoffSeconds < 1 || e.CutoffSeconds > math.MaxInt32:
		return e, errors.New("the cutoff must be at least one second, and under 68 years")
	case e.Owners < 1 || e.Owners > maxOwners:
		return e, fmt.Errorf("an event takes 1 to %d owners", maxOwners)
	}
	folder, err := catalog.CleanPath(e.Prefix)
	e.Prefix = folder + "/"
	return e, err
}
