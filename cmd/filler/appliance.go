package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"runtime"
	"runtime/debug"
	"time"

	"github.com/spf13/cobra"

	"cacheadvisor/internal/appliance"
	"cacheadvisor/internal/appliance/agent"
	"cacheadvisor/internal/appliance/fill"
	"cacheadvisor/internal/shared/cli"
	"cacheadvisor/internal/shared/protocol"
	"cacheadvisor/internal/shared/units"
)

const maxStreams = 1024

// applianceFlags are the settings that 'filler run' and 'filler warm' share.
type applianceFlags struct {
	config appliance.Config
	listen string
}

func addApplianceFlags(cmd *cobra.Command) *applianceFlags {
	a := &applianceFlags{}
	c := &a.config
	flags := cmd.Flags()
	flags.StringVar(&c.ID, "appliance", "", "`id` of this appliance, which is its PoP's id if the PoP lists no appliances")
	flags.StringVar(&c.StoreDir, "store", "", "`folder` for this appliance's data, which is created if it is missing")
	flags.StringVar(&a.listen, "listen", "127.0.0.1:8471", "`address` to serve on")
	flags.StringVar(&c.AdvisorURL, "advisor-url", "http://"+protocol.DefaultAddress, "`URL` of 'advisor serve'")
	cli.Env(flags, "advisor-url", "ADVISOR_URL")
	flags.StringVar(&c.Token, "token", "", "this appliance's `token`; use the variable to keep it out of the process list")
	cli.Env(flags, "token", "ADVISOR_TOKEN")
	flags.StringVar(&c.AdvisorCA, "advisor-ca", "", "PEM `file` of the authority that signed the advisor's certificate")
	cli.Env(flags, "advisor-ca", "ADVISOR_CA")
	flags.DurationVar(&c.OfflineLimit, "offline-limit", agent.DefaultOfflineLimit, "how long to keep serving while the advisor is unreachable")
	flags.DurationVar(&c.Intervals.State, "sync-interval", agent.DefaultStateInterval, "how often to poll the advisor for new plans and purges")

	flags.BoolVar(&c.Fill.IgnoreWindow, "ignore-window", false, "fill at any time of day")
	flags.IntVar(&c.Fill.Streams, "streams", fill.DefaultStreams, "`number` of files to fetch at once")
	flags.Var((*units.Bytes)(&c.Fill.BytesPerSecond), "fill-rate", "limit fills to this many bytes a second, if that is below this appliance's share of the PoP's rate")
	flags.Var((*units.Bytes)(&c.Fill.HotBytesPerSecond), "hot-fill-rate",
		"limit hot fills to this many bytes a second (default: outside the window, a quarter of the nightly rate)")
	c.Kafka.AddFlags(flags)
	return a
}

func (a *applianceFlags) check() error {
	c := a.config
	switch {
	case c.ID == "":
		return errors.New("--appliance is required: the id of an appliance, or of a PoP that lists none")
	case c.StoreDir == "":
		return errors.New("--store is required: a folder for this appliance alone")
	case c.Fill.Streams < 1 || c.Fill.Streams > maxStreams:
		return fmt.Errorf("--streams must be between 1 and %d", maxStreams)
	case c.OfflineLimit < time.Second:
		return errors.New("--offline-limit must be at least 1s")
	case c.Intervals.State <= 0:
		return errors.New("--sync-interval must be above zero")
	}
	return nil
}

// run starts an appliance with the given backend, and returns when ctx is done.
func (a *applianceFlags) run(ctx context.Context, backend func(appliance.Parts) (appliance.Backend, error)) error {
	if err := a.check(); err != nil {
		return err
	}
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", a.listen)
	if err != nil {
		return err
	}
	defer listener.Close()
	a.config.Backend = backend
	server, err := appliance.New(a.config)
	if err != nil {
		return err
	}
	limitGarbage()
	slog.Info("listening", "address", listener.Addr().String(), "appliance", a.config.ID, "store", a.config.StoreDir)
	return server.Run(ctx, listener)
}

// limitGarbage makes the collector run more often if the store's index is large. The index
// lives as long as the process, and by default garbage may grow to the same size again.
// That memory is better used by the page cache.
func limitGarbage() {
	const (
		largeHeapBytes = 100 << 20
		gcPercent      = 50
	)
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	if stats.HeapAlloc > largeHeapBytes && os.Getenv("GOGC") == "" {
		debug.SetGCPercent(gcPercent)
	}
}
