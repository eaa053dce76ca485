// Command advisor plans what each PoP should hold tomorrow, and runs the
// control plane that gets it there.
package main

import (
	"os"

	"github.com/spf13/cobra"

	"cacheadvisor/internal/shared/cli"
)

func main() { os.Exit(cli.Main(newRootCommand())) }

// subcommands is filled by the init function of each subcommand's file.
var subcommands []func() *cobra.Command

func newRootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "advisor",
		Short: "Put tomorrow's video on your caches tonight",
	}
	for _, newCommand := range subcommands {
		root.AddCommand(newCommand())
	}
	return root
}
