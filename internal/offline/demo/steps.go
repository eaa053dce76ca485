package demo

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/http"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/fleet"
	"cacheadvisor/internal/control/nightjob"
	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/ingest/accesslog"
	"cacheadvisor/internal/ingest/importer"
	"cacheadvisor/internal/offline/backtest"
	"cacheadvisor/internal/offline/stack"
	"cacheadvisor/internal/shared/bus"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/cli"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/purge"
	"cacheadvisor/internal/shared/retry"
	"cacheadvisor/internal/shared/units"
)

// titlesShown is how many titles of each PoP's plan are printed, so that the output fits
// on one screen.
const titlesShown = 3

func (d *demo) say(format string, args ...any) { fmt.Fprintf(d.out, format+"\n", args...) }

// runSteps imports, plans, fills, purges and backtests. Unless Once is set, it then
// waits until ctx is done.
func (d *demo) runSteps(ctx context.Context, events *bus.Bus) error {
	listeners, err := d.listen(ctx)
	if err != nil {
		return err
	}
	if err := d.importInputs(ctx); err != nil {
		return fmt.Errorf("import: %w", err)
	}
	if err := d.startAdvisor(ctx, events); err != nil {
		return err
	}
	for id, listener := range listeners {
		if err := d.startFiller(ctx, id, listener); err != nil {
			return fmt.Errorf("start filler %s: %w", id, err)
		}
	}
	if err := d.plan(ctx); err != nil {
		return fmt.Errorf("plan: %w", err)
	}
	fills, err := d.fill(ctx)
	if err != nil {
		return fmt.Errorf("fill: %w", err)
	}
	if err := d.purge(ctx, fills); err != nil {
		return fmt.Errorf("purge: %w", err)
	}
	d.printNextSteps()
	if d.Once {
		return d.runBacktest(ctx)
	}
	d.services.Go(func() error {
		d.sendViewers(ctx)
		return nil
	})
	if err := d.runBacktest(ctx); err != nil && ctx.Err() == nil {
		return err
	}
	<-ctx.Done()
	return nil
}

func (d *demo) importInputs(ctx context.Context) error {
	inputs := filepath.Join(d.Dir, inputsDir)
	if err := d.world.writeOrigin(filepath.Join(d.Dir, originDir)); err != nil {
		return err
	}
	if err := d.world.writeInputs(inputs, d.applianceURL); err != nil {
		return err
	}
	if _, err := (&importer.Importer{Store: d.store}).Folder(ctx, inputs); err != nil {
		return err
	}
	d.say("1. Imported %d days of generated viewing of %d titles into PostgreSQL %s.",
		historyDays, len(d.world.titles), d.stack.PostgresVersion)
	d.say("   %s opens tomorrow, so it has no views to go by.", d.world.premiere().id)
	return nil
}

func (d *demo) plan(ctx context.Context) error {
	results, err := nightjob.Run(ctx, d.store, nightjob.Request{Day: d.world.tomorrow}, time.Now())
	if err := cmp.Or(err, results.Err()); err != nil {
		return err
	}
	table := cli.NewTable("   POP", "HITS TO EXPECT", "FIRST TO FILL", "VIEWS", "MAINLY FROM")
	explainer := nightjob.NewExplainer(d.store, time.Now())
	for _, result := range results {
		pop := result.PoPID
		hits := fmt.Sprintf("%.0f%%", 100*result.ExpectedHitRate)
		for _, title := range result.FillTitles[:min(titlesShown, len(result.FillTitles))] {
			e, err := explainer.Explain(ctx, nightjob.Question{PoPID: result.PoPID, TitleID: title})
			if err != nil {
				return err
			}
			table.Row("   "+pop, hits, title, fmt.Sprintf("%5.0f", e.ExpectedViews), mainDriver(e))
			// Only a PoP's first row names it.
			pop = ""
			hits = ""
		}
	}
	d.say("2. Planned %s. Each PoP has room for %d titles, and its own taste:", d.world.tomorrow, titlesPerPoP)
	return table.Print(d.out)
}

// mainDriver names what added the most views to a title's forecast.
func mainDriver(e nightjob.Explanation) string {
	if len(e.Drivers) == 0 {
		return e.Reason
	}
	return slices.MaxFunc(e.Drivers, func(a, b planning.Driver) int { return cmp.Compare(a.Views, b.Views) }).Name
}

