package main

import (
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"cacheadvisor/internal/ingest/importer"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/cli"
	"cacheadvisor/internal/shared/units"
)

func newImportManifestsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "manifests (LIST | FOLDER | s3://BUCKET/PREFIX)",
		Short: "List a whole catalogue's files from its HLS or DASH manifests",
		Long: `Import many films and episodes at once. LIST is a table with the columns title_id and manifest, and
optionally episode_id, or a file with one manifest's URL on each line. Where no title is given, it is
inferred from the paths; --dry-run shows the result, and --path-pattern overrides it.

An episode that fails is reported and does not stop the rest. Episodes whose files are already listed
are skipped, so running the command again goes on where it left off.`,
		Example: `  advisor import manifests manifests.csv
  advisor import manifests s3://media/vod/ --path-pattern '/vod/{title}/**'`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 {
				return errors.New("name one list of manifests, folder or S3 prefix")
			}
			return nil
		},
	}
	m := manifestFlags(cmd)
	flags := cmd.Flags()
	flags.StringVar(&m.Pattern, "path-pattern", "", "`pattern` that finds the title in a manifest's path, such as /vod/{title}/{episode}/**")
	flags.IntVar(&m.Parallel, "parallel", 4, "`number` of episodes to read at a time")
	flags.BoolVar(&m.Again, "again", false, "also read the episodes whose files are already listed, and replace those")
	m.Reading.Options.AddFlags(flags)
	cmd.RunE = m.runAll
	return cmd
}

func (m *manifestImport) runAll(cmd *cobra.Command, args []string) error {
	closeStore, err := m.openStore(cmd.Context())
	if err != nil {
		return err
	}
	defer closeStore()
	m.Stdin = cmd.InOrStdin()
	m.Reading.Note = warnOn(cmd)
	m.Progress = func(r importer.EpisodeResult, done, total int) {
		if r.Outcome == importer.Skipped {
			return
		}
		name := catalog.RenditionKey{TitleID: r.TitleID, EpisodeID: r.EpisodeID, Kind: catalog.Video}
		detail := r.Error
		if r.Outcome != importer.Failed {
			detail = fmt.Sprintf("%d files, %s", r.Files, units.FormatBytes(r.SizeBytes))
		}
		cmd.PrintErrln(cli.Printable(fmt.Sprintf("[%d/%d] %s %s: %s", done, total, r.Outcome, name, detail)))
		for _, warning := range r.Warnings {
			m.Reading.Note(fmt.Sprintf("%s: %s", name, warning))
		}
	}
	results, err := m.All(cmd.Context(), args[0])
	if err != nil {
		return err
	}

	counts := map[importer.Outcome]int{}
	for _, r := range results {
		counts[r.Outcome]++
	}
	verb := "imported"
	if m.dryRun {
		verb = "read"
	}
	err = printResult(cmd, *m.asJSON, results, func(w io.Writer) error {
		_, err := fmt.Fprintf(w, "Of %d films and episodes, %d were %s, %d were skipped because their files are listed, and %d failed.\n",
			len(results), counts[importer.Imported]+counts[importer.OnlyRead], verb,
			counts[importer.Skipped], counts[importer.Failed])
		return err
	})
	if err == nil && counts[importer.Failed] > 0 {
		return fmt.Errorf("%d of %d failed, for the reasons above: run the command again to retry only those", counts[importer.Failed], len(results))
	}
	return err
}
