package main

import (
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/hotfill"
	"cacheadvisor/internal/shared/cli"
	"cacheadvisor/internal/shared/units"
)

func newHotFillCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "hotfill --title T",
		Aliases: []string{"hot-fill"},
		Short:   "Fill a title at once, ahead of the queue and even outside the fill window",
		Args:    cobra.NoArgs,
	}
	var order hotfill.Order
	settings := hotfill.Defaults()
	flags := cmd.Flags()
	asJSON := cli.JSONFlag(cmd)
	kafka := publisherFlags(cmd)
	flags.StringVar(&order.TitleID, "title", "", "`id` of the title")
	flags.StringVar(&order.EpisodeID, "episode", "", "fill only the episode with this `id`")
	flags.StringVar(&order.Reason, "reason", "by hand", "`text` that 'advisor runs' shows as the reason")
	pops := flags.StringArray("pop", nil, "fill only the PoP with this `id`; may be repeated")
	hotFillBudgetFlag(flags, &settings)
	cobra.CheckErr(cmd.MarkFlagRequired("title"))
	cmd.RunE = databaseFlag(cmd).run(func(cmd *cobra.Command, store *db.DB, _ []string) error {
		sites, err := store.Sites(cmd.Context(), *pops...)
		if err != nil {
			return err
		}
		orders := make([]hotfill.Order, len(sites))
		for i, site := range sites {
			orders[i] = order
			orders[i].PoPID = site.ID
		}
		results, err := settings.Fill(cmd.Context(), store, orders, time.Now())
		table := cli.NewTable("POP", "PLAN", "RENDITIONS", "TO FILL", "")
		var refused []hotfill.Result
		for _, r := range results {
			table.Row(r.PoPID, r.PlanNumber, r.Renditions, units.FormatBytes(r.Bytes), r.Detail)
			if r.Refused {
				refused = append(refused, r)
			}
		}
		// A failure in one PoP must not keep the others' fills from being shown and published.
		err = errors.Join(err, printResult(cmd, *asJSON, results, table.Print))
		if len(refused) < len(results) {
			err = errors.Join(err, kafka.publishPlans(cmd.Context(), store))
		}
		if len(refused) > 0 {
			err = errors.Join(err, fmt.Errorf("cannot hot-fill %q in %d of %d PoPs (%s: %s)",
				order.TitleID, len(refused), len(orders), refused[0].PoPID, refused[0].Detail))
		}
		return err
	})
	return cmd
}
