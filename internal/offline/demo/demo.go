// Package demo is 'advisor demo'. It takes generated viewing through one night and one
// purge, with the real code of every stage, in one process and with no set-up.
//
// Run starts the embedded stack, and steps.go has the steps that follow. world.go
// generates the catalogue and its audience, inputs.go writes them as input files, and
// fleet.go runs the advisor and the fillers.
package demo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sync/errgroup"

	"cacheadvisor/db"
	"cacheadvisor/internal/offline/stack"
	"cacheadvisor/internal/shared/bus"
)

// The demo's entries in the stack's folder.
const (
	markerFile = "demo"
	inputsDir  = "inputs"
	originDir  = "origin"
	storesDir  = "stores"

	marker = "This folder is that of 'advisor demo', which erases it each time it starts.\n"
)

// Config is a demo's settings. The zero value works.
type Config struct {
	// Dir keeps the data. If it is empty, a temporary folder is used and deleted.
	Dir string
	// Once ends the demo after its last step. Otherwise it keeps serving until ctx is
	// done.
	Once bool
	// Listen is the control plane's loopback address; any free port if empty.
	Listen string
	// PostgresBin is passed on to the stack.
	PostgresBin string
}

type demo struct {
	Config
	out       io.Writer
	temporary bool
	world     *world
	stack     *stack.Stack
	store     *db.DB
	kafka     bus.Config
	// services runs the control plane and the fillers.
	services     *errgroup.Group
	advisorURL   string
	applianceURL map[string]string
}

// Run runs the demo and describes each step to out. Once the steps are done, the end of
// ctx is not an error.
func Run(ctx context.Context, config Config, out io.Writer) (err error) {
	d := &demo{Config: config, out: out, temporary: config.Dir == ""}
	d.world, err = newWorld(time.Now())
	if err != nil {
		return err
	}
	if d.temporary {
		d.Dir, err = os.MkdirTemp("", "cacheadvisor-demo-")
		if err != nil {
			return err
		}
		defer func() { err = errors.Join(err, os.RemoveAll(d.Dir)) }()
	}
	if err := startAfresh(d.Dir); err != nil {
		return err
	}
	d.stack, err = stack.Start(ctx, stack.Config{Dir: d.Dir, Temporary: d.temporary, NoSync: true, PostgresBin: d.PostgresBin})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, d.stack.Stop()) }()
	d.store, err = db.Open(ctx, d.stack.DatabaseURL)
	if err != nil {
		return err
	}
	defer d.store.Close()
	d.kafka = bus.Config{Brokers: []string{d.stack.KafkaBroker}}
	events, err := bus.Open(d.kafka)
	if err != nil {
		return err
	}
	defer events.Close()

	ctx, stop := context.WithCancel(ctx)
	d.services, ctx = errgroup.WithContext(ctx)
	d.services.Go(func() error { return d.stack.Wait(ctx) })
	err = d.runSteps(ctx, events)
	stop()
	// If a service has failed, its error is the cause of any error from the steps.
	return cmp.Or(d.services.Wait(), err)
}

// startAfresh erases an earlier demo in dir. It refuses a folder in which it would
// overwrite anything else.
func startAfresh(dir string) error {
	path := filepath.Join(dir, markerFile)
	text, _ := os.ReadFile(path) // A folder with no readable marker is not the demo's.
	if string(text) == marker {
		return stack.Erase(dir, inputsDir, originDir, storesDir)
	}
	if err := stack.CheckUnused(dir, markerFile, inputsDir, originDir, storesDir); err != nil {
		return err
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return fmt.Errorf("create the demo's folder: %w", err)
	}
	return os.WriteFile(path, []byte(marker), 0o644)
}
