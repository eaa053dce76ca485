package main

import (
	"errors"
	"io"

	"github.com/spf13/cobra"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/cli"
	"cacheadvisor/internal/shared/units"
)

func newImportLogsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "logs FILE...",
		Short: "Import access logs as demand",
		Long: "Import the access logs of nginx, Apache, Varnish, CloudFront, Fastly or Cloudflare: files, folders, or - for\n" +
			"standard input; plain, gzip or zstd. Each request counts once, though its file grows or is rotated.",
		Args: needFiles,
	}
	im, asJSON := importerFlags(cmd), cli.JSONFlag(cmd)
	im.Options.AddFlags(cmd.Flags())
	cmd.Flags().StringVar(&im.Options.PoP, "pop", "", "`id` of the PoP that served the requests (default: as the log says, or the only PoP)")
	countAgainFlag(cmd, im)
	cmd.RunE = databaseFlag(cmd).run(func(cmd *cobra.Command, store *db.DB, args []string) error {
		im.Store, im.Stdin = store, cmd.InOrStdin()
		results, err := im.Logs(cmd.Context(), args)
		if len(results) == 0 {
			return err
		}
		return errors.Join(err, printResult(cmd, *asJSON, results, func(w io.Writer) error {
			table := cli.NewTable("FILE", "LINES", "COUNTED", "BYTES", "COUNTED BEFORE", "ERRORS", "NO CONTENT", "OWN", "UNREADABLE", "UNMAPPED")
			for _, r := range results {
				table.Row(r.File, r.Lines, r.Requests, units.FormatBytes(r.Bytes), r.CountedBefore,
					r.Errors, r.NoContent, r.Own, r.Unreadable.Count, r.Unmapped.Count)
			}
			return table.Print(w)
		}))
	})
	return cmd
}
