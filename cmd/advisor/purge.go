package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os/user"
	"strings"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/fleet"
	"cacheadvisor/internal/shared/cli"
	"cacheadvisor/internal/shared/purge"
	"cacheadvisor/internal/shared/units"
)

type purgeCommand struct {
	directive     purge.Directive
	at            string
	expires, wait time.Duration
	dryRun        bool
	asJSON        *bool
	kafka         *publisher

	waitEnds time.Time
	// recordedID is set once the purge has been committed.
	recordedID atomic.Pointer[string]
}

// waitGrace is how long after --wait the command may take to say who is missing.
const waitGrace = 3 * time.Second

func newPurgeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "purge (--title T | --prefix PATH | --path PATH) --reason R",
		Short: "Remove content from every appliance, and keep it away",
		Args:  cobra.NoArgs,
	}
	c := &purgeCommand{asJSON: cli.JSONFlag(cmd), kafka: publisherFlags(cmd)}
	database := databaseFlag(cmd)
	flags := cmd.Flags()
	flags.StringVar(&c.directive.TitleID, "title", "", "purge every file of the title with this `id`")
	flags.StringVar(&c.directive.Prefix, "prefix", "", "purge every file under this `folder`")
	flags.StringVar(&c.directive.Path, "path", "", "purge this one `file`")
	flags.StringVar((*string)(&c.directive.Reason), "reason", "", "the `reason`: takedown, abuse, or reencode, which lets a new version fill")
	flags.StringVar(&c.at, "at", "", "`when` the purge starts: an RFC 3339 time, or a duration from now (default: at once)")
	flags.DurationVar(&c.expires, "expires", 0, "lift the purge this long after its start (default: never)")
	flags.DurationVar(&c.wait, "wait", 0, "fail unless every appliance has acknowledged within this time, which bounds the whole command")
	flags.BoolVar(&c.dryRun, "dry-run", false, "show what would be purged, and change nothing")
	cmd.RunE = c.bounded(database.run(c.run))
	cmd.AddCommand(newPurgeListCommand(), newPurgeRevokeCommand())
	return cmd
}

// bounded makes --wait hold whatever hangs. A deadline on the context would not
// do, because closing a connection to a frozen server waits too.
func (c *purgeCommand) bounded(run func(*cobra.Command, []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		c.waitEnds = time.Now().Add(c.wait)
		if c.wait <= 0 {
			return run(cmd, args)
		}
		done := make(chan error, 1)
		go func() { done <- run(cmd, args) }()
		select {
		case err := <-done:
			return err
		case <-time.After(time.Until(c.waitEnds.Add(waitGrace))):
		}
		if id := c.recordedID.Load(); id != nil {
			return fmt.Errorf("purge %s is recorded, but its acknowledgements could not be read within %s", *id, c.wait)
		}
		return fmt.Errorf("the database did not answer within %s, so the purge may not be recorded: "+
			"check 'advisor purge list', or publish the purge to Kafka, which appliances obey without the database", c.wait)
	}
}

func (c *purgeCommand) run(cmd *cobra.Command, store *db.DB, _ []string) error {
	ctx := cmd.Context()
	now := time.Now()
	if c.expires < 0 || c.wait < 0 {
		return errors.New("--expires and --wait cannot be negative")
	}
	if err := c.setTimes(now); err != nil {
		return err
	}
	c.directive.IssuedBy = operator()
	directive, err := c.directive.Normalize()
	if err != nil {
		return err
	}
	covers, err := store.PreviewPurge(ctx, directive, now)
	if err != nil {
		return err
	}
	if covers.Titles == 0 {
		slog.Warn("nothing in the catalogue matches; check the spelling", "target", directive.Target)
	}
	if c.dryRun {
		return printResult(cmd, *c.asJSON, covers, func(w io.Writer) error { return printCover(w, covers) })
	}
	directive, err = store.AcceptPurge(ctx, directive, now)
	if err != nil {
		return err
	}
	c.recordedID.Store(&directive.ID)
	if c.wait > 0 {
		// The acknowledgements show whether it got through, so a slow Kafka is not waited for.
		publishing, stop := context.WithCancel(ctx)
		defer stop()
		go c.kafka.publishPurge(publishing, store)
	} else {
		c.kafka.publishPurge(ctx, store)
	}
	progress, err := fleet.AwaitPurge(ctx, store, directive.ID, time.Until(c.waitEnds))
	if err != nil {
		return fmt.Errorf("purge %s is recorded, but its acknowledgements cannot be read: %w", directive.ID, err)
	}
	result := struct {
		db.PurgeProgress
		Covers db.PurgePreview `json:"covers"`
	}{progress, covers}
	err = printResult(cmd, *c.asJSON, result, func(w io.Writer) error {
		return errors.Join(printCover(w, covers), printPurges(w, []db.PurgeProgress{progress}))
	})
	if err == nil && c.wait > 0 && len(progress.Lagging) > 0 {
		return fmt.Errorf("purge %s %s, but these appliances have not acknowledged it: %s",
			directive.ID, standing(progress), cli.Printable(strings.Join(progress.Lagging, ", ")))
	}
	return err
}

