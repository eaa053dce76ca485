// Command filler runs on a cache server. It fills what the advisor has planned,
// enforces purges, and serves.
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
