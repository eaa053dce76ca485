package cli

import (
	"strings"
	"testing"

	"github.com/spf13/pflag"
)

func TestAFlagBeatsItsVariableAndHelpShowsNeither(t *testing.T) {
	t.Setenv("TEST_TOKEN", "from-environment")
	for want, args := range map[string][]string{"from-environment": nil, "from-flag": {"--token=from-flag"}} {
		flags := pflag.NewFlagSet("test", pflag.ContinueOnError)
		token := flags.String("token", "", "secret")
		Env(flags, "token", "TEST_TOKEN")
		if err := flags.Parse(args); err != nil {
			t.Fatal(err)
		}
		if err := applyEnv(flags); err != nil || *token != want {
			t.Errorf("got %q, %v; want %q", *token, err, want)
		}
		if help := flags.FlagUsages(); strings.Contains(help, "from-") || !strings.Contains(help, "$TEST_TOKEN") {
			t.Errorf("the help is %q", help)
		}
	}
}

func TestTextCannotBreakATable(t *testing.T) {
	table := NewTable("NAME", "N")
	table.Row("a\tb\n\x1b[2J", 1)
	var out strings.Builder
	if err := table.Print(&out); err != nil || out.String() != "NAME      N\na b  [2J  1\n" {
		t.Errorf("got %q, %v", out.String(), err)
	}
}