// setTimes takes a start that has passed to mean at once, because a late takedown must not be refused.
func (c *purgeCommand) setTimes(now time.Time) error {
	start := now
	if c.at != "" {
		at, err := parseWhen("at", c.at, now)
		if err != nil {
			return err
		}
		if at.After(now) {
			start = at
			c.directive.StartsAt = at
		} else {
			slog.Warn("--at has passed, so the purge starts at once", "at", at)
		}
	}
	if c.expires > 0 {
		c.directive.ExpiresAt = start.Add(c.expires)
	}
	return nil
}

func standing(p db.PurgeProgress) string {
	if p.InForce(time.Now()) {
		return "stays in force"
	}
	return "is " + p.State
}

// operator is the name under which a change from the command line is recorded.
func operator() string {
	if u, err := user.Current(); err == nil {
		return u.Username
	}
	return "command line"
}

func printCover(w io.Writer, p db.PurgePreview) error {
	_, err := fmt.Fprintf(w, "Covers %d current and %d replaced files (%s), held by %d of %d appliances.\n",
		p.CurrentFiles, p.ReplacedFiles, units.FormatBytes(p.Bytes), p.Holders, p.Appliances)
	return err
}

func printPurges(w io.Writer, purges []db.PurgeProgress) error {
	table := cli.NewTable("PURGE", "ISSUED", "BY", "TARGET", "REASON", "STATE", "ACKNOWLEDGED", "LAGGING")
	for _, p := range purges {
		target := p.String()
		if p.Region != "" {
			target += " in region " + p.Region
		}
		state := p.State
		if state == "scheduled" {
			state += " for " + p.StartsAt.Format(time.RFC3339)
		}
		table.Row(p.ID, p.IssuedAt.Format(time.RFC3339), p.IssuedBy, target, p.Reason, state,
			fmt.Sprintf("%d of %d", p.Acknowledged, p.Appliances), strings.Join(p.Lagging, " "))
	}
	return table.Print(w)
}

func newPurgeListCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "list", Short: "List purges, newest first", Args: cobra.NoArgs}
	asJSON := cli.JSONFlag(cmd)
	limit := cmd.Flags().Uint16("limit", 50, "list at most this `number`; 0 lists all")
	cmd.RunE = databaseFlag(cmd).run(func(cmd *cobra.Command, store *db.DB, _ []string) error {
		purges, err := store.Purges(cmd.Context(), db.PurgeFilter{Limit: int(*limit)}, time.Now())
		if err != nil {
			return err
		}
		return printResult(cmd, *asJSON, purges, func(w io.Writer) error { return printPurges(w, purges) })
	})
	return cmd
}

func newPurgeRevokeCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "revoke PURGE", Short: "Lift a purge, so that its content may fill again", Args: cobra.ExactArgs(1)}
	asJSON := cli.JSONFlag(cmd)
	kafka := publisherFlags(cmd)
	cmd.RunE = databaseFlag(cmd).run(func(cmd *cobra.Command, store *db.DB, args []string) error {
		if err := store.RevokePurge(cmd.Context(), args[0], operator(), time.Now()); err != nil {
			return err
		}
		kafka.publishPurge(cmd.Context(), store)
		p, err := store.PurgeProgress(cmd.Context(), args[0], time.Now())
		if err != nil {
			return err
		}
		return printResult(cmd, *asJSON, p, func(w io.Writer) error { return printPurges(w, []db.PurgeProgress{p}) })
	})
	return cmd
}
