package demo

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"path/filepath"
	"time"

	"cacheadvisor/internal/appliance"
	"cacheadvisor/internal/appliance/edge"
	"cacheadvisor/internal/appliance/fill"
	"cacheadvisor/internal/control/server"
	"cacheadvisor/internal/shared/bus"
	"cacheadvisor/internal/shared/origin"
	"cacheadvisor/internal/shared/retry"
)

const (
	anyPort = "127.0.0.1:0"
	// stepTimeout limits each wait, although none should take more than a second or two.
	stepTimeout = 2 * time.Minute
)

// listen gives each appliance a port. This comes first, because the input files name the
// ports.
func (d *demo) listen(ctx context.Context) (map[string]net.Listener, error) {
	listeners := map[string]net.Listener{}
	d.applianceURL = map[string]string{}
	for _, p := range pops {
		for _, id := range p.appliances {
			listener, err := new(net.ListenConfig).Listen(ctx, "tcp", anyPort)
			if err != nil {
				return nil, err
			}
			listeners[id] = listener
			d.applianceURL[id] = "http://" + listener.Addr().String()
		}
	}
	return listeners, nil
}

// startAdvisor runs what 'advisor serve --no-schedule' does.
func (d *demo) startAdvisor(ctx context.Context, events *bus.Bus) error {
	// The first plan would create these topics, but the fillers start before it and would log errors.
	for _, p := range pops {
		if err := events.EnsureTopics(ctx, events.FillTopic(p.id)); err != nil {
			return err
		}
	}
	s, err := server.New(ctx, d.store, events, server.Config{Listen: cmp.Or(d.Listen, anyPort)})
	if err != nil {
		return err
	}
	d.advisorURL = s.URL()
	d.services.Go(func() error { return s.Run(ctx) })
	return nil
}

// startFiller runs what 'filler run --ignore-window' does.
func (d *demo) startFiller(ctx context.Context, id string, listener net.Listener) error {
	source, err := origin.New(filepath.Join(d.Dir, originDir), origin.Config{})
	if err != nil {
		return err
	}
	filler, err := appliance.New(appliance.Config{
		ID: id, StoreDir: filepath.Join(d.Dir, storesDir, id), AdvisorURL: d.advisorURL, Kafka: d.kafka,
		Fill:    fill.Settings{IgnoreWindow: true},
		Backend: appliance.Edge{Origins: []origin.Origin{source}, Settings: edge.DefaultSettings()}.Backend,
	})
	if err != nil {
		return errors.Join(err, source.Close())
	}
	d.services.Go(func() error { return errors.Join(filler.Run(ctx, listener), source.Close()) })
	return nil
}

// get asks an appliance for a file, as a viewer does.
func (d *demo) get(ctx context.Context, appliance, path string) (status int, body []byte, err error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, d.applianceURL[appliance]+path, nil)
	if err != nil {
		return 0, nil, err
	}
	response, err := http.DefaultClient.Do(request)
	if err != nil {
		return 0, nil, err
	}
	defer response.Body.Close()
	body, err = io.ReadAll(response.Body)
	return response.StatusCode, body, err
}

// sendViewers sends the generated audience to the appliances until ctx is done. The
// appliances report those requests, so the history in the console keeps growing.
func (d *demo) sendViewers(ctx context.Context) {
	for retry.Sleep(ctx, time.Second) {
		d.world.forEachViewer(time.Now().In(d.world.now.Location()), time.Second, func(p pop, t title) {
			appliance := p.appliances[d.world.random.IntN(len(p.appliances))]
			// The answer is ignored: a viewer of the purged title is meant to be refused.
			_, _, _ = d.get(ctx, appliance, t.path(d.world.random.IntN(filesPerTitle)))
		})
	}
}