// fill waits for the queue to be completed, and then fetches every file as a viewer.
func (d *demo) fill(ctx context.Context) (fills []db.Fill, err error) {
	ctx, cancel := context.WithTimeout(ctx, stepTimeout)
	defer cancel()
	for {
		fills, err = d.store.Queue(ctx, db.QueueFilter{Closed: true})
		if err != nil {
			return nil, err
		}
		open := slices.IndexFunc(fills, func(f db.Fill) bool { return f.Status != string(event.Completed) })
		if open < 0 {
			break
		}
		if !retry.Sleep(ctx, 50*time.Millisecond) {
			f := fills[open]
			return nil, fmt.Errorf("%s is still %s on %s %s: %w", f.TitleID, f.Status, f.ApplianceID, f.Cause, ctx.Err())
		}
	}
	for _, f := range fills {
		if err := d.expect(ctx, f.ApplianceID, f.TitleID, http.StatusOK); err != nil {
			return nil, err
		}
	}
	d.say("3. Kafka told %d fillers. They fetched and verified %d files (%s),",
		len(d.applianceURL), len(fills)*filesPerTitle, units.FormatBytes(int64(len(fills))*titleBytes))
	d.say("   and serve them byte for byte. All %d rows of the queue read completed.", len(fills))
	return fills, nil
}

// expect checks an appliance's answer for each file of a title.
func (d *demo) expect(ctx context.Context, appliance, titleID string, want int) error {
	for file := range filesPerTitle {
		path := title{id: titleID}.path(file)
		status, body, err := d.get(ctx, appliance, path)
		switch {
		case err != nil:
			return err
		case status != want:
			return fmt.Errorf("%s answers %d for %s, and not %d", appliance, status, path, want)
		case status == http.StatusOK && !bytes.Equal(body, content(path)):
			return fmt.Errorf("%s serves the wrong bytes for %s", appliance, path)
		}
	}
	return nil
}

// purge takes down the title that is held most widely, apart from the premiere.
func (d *demo) purge(ctx context.Context, fills []db.Fill) error {
	holders := map[string][]string{}
	for _, f := range fills {
		holders[f.TitleID] = append(holders[f.TitleID], f.ApplianceID)
	}
	delete(holders, d.world.premiere().id)
	if len(holders) == 0 {
		return errors.New("no title was filled")
	}
	byHolders := func(a, b string) int { return cmp.Compare(len(holders[a]), len(holders[b])) }
	titleID := slices.MaxFunc(slices.Sorted(maps.Keys(holders)), byHolders)

	directive, err := purge.Directive{Target: purge.Target{TitleID: titleID}, Reason: purge.Takedown, IssuedBy: "demo"}.Normalize()
	if err != nil {
		return err
	}
	directive, err = d.store.AcceptPurge(ctx, directive, time.Now())
	if err != nil {
		return err
	}
	progress, err := fleet.AwaitPurge(ctx, d.store, directive.ID, stepTimeout)
	if err != nil {
		return err
	}
	if len(progress.Lagging) > 0 {
		return fmt.Errorf("no acknowledgement from %s", strings.Join(progress.Lagging, ", "))
	}
	for appliance := range d.applianceURL {
		if err := d.expect(ctx, appliance, titleID, http.StatusGone); err != nil {
			return err
		}
	}
	d.say("4. Purged %s from %s.", titleID, strings.Join(holders[titleID], ", "))
	d.say("   All %d appliances acknowledged it, and now answer 410 Gone.", progress.Acknowledged)
	return nil
}

// runBacktest replays the demo's last three weeks, as 'advisor backtest' would replay an
// operator's history. All eight weeks would take too long, because the forecast would be
// trained many times.
func (d *demo) runBacktest(ctx context.Context) error {
	const days, warmUpDays = 21, 14
	data, err := backtest.Load(ctx, []string{filepath.Join(d.Dir, inputsDir)}, nil, accesslog.Options{})
	if err != nil {
		return fmt.Errorf("backtest: %w", err)
	}
	data.Views = slices.DeleteFunc(data.Views, func(v catalog.DailyViews) bool { return v.Day < d.world.tomorrow-days })
	result, err := backtest.Run(ctx, data, backtest.Options{Sweep: []float64{1}, WarmUp: new(warmUpDays)})
	if err != nil {
		return fmt.Errorf("backtest: %w", err)
	}
	d.say("\n5. Replayed this generated history, to see what it would have saved:")
	return result.PrintHeadline(d.out)
}

// printNextSteps says how to look at the console and the database.
func (d *demo) printNextSteps() {
	d.say("")
	switch {
	case !d.Once:
		d.say("Console: %s", d.advisorURL)
		d.say("It keeps serving until Ctrl-C. For the other commands, and the queue:")
		d.say("  . %s", stack.ShellWord(d.stack.EnvFile))
	case d.temporary:
		d.say("The database ends with the demo. Without --once, this shows the queue:")
	default:
		d.say("To look around: advisor stack --dir %s", stack.ShellWord(d.Dir))
	}
	d.say("  psql %s \\\n    -c 'SELECT pop_id, title_id, fill_priority, status FROM pop_fill_queue'", d.stack.DatabaseURL)
}
