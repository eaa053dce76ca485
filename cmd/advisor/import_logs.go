package main

import (
	"errors"
	"io"
	"runtime/debug"

	"github.com/spf13/cobra"

	"cacheadvisor/db"
	"cacheadvisor/internal/shared/cli"
	"cacheadvisor/internal/shared/units"
)

func newImportLogsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "logs [POP=]LOGS...",
		Short: "Import access logs as demand",
		Long: `Import access logs as demand. LOGS is a file, a folder, an s3://bucket/prefix, or - for standard input.
The format is recognised by the lines, and files may be packed with gzip or zstd.

Each request counts once, even if its file grows, is rotated or is imported again, so it is safe to
import a whole folder from cron. With no catalogue, titles are inferred from the paths.`,
		Example: `  advisor import logs --pop ams /var/log/nginx
  advisor import logs ams=logs/ams fra=logs/fra
  advisor import logs s3://cdn-logs/cloudfront/`,
		Args: needFiles,
	}
	im := importerFlags(cmd)
	asJSON := cli.JSONFlag(cmd)
	im.Options.AddFlags(cmd.Flags())
	countAgainFlag(cmd, im)
	cmd.RunE = databaseFlag(cmd).run(func(cmd *cobra.Command, store *db.DB, args []string) error {
		// Lines become garbage quickly, and each collection scans the whole catalogue, so collect less often.
		debug.SetGCPercent(200)
		im.Store = store
		im.Stdin = cmd.InOrStdin()
		results, err := im.Logs(cmd.Context(), args)
		if len(results) == 0 && err != nil {
			return err
		}
		return errors.Join(err, printResult(cmd, *asJSON, results, func(w io.Writer) error {
			table := cli.NewTable("FILE", "LINES", "COUNTED", "BYTES", "PLAYS", "COUNTED BEFORE", "ERRORS", "NO CONTENT", "OWN", "UNRELATED", "UNREADABLE", "UNMAPPED")
			for _, r := range results {
				table.Row(r.File, r.Lines, r.Requests, units.FormatBytes(r.Bytes), r.Plays, r.CountedBefore,
					r.Errors, r.NoContent, r.Own, r.Unrelated, r.Unreadable.Count, r.Unmapped.Count)
			}
			return table.Print(w)
		}))
	})
	return cmd
}
