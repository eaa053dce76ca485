package harness

import (
	"context"
	"log/slog"
	"net"

	"cacheadvisor/internal/appliance"
	"cacheadvisor/internal/appliance/edge"
	"cacheadvisor/internal/shared/bus"
	"cacheadvisor/internal/shared/origin"
)

// RunAppliance runs an edge inside this process until the test ends: for a fleet
// too large for a process each, or one on an injected clock. The config needs
// only an ID. An empty address is any free one. Ready is closed once it serves.
func (s *Site) RunAppliance(config appliance.Config, settings edge.Settings, originURL, address string) (ready <-chan struct{}) {
	s.t.Helper()
	source, err := origin.New(originURL, origin.Config{})
	if err != nil {
		s.t.Fatal(err)
	}
	config.StoreDir = s.t.TempDir()
	config.AdvisorURL = s.AdvisorURL
	config.Logger = slog.New(slog.DiscardHandler)
	config.Kafka = bus.Config{Brokers: s.Brokers, TopicPrefix: s.TopicPrefix}
	config.Backend = appliance.Edge{Origins: []origin.Origin{source}, Settings: settings}.Backend
	if address == "" {
		address = "127.0.0.1:0"
	}
	listener, err := net.Listen("tcp", address)
	if err != nil {
		s.t.Fatal(err)
	}
	a, err := appliance.New(config)
	if err != nil {
		s.t.Fatal(err)
	}
	s.Go(func(ctx context.Context) error { return a.Run(ctx, listener) })
	return a.Ready()
}

// Go runs a service until the test ends, and then waits for it.
func (s *Site) Go(service func(context.Context) error) {
	stopped := make(chan error, 1)
	go func() { stopped <- service(s.t.Context()) }()
	s.t.Cleanup(func() {
		if err := <-stopped; err != nil {
			s.t.Error(err)
		}
	})
}
