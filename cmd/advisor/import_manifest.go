package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"

	"github.com/spf13/cobra"

	"cacheadvisor/internal/ingest/importer"
	"cacheadvisor/internal/ingest/manifest"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/cli"
	"cacheadvisor/internal/shared/units"
)

// manifestImport holds the flags of 'advisor import manifest' and 'advisor import manifests'.
type manifestImport struct {
	importer.Manifests
	dryRun, parseOnly bool
	database          *database
	asJSON            *bool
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
	m := manifestFlags(cmd)
	flags := cmd.Flags()
	flags.StringVar(&m.Options.TitleID, "title", "", "`id` of the title, which is added if it is new")
	flags.StringVar(&m.Options.EpisodeID, "episode", "", "`id` of the episode; none for a film")
	flags.BoolVar(&m.parseOnly, "parse-only", false, "print what one manifest names, and look for none of it; needs no database")
	cmd.RunE = m.run
	return cmd
}

// manifestFlags adds the flags that both commands have.
func manifestFlags(cmd *cobra.Command) *manifestImport {
	m := &manifestImport{database: databaseFlag(cmd), asJSON: cli.JSONFlag(cmd)}
	flags := cmd.Flags()
	flags.StringVar(&m.Options.Root, "root", "", "`URL` or folder that fillers have as their origin (default: the top of the server or bucket; "+
		"on disk, the folder above the one named as the title, or else the source's own)")
	flags.StringArrayVar(&m.Options.BaseURLs, "base-url", nil, "`URL` by which manifests refer to the root, such as the CDN's; never fetched; may be repeated")
	flags.BoolVar(&m.Options.Checksums, "checksums", false, "read every file and record its SHA-256")
	flags.BoolVar(&m.Options.SkipMissing, "skip-missing", false, "leave out segments that the origin lacks")
	flags.BoolVar(&m.Move, "move", false, "take over files that another title or episode has")
	flags.BoolVar(&m.dryRun, "dry-run", false, "print what would be imported; needs no database")
	m.Options.Origin.AddFlags(flags)
	return m
}

// openStore opens the database, unless this is a dry run. Call it before reading any
// manifest, so that a wrong URL does not show only after a long wait.
func (m *manifestImport) openStore(ctx context.Context) (closeStore func(), err error) {
	if m.dryRun {
		return func() {}, nil
	}
	m.Store, err = m.database.open(ctx)
	if err != nil {
		return nil, err
	}
	return m.Store.Close, nil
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
	episode, err := m.episode(args[0])
	if err != nil {
		return err
	}
	closeStore, err := m.openStore(ctx)
	if err != nil {
		return err
	}
	defer closeStore()
	result, done, err := m.One(ctx, episode)
	if err != nil {
		return err
	}
	logWarnings(result.Warnings)
	imported := importedManifest{Result: result, DryRun: m.dryRun, Changed: done.Changed, Removed: done.Removed}
	return printResult(cmd, *m.asJSON, imported, imported.print)
}

func (m *manifestImport) episode(source string) (e manifest.Episode, err error) {
	e.Sources = []string{source}
	if m.Options.TitleID == "" {
		return e, errors.New("--title is required: the id of the title that the manifest belongs to; for many titles, use 'advisor import manifests'")
	}
	e.TitleID, err = catalog.CleanID(m.Options.TitleID)
	if err != nil {
		return e, fmt.Errorf("--title: %w", err)
	}
	if m.Options.EpisodeID == "" {
		return e, nil
	}
	e.EpisodeID, err = catalog.CleanID(m.Options.EpisodeID)
	if err != nil {
		return e, fmt.Errorf("--episode: %w", err)
	}
	return e, nil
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
		files += r.FileCount
		size += r.SizeBytes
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
