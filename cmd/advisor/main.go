// Command advisor plans what each PoP should hold tomorrow, runs the control plane, and
// gives operators their tools. This package holds only flags, wiring and output, with a
// file for each command. newRootCommand lists them all.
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
		Short: "Forecast demand for video, and plan what your caches fill overnight",
	}
	group := func(title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title + ":"})
		for _, cmd := range commands {
			cmd.GroupID = title
			root.AddCommand(cmd)
		}
	}
	group("Try it without Postgres or Kafka",
		newDemoCommand(), newBacktestCommand(), newSimulateCommand(), newGenerateCommand(), newRefillCommand())
	group("Set up",
		newStackCommand(), newMigrateCommand(), newImportCommand(), newTokenCommand())
	group("Run",
		newRunCommand(), newServeCommand(), newFetchCommand(), newPruneCommand())
	group("Inspect",
		newStatusCommand(), newQueueCommand(), newReleasesCommand(), newExplainCommand(), newRunsCommand(), newPinsCommand())
	group("Intervene",
		newPurgeCommand(), newHotFillCommand(), newRollbackCommand(),
		newPinCommand(db.Pinned, "Always plan a title, whatever its forecast"),
		newPinCommand(db.Excluded, "Never plan a title, whatever its forecast"),
		newUnpinCommand(), newLiveCommand(), newSignCommand())
	group("Change the fleet",
		newRemoveCommand(), newRenameCommand())
	groupFlags(root)
	return root
}
