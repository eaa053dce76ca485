package appliance

import (
	"path/filepath"

	"github.com/prometheus/client_golang/prometheus/promhttp"

	"cacheadvisor/internal/appliance/edge"
	"cacheadvisor/internal/appliance/fill"
	"cacheadvisor/internal/appliance/live"
	"cacheadvisor/internal/appliance/store"
	"cacheadvisor/internal/shared/origin"
)

// Edge is the kind of appliance that fills its own store and serves it.
type Edge struct {
	// Origins is the origin and then its fallbacks. It must not be empty.
	Origins  []origin.Origin
	Settings edge.Settings
	Scrub    store.Scrub
	Refiller live.Refiller // optional
}

// Backend builds the appliance's backend. Pass it as Config.Backend.
func (e Edge) Backend(parts Parts) (Backend, error) {
	front, err := edge.New(edge.Config{
		Settings: e.Settings, ApplianceID: parts.ID, Dir: filepath.Join(parts.Store.Dir(), "edge"),
		Store: parts.Store, Disk: parts.Disk, Advisor: parts.Advisor, Origins: e.Origins,
		Refiller: e.Refiller, Metrics: promhttp.HandlerFor(parts.Metrics, promhttp.HandlerOpts{}), Now: parts.Now,
	})
	if err != nil {
		return Backend{}, err
	}
	parts.Metrics.MustRegister(front.Collectors()...)
	holder := fill.NewStoreHolder(parts.Store, parts.Disk)
	holder.Origins = e.Origins
	holder.Peers = front.FillSources
	holder.Kept = front.OpenKept
	holder.Scrub = e.Scrub
	return Backend{Holder: holder, Front: front, ServesViewers: true, FetchesNoMisses: e.Settings.Misses == edge.MissesOff}, nil
}
