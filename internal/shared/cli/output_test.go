package cli

import (
	"strings"
	"testing"
)

func TestTextCannotBreakATable(t *testing.T) {
	table := NewTable("NAME", "N")
	table.Row("a\tb\n\x1b[2J", 1)
	var out strings.Builder
	if err := table.Print(&out); err != nil || out.String() != "NAME      N\na b  [2J  1\n" {
		t.Errorf("got %q, %v", out.String(), err)
	}
}
