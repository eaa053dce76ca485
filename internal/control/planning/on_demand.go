package planning

import "cacheadvisor/internal/shared/catalog"

// LeavesOnDemand reports whether the prices make a rendition cheaper to fetch at its first request than to fill.
func (p *Plan) LeavesOnDemand(id catalog.RenditionID) bool {
	i, known := p.outlook.item(id)
	return known && p.cut.isDeferred(i)
}
