package main

import (
	"cmp"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/cli"
)

func pinFlags(cmd *cobra.Command, p *db.Pin) {
	cmd.Flags().StringVar(&p.TitleID, "title", "", "`id` of the title")
	cmd.Flags().StringVar(&p.PoPID, "pop", "", "`id` of the PoP (default: every PoP)")
	cobra.CheckErr(cmd.MarkFlagRequired("title"))
}

// newPinCommand returns 'advisor pin' or 'advisor exclude', which are named after their kinds.
func newPinCommand(kind db.PinKind, short string) *cobra.Command {
	cmd := &cobra.Command{Use: string(kind) + " --title T", Short: short, Args: cobra.NoArgs}
	pin := db.Pin{Kind: kind}
	asJSON := cli.JSONFlag(cmd)
	var until catalog.Day
	pinFlags(cmd, &pin)
	dayFlag(cmd.Flags(), &until, "until", "last `day` to which it applies, as YYYY-MM-DD")
	cmd.Flags().StringVar(&pin.Note, "note", "", "`text` that 'advisor pins' shows as the reason")
	cmd.RunE = databaseFlag(cmd).run(func(cmd *cobra.Command, store *db.DB, _ []string) error {
		if until != 0 {
			pin.LastDay = &until
		}
		if err := store.SetPin(cmd.Context(), pin); err != nil {
			return err
		}
		return printResult(cmd, *asJSON, pin, pinChangePrinter("Recorded"))
	})
	return cmd
}

func newUnpinCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "unpin --title T", Short: "Remove a pin or an exclusion", Args: cobra.NoArgs}
	var pin db.Pin
	pinFlags(cmd, &pin)
	asJSON := cli.JSONFlag(cmd)
	cmd.RunE = databaseFlag(cmd).run(func(cmd *cobra.Command, store *db.DB, _ []string) error {
		if err := store.RemovePin(cmd.Context(), pin.TitleID, pin.PoPID); err != nil {
			return err
		}
		removed := map[string]string{"title_id": pin.TitleID, "pop_id": pin.PoPID}
		return printResult(cmd, *asJSON, removed, pinChangePrinter("Removed"))
	})
	return cmd
}

func pinChangePrinter(done string) func(io.Writer) error {
	return func(w io.Writer) error {
		_, err := fmt.Fprintln(w, done+". It takes effect with the next plan; 'advisor run' makes one now.")
		return err
	}
}

func newPinsCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "pins", Short: "List the pins and exclusions", Args: cobra.NoArgs}
	asJSON := cli.JSONFlag(cmd)
	cmd.RunE = databaseFlag(cmd).run(func(cmd *cobra.Command, store *db.DB, _ []string) error {
		pins, err := store.Pins(cmd.Context())
		if err != nil {
			return err
		}
		table := cli.NewTable("TITLE", "POP", "KIND", "UNTIL", "NOTE")
		for _, p := range pins {
			until := "-"
			if p.LastDay != nil {
				until = p.LastDay.String()
			}
			table.Row(p.TitleID, cmp.Or(p.PoPID, "(all)"), p.Kind, until, p.Note)
		}
		return printResult(cmd, *asJSON, pins, table.Print)
	})
	return cmd
}
