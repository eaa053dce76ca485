package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"cacheadvisor/db"
	"cacheadvisor/internal/ingest/importer"
	"cacheadvisor/internal/ingest/records"
	"cacheadvisor/internal/shared/cli"
)

var kindSummaries = map[records.Kind]string{
	records.KindPoPs:       "Import the PoPs: their zones, capacities and fill windows",
	records.KindAppliances: "Import the cache servers of each PoP",
	records.KindCatalog:    "Import titles; every other column is an attribute",
	records.KindSegments:   "Import the files of each title",
	records.KindReleases:   "Import the release calendar",
	records.KindLicences:   "Import when and where titles may be shown",
	records.KindSignals:    "Import hints of coming demand, such as searches and preorders",
	records.KindViews:      "Import view events or daily totals",
}

func newImportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "import (KIND FILE... | FOLDER)",
		Short: "Load the fleet, the catalogue, views or access logs",
		Long: "Load files of one kind, or a whole folder whose files are named for their kinds, such as pops.csv.\n" +
			"Each file loads whole or not at all, and loading it again changes nothing. The file - is standard input.",
		Args: func(cmd *cobra.Command, args []string) error {
			if len(args) == 0 {
				return errors.New("name a kind and its files, or a folder (see 'advisor import --help')")
			}
			if info, err := os.Stat(args[0]); err != nil || !info.IsDir() || len(args) > 1 {
				return fmt.Errorf("%q is neither a folder nor a kind of file: name one of %s", args[0], strings.Join(kindsOf(cmd), ", "))
			}
			return nil
		},
	}
	importTables(cmd, "", func(im *importer.Importer, args []string) ([]importer.Result, error) {
		return im.Folder(cmd.Context(), args[0])
	})
	for _, kind := range records.Kinds {
		cmd.AddCommand(newImportKindCommand(kind))
	}
	cmd.AddCommand(newImportLogsCommand(), newImportManifestCommand(), newImportManifestsCommand(), newImportBacktestCommand())
	return cmd
}

func kindsOf(cmd *cobra.Command) (kinds []string) {
	for _, sub := range cmd.Commands() {
		kinds = append(kinds, sub.Name())
	}
	return kinds
}

func newImportKindCommand(kind records.Kind) *cobra.Command {
	cmd := &cobra.Command{
		Use:   string(kind) + " FILE...",
		Short: kindSummaries[kind],
		Long:  kindSummaries[kind] + ".\n\nCSV, TSV, JSON, Parquet or Excel (.xlsx), with the columns\n  " + kind.Columns(),
		Args:  needFiles,
	}
	if kind == records.KindLicences {
		cmd.Aliases = []string{"licenses"}
	}
	importTables(cmd, kind, func(im *importer.Importer, args []string) ([]importer.Result, error) {
		return im.Tables(cmd.Context(), kind, args)
	})
	return cmd
}

func needFiles(_ *cobra.Command, args []string) error {
	if len(args) == 0 {
		return errors.New("name the files to import, or - for standard input")
	}
	return nil
}

// importTables gives cmd the flags for a kind of table, or for every kind if that is empty,
// and makes it run load and print the results.
func importTables(cmd *cobra.Command, kind records.Kind, load func(*importer.Importer, []string) ([]importer.Result, error)) {
	im := importerFlags(cmd)
	asJSON := cli.JSONFlag(cmd)
	if kind == "" || kind == records.KindSegments {
		cmd.Flags().StringVar((*string)(&im.Replace), "replace", string(db.ReplaceRenditions),
			"`what` the segments are the complete list of: files, renditions, episodes or titles")
	}
	if kind == "" || kind == records.KindViews {
		countAgainFlag(cmd, im)
	}
	cmd.RunE = databaseFlag(cmd).run(func(cmd *cobra.Command, store *db.DB, args []string) error {
		im.Store = store
		im.Stdin = cmd.InOrStdin()
		results, err := load(im, args)
		if len(results) == 0 {
			return err
		}
		return errors.Join(err, printResult(cmd, *asJSON, results, func(w io.Writer) error {
			table := cli.NewTable("KIND", "FILE", "ROWS", "CHANGED")
			for _, r := range results {
				table.Row(r.Kind, r.File, r.Rows, r.Changed+r.Removed)
			}
			return table.Print(w)
		}))
	})
}

func importerFlags(cmd *cobra.Command) *importer.Importer {
	im := &importer.Importer{}
	im.Options.Reading.AddFlags(cmd.Flags())
	im.Options.Reading.Note = warnOn(cmd)
	return im
}

// warnOn returns a function that prints a warning on the command's standard error.
func warnOn(cmd *cobra.Command) func(message string) {
	return func(message string) { cmd.PrintErrln("warning:", cli.Printable(message)) }
}

func countAgainFlag(cmd *cobra.Command, im *importer.Importer) {
	cmd.Flags().BoolVar(&im.CountAgain, "count-again", false, "count every line, even of a file that was imported before")
}
