package cli

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"golang.org/x/text/encoding/unicode"
)

// runTool runs a small program whose default settings file holds the given text.
// Its commands print their flags.
func runTool(t *testing.T, file string, args ...string) (string, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "tool.conf")
	if file != "" {
		os.WriteFile(path, []byte(file), 0o600)
	}
	serve := &cobra.Command{Use: "serve"}
	token := serve.Flags().String("token", "", "a secret")
	policy := serve.Flags().String("policy", "", "")
	Env(serve.Flags(), "policy", "TOOL_POLICY")
	streams := serve.Flags().Int("max-streams", 1, "")
	hosts := serve.Flags().StringArray("host", nil, "")
	tls := serve.Flags().Bool("tls", false, "")
	serve.Run = func(cmd *cobra.Command, _ []string) {
		cmd.Print(fmt.Sprintf("token=%s policy=%s streams=%d hosts=%v tls=%v", *token, *policy, *streams, *hosts, *tls))
	}
	replay := &cobra.Command{Use: "replay"}
	replayPolicy := replay.Flags().String("policy", "", "")
	replay.MarkFlagRequired("policy")
	replay.Run = func(cmd *cobra.Command, _ []string) { cmd.Print("policy=" + *replayPolicy) }

	keys := &cobra.Command{Use: "keys"}
	keys.AddCommand(&cobra.Command{Use: "revoke NAME", Args: ExactArgs(1), Run: func(cmd *cobra.Command, _ []string) { cmd.Print("revoked") }})

	root := &cobra.Command{Use: "tool"}
	root.AddCommand(serve, replay, keys)
	GroupFlags(root, "Limits", "max-*")
	var out strings.Builder
	root.SetOut(&out)
	root.SetArgs(args)
	err := execute(t.Context(), root, path)
	return out.String(), err
}

func TestAFlagBeatsItsVariableWhichBeatsTheFile(t *testing.T) {
	t.Setenv("TOOL_TOKEN", "variable")
	t.Setenv("TOOL_MAX_STREAMS", "2")
	got, err := runTool(t, "token = file\nmax-streams = 3\npolicy = file", "serve", "--token", "flag")
	if want := "token=flag policy=file streams=2 hosts=[] tls=false"; got != want || err != nil {
		t.Errorf("got %q, %v; want %q", got, err, want)
	}
}

func TestADeclaredVariableKeepsItsMeaning(t *testing.T) {
	t.Setenv("TOOL_POLICY", "classic")
	t.Setenv("TOOL_REPLAY_POLICY", "lru")
	if got, err := runTool(t, "", "replay"); got != "policy=lru" || err != nil {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestSettingsAsPeopleSaveThem(t *testing.T) {
	const clean = "# Café\nhost = top\ntoken = a#b\n[replay]\npolicy = lru\n[serve]\nhost = x\nhost = y\ntls = true\nmax-streams = 4\n"
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(clean)
	for name, file := range map[string]string{
		"clean":   clean,
		"Windows": "\uFEFF" + strings.ReplaceAll(clean, "\n", "\r\n"),
		"UTF-16":  utf16,
		"Latin-1": strings.Replace(clean, "é", "\xe9", 1),
		"by hand": "token='a#b' # why\npolicy =\n [ tool serve ] # this one\n--host=x\nHOST = \"y\"\ntls = yes\n\tmax_streams\t= 4 # four",
	} {
		got, err := runTool(t, file, "serve")
		if want := "token=a#b policy= streams=4 hosts=[x y] tls=true"; got != want || err != nil {
			t.Errorf("%s: got %q, %v; want %q", name, got, err, want)
		}
	}
}

func TestBadSettingsAreNamedAndNothingRuns(t *testing.T) {
	for file, want := range map[string]string{
		"\ntokn = secret":            `line 2: unknown key "tokn"`,
		"[replay]\ntoken = secret":   `line 2: unknown key "token"`,
		"[server]":                   "line 1: [server] is not a command of tool",
		"token secret":               "line 1: write 'flag-name = value'",
		"token = \"secret":           "line 1: the value starts with a quote",
		"token = secr\xe9t":          "line 1: the text is not UTF-8",
		"max-streams = many":         "line 1: max-streams: ",
		"tls = maybe":                `line 1: tls: "maybe" is neither true nor false`,
		"config = other.conf":        "cannot be set in a settings file",
		strings.Repeat("#\n", 1<<20): "too long",
	} {
		got, err := runTool(t, file, "serve")
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") || got != "" {
			t.Errorf("%.30q gave %q, %v; want %q", file, got, err, want)
		}
	}
	if _, err := runTool(t, "", "serve", "--config", "missing.conf"); err == nil || !strings.Contains(err.Error(), "missing.conf") {
		t.Errorf("a named file that is missing gave %v", err)
	}
}

func TestAMistypedCommandLineFailsAndSaysWhy(t *testing.T) {
	for commandLine, want := range map[string]string{
		"keys revok a":    `'tool keys' has no command "revok"; choose from: revoke`,
		"keys revoke":     "an argument is missing; the usage is: tool keys revoke NAME",
		"keys revoke a b": `the argument "b" is not expected`,
		"replay":          "this command needs --policy (see 'tool replay --help')",
	} {
		got, err := runTool(t, "", strings.Fields(commandLine)...)
		if err == nil || !strings.Contains(err.Error(), want) || got != "" {
			t.Errorf("%s gave %q, %v; want %q", commandLine, got, err, want)
		}
	}
	if help, err := runTool(t, "", "keys"); err != nil || !strings.Contains(help, "revoke") {
		t.Errorf("a group of commands on its own gave %q, %v; want its help", help, err)
	}
}

func TestHelpGroupsFlagsAndShowsNoSecret(t *testing.T) {
	t.Setenv("TOOL_TOKEN", "hunter2")
	help, _ := runTool(t, "", "serve", "--help")
	general, limits, _ := strings.Cut(help, "\nLimits:\n")
	if !strings.Contains(general, "a secret [$TOOL_TOKEN]") || !strings.Contains(limits, "--max-streams") || strings.Contains(help, "hunter2") {
		t.Errorf("the help is:\n%s", help)
	}
}
