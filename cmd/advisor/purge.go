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

// waitGrace is how long the command may run past --wait, to report which appliances lag.
const waitGrace = 3 * time.Second

func newPurgeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "purge (--title T | --prefix PATH | --path PATH) --reason R",
		Short: "Remove content from every appliance, and block it",
		Long: `Remove content from every appliance, and block it, so that requests for it get 410.

With --wait, the command succeeds only once every appliance has acknowledged. If it times
out, the command fails but the purge remains active.`,
		Example: "  advisor purge --title t1 --reason takedown --wait 60s",
		Args:    cobra.NoArgs,
	}
	c := &purgeCommand{asJSON: cli.JSONFlag(cmd), kafka: publisherFlags(cmd)}
	database := databaseFlag(cmd)
	flags := cmd.Flags()
	flags.StringVar(&c.directive.TitleID, "title", "", "purge every file of the title with this `id`")
	flags.StringVar(&c.directive.Prefix, "prefix", "", "purge every file under this `folder`")
	flags.StringVar(&c.directive.Path, "path", "", "purge this one `file`")
	flags.StringVar((*string)(&c.directive.Reason), "reason", "", "`reason` for the purge: takedown, abuse, or reencode, which blocks only the old version")
	flags.StringVar(&c.at, "at", "", "`time` at which the purge starts, in RFC 3339 or as a duration from now (default: at once)")
	flags.DurationVar(&c.expires, "expires", 0, "lift the purge this long after its start (default: never)")
	flags.DurationVar(&c.wait, "wait", 0, "fail unless every appliance has acknowledged within this time")
	flags.BoolVar(&c.dryRun, "dry-run", false, "show what would be purged, and change nothing")
	cmd.RunE = c.withWaitLimit(database.run(c.run))
	cmd.AddCommand(newPurgeListCommand(), newPurgeRevokeCommand())
	return cmd
}

// withWaitLimit makes the command return soon after --wait, even if run hangs. A deadline
// on the context is not enough, because closing a connection to a frozen server also blocks.
func (c *purgeCommand) withWaitLimit(run func(*cobra.Command, []string) error) func(*cobra.Command, []string) error {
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
		return printResult(cmd, *c.asJSON, covers, func(w io.Writer) error { return printPreview(w, covers) })
	}
	directive, err = store.AcceptPurge(ctx, directive, now)
	if err != nil {
		return err
	}
	c.recordedID.Store(&directive.ID)
	return c.publishAndAwait(cmd, store, directive, covers)
}

// publishAndAwait publishes a committed purge, waits for its acknowledgements until --wait
// ends, and prints its progress.
func (c *purgeCommand) publishAndAwait(cmd *cobra.Command, store *db.DB, directive purge.Directive, covers db.PurgePreview) error {
	ctx := cmd.Context()
	if c.wait > 0 {
		// The acknowledgements show whether the purge arrived, so a slow Kafka need not delay them.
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
	}{PurgeProgress: progress, Covers: covers}
	err = printResult(cmd, *c.asJSON, result, func(w io.Writer) error {
		return errors.Join(printPreview(w, covers), printPurges(w, []db.PurgeProgress{progress}))
	})
	if err == nil && c.wait > 0 && len(progress.Lagging) > 0 {
		return fmt.Errorf("purge %s %s, but these appliances have not acknowledged it: %s",
			directive.ID, describeState(progress), cli.Printable(strings.Join(progress.Lagging, ", ")))
	}
	return err
}

// setTimes sets the purge's start and expiry from --at and --expires. If --at has passed,
// the purge starts at once, because a late takedown must not be refused.
func (c *purgeCommand) setTimes(now time.Time) error {
	start := now
	if c.at != "" {
		at, err := parseTime("at", c.at, now)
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

func describeState(p db.PurgeProgress) string {
	if p.InForce(time.Now()) {
		return "stays in force"
	}
	return "is " + p.State
}

// operator returns the name under which a change from the command line is recorded.
func operator() string {
	if u, err := user.Current(); err == nil {
		return u.Username
	}
	return "command line"
}

func printPreview(w io.Writer, p db.PurgePreview) error {
	_, err := fmt.Fprintf(w, "Covers %d current and %d replaced files (%s), held by %d of %d appliances.\n",
		p.CurrentFiles, p.ReplacedFiles, units.FormatBytes(p.Bytes), p.Holders, p.Appliances)
	return err
}
