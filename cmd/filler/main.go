// Command filler runs on each cache server, where it fills what the advisor has planned
// and enforces purges. 'filler run' is a cache itself, and 'filler warm' works on an
// existing one. This package holds only their flags; internal/appliance does the work.
package main

import (
	"os"

	"github.com/spf13/cobra"

	"cacheadvisor/internal/shared/cli"
)

func main() {
	root := &cobra.Command{
		Use:   "filler",
		Short: "Fill a cache server with what the advisor has planned",
	}
	root.AddCommand(newRunCommand(), newWarmCommand())
	groupFlags(root)
	os.Exit(cli.Main(root))
}
