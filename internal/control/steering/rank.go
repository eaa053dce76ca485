package steering

import (
	"cmp"
	"math"
	"slices"

	"github.com/cespare/xxhash/v2"

	"cacheadvisor/internal/shared/catalog"
)

const (
	earthRadiusKm = 6371
	// Loads within one step count as equal. Reports are ten seconds apart, so
	// always choosing the very lowest would send every new viewer to one appliance.
	loadStep = 0.05
)

// viewer is what is known of where a request comes from.
type viewer struct {
	key string // spreads viewers over equal appliances, and keeps each on one
	Place
}

// candidate is an appliance that may be sent viewers.
type candidate struct {
	id, url string
	pop     *catalog.PoP
	load    float64
	holds   bool
	// onlyStart says that what it holds is the rendition's start.
	onlyStart bool
	inUse     bool // by the player that asks
}

// networkMatch says how a PoP's network relates to a viewer's. Lower is nearer.
type networkMatch int

const (
	namedForViewer networkMatch = iota // by the operator's table of networks
	sameASN
	otherNetwork
)

// nearness orders PoPs for one viewer; lower is nearer.
type nearness struct {
	network networkMatch
	km      float64 // +Inf if either position is unknown
}

func (v viewer) nearness(pop *catalog.PoP) nearness {
	n := nearness{network: otherNetwork, km: math.Inf(1)}
	if v.PoPID == pop.ID {
		n.network = namedForViewer
	} else if v.ASN != 0 && v.ASN == pop.ASN {
		n.network = sameASN
	}
	if v.Position != nil && pop.Position != nil {
		n.km = distanceKm(*v.Position, *pop.Position)
	}
	return n
}

func (n nearness) compare(other nearness) int {
	return cmp.Or(cmp.Compare(n.network, other.network), cmp.Compare(n.km, other.km))
}

// home returns the edge PoP that would serve the viewer if it held everything,
// or nil if nothing tells the PoPs apart.
func (v viewer) home(pops []catalog.PoP) *catalog.PoP {
	var home *catalog.PoP
	var best nearness
	tied := false
	for i := range pops {
		pop := &pops[i]
		if pop.Role == catalog.Shield {
			continue
		}
		n := v.nearness(pop)
		if order := n.compare(best); home == nil || order < 0 {
			home = pop
			best = n
			tied = false
		} else if order == 0 {
			tied = true
		}
	}
	if tied {
		return nil
	}
	return home
}

// rank puts the best candidate first: edges that hold the content, then shields
// that do, then the rest, which fetch it on a miss. Within each, the viewer's
// own network goes first, then distance, then load.
func rank(v viewer, home *catalog.PoP, candidates []candidate) []candidate {
	if v.Position == nil && home != nil {
		v.Position = home.Position
	}
	type ranked struct {
		candidate
		tier     int
		near     nearness
		tieBreak uint64
	}
	all := make([]ranked, len(candidates))
	for i, c := range candidates {
		all[i] = ranked{candidate: c, tier: tier(c, home), near: v.nearness(c.pop), tieBreak: xxhash.Sum64String(v.key + c.id)}
	}
	slices.SortFunc(all, func(a, b ranked) int {
		return cmp.Or(cmp.Compare(a.tier, b.tier), a.near.compare(b.near),
			cmp.Compare(a.loadRank(), b.loadRank()), cmp.Compare(a.tieBreak, b.tieBreak))
	})
	ordered := make([]candidate, len(all))
	for i, r := range all {
		ordered[i] = r.candidate
	}
	return ordered
}

// loadRank leaves a player where it is among equals, since a move costs it a new connection and new playlists.
func (c candidate) loadRank() int {
	if c.inUse {
		return -1
	}
	return int(c.load / loadStep)
}

// tier orders the kinds of candidate. Lower is better, and any that holds the content
// comes before all that do not.
func tier(c candidate, home *catalog.PoP) int {
	const (
		edge = iota
		ownShield
		otherShield
		tiers
	)
	t := edge
	if c.pop.Role == catalog.Shield {
		t = otherShield
		if home != nil && home.Region == c.pop.Region {
			t = ownShield
		}
	}
	// A start is not worth leaving the viewer's own PoP for: the rest would be
	// fetched from the origin all the same, and then cross a second network.
	awayFromHome := home != nil && c.pop != home
	if !c.holds || (c.onlyStart && awayFromHome) {
		t += tiers
	}
	return t
}

// distanceKm is the great-circle distance, by the haversine formula.
func distanceKm(a, b catalog.Position) float64 {
	const radians = math.Pi / 180
	haversine := func(degrees float64) float64 { return (1 - math.Cos(degrees*radians)) / 2 }
	h := haversine(b.Latitude-a.Latitude) +
		math.Cos(a.Latitude*radians)*math.Cos(b.Latitude*radians)*haversine(b.Longitude-a.Longitude)
	return 2 * earthRadiusKm * math.Asin(math.Sqrt(min(h, 1)))
}
