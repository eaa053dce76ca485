package main

import (
	"errors"
	"math"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/activation"
	"cacheadvisor/internal/shared/cli"
)

func newRollbackCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "rollback (--pop P | --all)",
		Short: "Make the previous night's plan active again",
		Args:  cobra.NoArgs,
	}
	var undo activation.Undo
	flags := cmd.Flags()
	asJSON := cli.JSONFlag(cmd)
	kafka := publisherFlags(cmd)
	flags.StringArrayVar(&undo.PoPIDs, "pop", nil, "roll back the PoP with this `id`; may be repeated")
	all := flags.Bool("all", false, "roll back every PoP that has an earlier plan")
	flags.Var(parsedFlag(&undo.To, within(strconv.Atoi, 1, math.MaxInt32)), "to", "go back to the plan with this `number`")
	flags.StringVar(&undo.Reason, "reason", "by hand", "`text` that 'advisor runs' shows as the reason")
	cmd.MarkFlagsMutuallyExclusive("all", "pop")
	cmd.MarkFlagsMutuallyExclusive("all", "to")
	cmd.RunE = databaseFlag(cmd).run(func(cmd *cobra.Command, store *db.DB, _ []string) error {
		if !*all && len(undo.PoPIDs) == 0 {
			return errors.New("name a PoP with --pop, or give --all")
		}
		changes, err := activation.Rollback(cmd.Context(), store, undo, time.Now())
		if len(changes) == 0 {
			return err
		}
		table := cli.NewTable("POP", "BACK TO PLAN", "DAY", "")
		for _, c := range changes {
			table.Row(c.PoPID, c.PlanNumber, c.Day, c.Detail)
		}
		// A failure in one PoP must not keep the others' rollbacks from being shown and published.
		err = errors.Join(err, printResult(cmd, *asJSON, changes, table.Print))
		return errors.Join(err, kafka.publishPlans(cmd.Context(), store))
	})
	return cmd
}
