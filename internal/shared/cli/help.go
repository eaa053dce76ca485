package cli

import (
	"fmt"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
	"github.com/spf13/pflag"
	"golang.org/x/term"
)

const (
	// groupAnnotation holds the heading under which the help lists a flag.
	groupAnnotation = "group"
	// headingsAnnotation holds a command's headings in order, one on each line.
	headingsAnnotation = "headings"
)

// GroupFlags lists flags under a heading in the help of a command and of the commands
// under it. A pattern is a flag's name, in which * matches any text. A flag stays in
// the first group that it is put in, and flags in no group come first.
func GroupFlags(cmd *cobra.Command, heading string, patterns ...string) {
	forEachCommand(cmd, func(cmd *cobra.Command) {
		if cmd.Annotations == nil {
			cmd.Annotations = map[string]string{}
		}
		cmd.Annotations[headingsAnnotation] += "\n" + heading
		cmd.Flags().VisitAll(func(flag *pflag.Flag) {
			matches := slices.ContainsFunc(patterns, func(pattern string) bool {
				matched, _ := path.Match(pattern, flag.Name)
				return matched
			})
			if matches && flag.Annotations[groupAnnotation] == nil {
				annotate(flag, groupAnnotation, heading)
			}
		})
	})
}

func setUpHelp(root *cobra.Command) {
	cobra.AddTemplateFunc("groupedFlags", groupedFlags)
	const plainFlags = "Flags:\n{{.LocalFlags.FlagUsages | trimTrailingWhitespaces}}"
	root.SetUsageTemplate(strings.Replace(root.UsageTemplate(), plainFlags, "{{groupedFlags .}}", 1))
	root.AddCommand(newManPagesCommand())
}

// groupedFlags returns the part of a command's help that lists its flags.
func groupedFlags(cmd *cobra.Command) string {
	groups := map[string]*pflag.FlagSet{}
	cmd.LocalFlags().VisitAll(func(flag *pflag.Flag) {
		heading := strings.Join(flag.Annotations[groupAnnotation], "")
		if groups[heading] == nil {
			groups[heading] = pflag.NewFlagSet(heading, pflag.ContinueOnError)
		}
		groups[heading].AddFlag(flag)
	})
	// Outside a terminal the width is 0, which leaves each flag on one line for grep.
	width, _, _ := term.GetSize(int(os.Stdout.Fd()))
	var sections []string
	for heading := range strings.SplitSeq(cmd.Annotations[headingsAnnotation], "\n") {
		group := groups[heading]
		delete(groups, heading) // GroupFlags may have been called twice with one heading.
		if group == nil || !group.HasAvailableFlags() {
			continue
		}
		if heading == "" {
			heading = "Flags"
		}
		sections = append(sections, heading+":\n"+group.FlagUsagesWrapped(max(width, 0)))
	}
	return strings.TrimRight(strings.Join(sections, "\n"), "\n")
}

// newManPagesCommand returns a hidden command, with which deploy/package.sh writes the man pages.
func newManPagesCommand() *cobra.Command {
	return &cobra.Command{
		Use:    "write-man-pages DIR",
		Hidden: true,
		Args:   ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			root := cmd.Root()
			root.DisableAutoGenTag = true
			root.Long = fmt.Sprintf("%s.\n\nA flag overrides its environment variable, and the variable overrides %s.",
				root.Short, filepath.Join(settingsFolder, root.Name()+".conf"))
			header := &doc.GenManHeader{Source: "Cache Advisor " + version(), Manual: "Cache Advisor"}
			return doc.GenManTree(root, header, args[0])
		},
	}
}
