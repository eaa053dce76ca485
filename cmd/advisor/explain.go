package main

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/nightjob"
	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/shared/cli"
	"cacheadvisor/internal/shared/units"
)

func newExplainCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "explain --pop P --title T",
		Short: "Explain why a title is or is not in a PoP's plan",
		Long: `Explain why a title is or is not in a PoP's plan.

The forecast, rank and score are those that were stored with the active plan. With another
--date, --policy or price, the answer is what a run would plan.`,
		Args: cobra.NoArgs,
	}
	var q nightjob.Question
	flags := cmd.Flags()
	asJSON := cli.JSONFlag(cmd)
	flags.StringVar(&q.PoPID, "pop", "", "`id` of the PoP")
	flags.StringVar(&q.TitleID, "title", "", "`id` of the title")
	dayFlag(flags, &q.Day, "date", "explain what a run for this `day` would plan (default: the active plan)")
	forecastFlags(flags, &q.Options)
	pricesFlags(flags, &q.Prices)
	cobra.CheckErr(errors.Join(cmd.MarkFlagRequired("pop"), cmd.MarkFlagRequired("title")))
	cmd.RunE = databaseFlag(cmd).run(func(cmd *cobra.Command, store *db.DB, _ []string) error {
		e, err := nightjob.NewExplainer(store, time.Now()).Explain(cmd.Context(), q)
		if err != nil {
			return err
		}
		return printResult(cmd, *asJSON, e, func(w io.Writer) error { return printExplanation(w, e) })
	})
	return cmd
}

func printExplanation(w io.Writer, e nightjob.Explanation) error {
	fmt.Fprintf(w, "%s %s %s for %s: %s.\n\n", cli.Printable(e.TitleID), planMembership(e), cli.Printable(e.PoPID), e.Day, e.Reason)

	err := forecastTable(e).Print(w)
	fmt.Fprintln(w)
	err = errors.Join(err, verdictTable(e).Print(w))
	if e.Stale {
		fmt.Fprintln(w, "\nThe inputs have changed since this plan was made; the breakdown of the forecast uses the current ones.")
	}
	return err
}

func forecastTable(e nightjob.Explanation) *cli.Table {
	figures := cli.NewTable("Forecast", fmt.Sprintf("%.1f views (%s)", e.ExpectedViews, e.Method))
	for _, d := range e.Drivers {
		figures.Row("", fmt.Sprintf("%+.1f  %s", d.Views, d.Name))
	}
	rank := "none"
	if e.Rank > 0 {
		rank = fmt.Sprintf("%d of %d", e.Rank, e.Ranked)
	}
	cutOff := "none: there was room for everything"
	if e.CutOff > 0 {
		cutOff = fmt.Sprintf("%.2f, the score of what a fill pushes out", e.CutOff)
	}
	figures.Row("Rank", rank)
	figures.Row("Score", fmt.Sprintf("%.2f bytes served per byte stored", e.Score))
	figures.Row("Cut-off", cutOff)
	if e.Prices != (planning.Prices{}) {
		figures.Row("Prices", fmt.Sprintf("%g per GB, and %g per Mbit/s a month", e.Prices.PerGB, e.Prices.PerMbps))
	}
	return figures
}

func verdictTable(e nightjob.Explanation) *cli.Table {
	renditions := cli.NewTable("RENDITION", "SIZE", "PLANNED", "CHANCE OF USE", "SCORE", "VERDICT", "PLANNED ON", "NOW")
	for _, r := range e.Renditions {
		// A rendition of unknown size must not read as wholly planned.
		planned := formatPlanned(r.PlannedBytes, max(r.SizeBytes, 1))
		renditions.Row(r.RenditionKey, units.FormatBytes(r.SizeBytes), planned,
			units.FormatPercent(r.ChanceOfUse), fmt.Sprintf("%.2f", r.Score), r.Verdict, strings.Join(r.Appliances, " "), formatWhereabouts(r, e.Places))
	}
	return renditions
}

// planMembership returns the words that go between the title and the PoP in the first sentence.
func planMembership(e nightjob.Explanation) string {
	switch {
	case e.PlanNumber == 0 && e.Planned:
		return "would be in a plan of"
	case e.PlanNumber == 0:
		return "would not be in a plan of"
	case e.Planned:
		return fmt.Sprintf("is in plan %d of", e.PlanNumber)
	}
	return fmt.Sprintf("is not in plan %d of", e.PlanNumber)
}

// formatWhereabouts lists the appliances that hold a rendition or have it queued.
func formatWhereabouts(r planning.RenditionVerdict, places []db.Whereabouts) string {
	var found []string
	for _, p := range places {
		if p.RenditionKey != r.RenditionKey {
			continue
		}
		place := p.Status + " on " + p.ApplianceID
		if p.StartBytes > 0 {
			place = "first " + units.FormatBytes(p.StartBytes) + " " + place
		}
		found = append(found, place)
	}
	return strings.Join(found, ", ")
}
