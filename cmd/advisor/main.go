// Command advisor plans what each PoP should hold tomorrow, and runs the
// control plane that gets it there.
package main

import (
	"os"

	"github.com/spf13/cobra"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/cli"
)

func main() { os.Exit(cli.Main(newRootCommand())) }

func newRootCommand() *cobra.Command {
	cobra.EnableCommandSorting = false // Help lists them in the order of use.
	root := &cobra.Command{
		Use:   "advisor",
		Short: "Put tomorrow's video on your caches tonight",
	}
	group := func(title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title + ":"})
		for _, cmd := range commands {
			cmd.GroupID = title
			root.AddCommand(cmd)
		}
	}
	group("Try it, with no services",
		newDemoCommand(), newBacktestCommand(), newSimulateCommand(), newGenerateCommand(), newRefillCommand())
	group("Set up",
		newStackCommand(), newMigrateCommand(), newImportCommand(), newTokenCommand())
	group("Run",
		newRunCommand(), newServeCommand(), newFetchCommand(), newPruneCommand())
	group("Look",
		newStatusCommand(), newQueueCommand(), newReleasesCommand(), newExplainCommand(), newRunsCommand(), newPinsCommand())
	group("Step in",
		newPurgeCommand(), newHotFillCommand(), newRollbackCommand(),
		newPinCommand(db.Pinned, "Hold a title whatever its forecast"),
		newPinCommand(db.Excluded, "Never plan a title, whatever its forecast"),
		newUnpinCommand(), newLiveCommand(), newSignCommand())
	group("Retire",
		newRemoveCommand(), newRenameCommand())
	groupFlags(root)
	return root
}
