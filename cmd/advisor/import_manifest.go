package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"

	"github.com/spf13/cobra"

	"cacheadvisor/db"
	"cacheadvisor/internal/ingest/manifest"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/cli"
	"cacheadvisor/internal/shared/units"
)

// manifestImport holds the flags of 'advisor import manifest'.
type manifestImport struct {
	manifest.Options
	dryRun, parseOnly, move bool
	database                *database
	asJSON                  *bool
}

// importedManifest is the command's result.
type importedManifest struct {
	*manifest.Result
	DryRun  bool  `json:"dry_run"`
	Changed int64 `json:"changed"`
	Removed int64 `json:"removed"`
}

func newImportManifestCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "manifest --title T SOURCE",
		Short: "List an episode's renditions and files from its HLS or DASH manifests",
		Long: "SOURCE is a manifest's URL or path, a folder, or s3://bucket/prefix.\n" +
			"What it names replaces all that the catalogue lists for the episode or film.",
		Example: "  advisor import manifest --title t1 https://origin.example.com/t1/master.m3u8\n" +
			"  advisor import manifest --title show --episode e2 --root /srv/origin /srv/origin/show/e2",
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 {
				return errors.New("name one source: a manifest's URL or path, a folder of them, or s3://bucket/prefix")
			}
			return nil
		},
	}
	m, flags := &manifestImport{database: databaseFlag(cmd), asJSON: cli.JSONFlag(cmd)}, cmd.Flags()
	flags.StringVar(&m.TitleID, "title", "", "`id` of the title, which is added if it is new")
	flags.StringVar(&m.EpisodeID, "episode", "", "`id` of the episode; none for a film")
	flags.StringVar(&m.Root, "root", "", "`URL` or folder that fillers have as their origin (default: the top of the server or bucket; "+
		"on disk, the folder above the one named as the title, or else the source's own)")
	flags.StringArrayVar(&m.BaseURLs, "base-url", nil, "`URL` by which manifests refer to the root, such as the CDN's; never fetched; may be repeated")
	flags.BoolVar(&m.Checksums, "checksums", false, "read every file and record its SHA-256")
	flags.BoolVar(&m.SkipMissing, "skip-missing", false, "leave out segments that the origin lacks")
	flags.BoolVar(&m.move, "move", false, "take over files that another title or episode has")
	flags.BoolVar(&m.dryRun, "dry-run", false, "print what would be imported; needs no database")
	flags.BoolVar(&m.parseOnly, "parse-only", false, "print what one manifest names, and look for none of it; needs no database")
	m.Origin.AddFlags(flags)
	cmd.RunE = m.run
	return cmd
}

func (m *manifestImport) run(cmd *cobra.Command, args []string) error {
	ctx := cmd.Context()
	if m.parseOnly {
		outline, err := manifest.Parse(ctx, args[0], m.Options)
		if err != nil {
			return err
		}
		logWarnings(outline.Warnings)
		return printResult(cmd, *m.asJSON, outline, func(w io.Writer) error { return printOutline(w, outline) })
	}
	if err := m.cleanIDs(); err != nil {
		return err
	}
	var store *db.DB
	var err error
	if !m.dryRun { // Before the reading, which may take long.
		if store, err = m.database.open(ctx); err != nil {
			return err
		}
		defer store.Close()
	}
	imported := importedManifest{DryRun: m.dryRun}
	if imported.Result, err = manifest.Read(ctx, args[0], m.Options); err != nil {
		return err
	}
	if !m.dryRun {
		if err := m.save(ctx, store, &imported); err != nil {
			return err
		}
	}
	logWarnings(imported.Warnings)
	return printResult(cmd, *m.asJSON, imported, imported.print)
}

func (m *manifestImport) cleanIDs() (err error) {
	if m.TitleID == "" {
		return errors.New("--title is required: the id of the title that the manifest belongs to")
	}
	if m.TitleID, err = catalog.CleanID(m.TitleID); err != nil {
		return fmt.Errorf("--title: %w", err)
	}
	if m.EpisodeID == "" {
		return nil
	}
	if m.EpisodeID, err = catalog.CleanID(m.EpisodeID); err != nil {
		return fmt.Errorf("--episode: %w", err)
	}
	return nil
}

func (m *manifestImport) save(ctx context.Context, store *db.DB, imported *importedManifest) error {
	if !m.move {
		owners, err := store.OtherOwners(ctx, m.TitleID, m.EpisodeID, imported.Paths())
		if err != nil {
			return err
		}
		if err := imported.Cede(owners); err != nil {
			return err
		}
	}
	done, err := store.ImportSegments(ctx, db.Values(imported.Segments()), db.ReplaceEpisodes)
	imported.Changed, imported.Removed = done.Changed, done.Removed
	return err
}

func logWarnings(warnings []string) {
	for _, warning := range warnings {
		slog.Warn(warning)
	}
}

func (m importedManifest) print(w io.Writer) error {
	table := cli.NewTable("RENDITION", "FILES", "SIZE", "FIRST FILE")
	var files int
	var size int64
	for _, r := range m.Renditions {
		table.Row(r.RenditionKey, r.FileCount, units.FormatBytes(r.SizeBytes), r.Files[0].Path)
		files, size = files+r.FileCount, size+r.SizeBytes
	}
	if err := table.Print(w); err != nil {
		return err
	}
	outcome := fmt.Sprintf("%d new or changed, %d removed", m.Changed, m.Removed)
	if m.DryRun {
		outcome = "nothing was imported"
	}
	_, err := fmt.Fprintf(w, "%d files, %s, with paths relative to %s: %s.\n", files, units.FormatBytes(size), cli.Printable(m.Root), outcome)
	return err
}

func printOutline(w io.Writer, outline *manifest.Outline) error {
	table := cli.NewTable("KIND", "TRACK", "KBPS", "FILES", "FIRST FILE")
	for _, s := range outline.Streams {
		first := ""
		if len(s.URLs) > 0 {
			first = s.URLs[0]
		}
		table.Row(s.Kind, s.Track, s.BitrateKbps, len(s.URLs), first)
	}
	return table.Print(w)
}
