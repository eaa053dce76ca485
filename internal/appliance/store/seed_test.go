package store

import (
	"flag"
	"strconv"
	"testing"
)

// seeded makes a property test repeatable and short.
func seeded(t *testing.T, checks int) {
	must(t, flag.Set("rapid.seed", "1"))
	must(t, flag.Set("rapid.checks", strconv.Itoa(checks)))
}
