package cli

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// ExactArgs is like cobra.ExactArgs, but its error shows how the command is used.
func ExactArgs(count int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) > count {
			return fmt.Errorf("the argument %q is not expected; the usage is: %s", args[count], cmd.UseLine())
		}
		return MinimumArgs(count)(cmd, args)
	}
}

// MinimumArgs is like cobra.MinimumNArgs, but its error shows how the command is used.
func MinimumArgs(count int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) < count {
			return fmt.Errorf("an argument is missing; the usage is: %s", cmd.UseLine())
		}
		return nil
	}
}

// rejectUnknownSubcommands makes a mistyped subcommand an error. Below the root, cobra
// would print the help and succeed, so a script that ran 'advisor token revok NAME'
// would carry on as if the token were revoked.
func rejectUnknownSubcommands(root *cobra.Command) {
	forEachCommand(root, func(cmd *cobra.Command) {
		if cmd == root || cmd.Runnable() {
			return
		}
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return cmd.Help()
			}
			var names []string
			for _, child := range cmd.Commands() {
				names = append(names, child.Name())
			}
			return fmt.Errorf("'%s' has no command %q; choose from: %s", cmd.CommandPath(), args[0], strings.Join(names, ", "))
		}
	})
}

// checkRequiredFlags does cobra's check ahead of cobra, to give a plainer message.
func checkRequiredFlags(cmd *cobra.Command) error {
	var missing []string
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		isRequired := flag.Annotations[cobra.BashCompOneRequiredFlag] != nil
		if isRequired && !flag.Changed {
			missing = append(missing, "--"+flag.Name)
		}
	})
	if len(missing) == 0 {
		return nil
	}
	return pointToHelp(cmd, fmt.Errorf("this command needs %s", strings.Join(missing, " and ")))
}

func pointToHelp(cmd *cobra.Command, err error) error {
	return fmt.Errorf("%w (see '%s --help')", err, cmd.CommandPath())
}
