package steering

import (
	"cmp"
	"fmt"
	"net/http"
	"net/netip"
	"os"
	"slices"
	"strings"

	"github.com/oschwald/maxminddb-golang/v2"

	"cacheadvisor/internal/shared/catalog"
)

// Place is where an address is. Any part may be unknown.
type Place struct {
	PoPID    string // the PoP inside the viewer's own network
	ASN      uint32
	Position *catalog.Position
}

// or fills in what p lacks from other.
func (p Place) or(other Place) Place {
	return Place{cmp.Or(p.PoPID, other.PoPID), cmp.Or(p.ASN, other.ASN), cmp.Or(p.Position, other.Position)}
}

// locator finds the viewer behind a request.
type locator struct {
	networks map[netip.Prefix]Place
	geoip    []*maxminddb.Reader
	proxies  []netip.Prefix
}

func newLocator(c Config) (*locator, error) {
	l := &locator{}
	for _, text := range c.TrustedProxies {
		proxy, err := parseNetwork(text)
		if err != nil {
			return nil, fmt.Errorf("trusted proxies: %w", err)
		}
		l.proxies = append(l.proxies, proxy)
	}
	for _, file := range c.GeoIPFiles {
		// Read, not mapped: an update that rewrites the file in place would crash a mapping.
		data, err := os.ReadFile(file)
		if err != nil {
			return nil, err
		}
		reader, err := maxminddb.OpenBytes(data)
		if err != nil {
			return nil, fmt.Errorf("%s is not a MaxMind database: %w", file, err)
		}
		l.geoip = append(l.geoip, reader)
	}
	var err error
	if c.NetworksFile != "" {
		l.networks, err = readNetworks(c.NetworksFile, c.NetworksFormat)
	}
	return l, err
}

// parseNetwork reads a CIDR block or a single address.
func parseNetwork(text string) (netip.Prefix, error) {
	text = strings.TrimSpace(text)
	if addr, err := netip.ParseAddr(text); err == nil {
		return addr.Unmap().Prefix(addr.Unmap().BitLen())
	}
	prefix, err := netip.ParsePrefix(text)
	if err != nil {
		return prefix, fmt.Errorf("%q is not an address or a CIDR block such as 192.0.2.0/24", text)
	}
	return prefix.Masked(), nil
}

func (l *locator) viewer(r *http.Request) viewer {
	addr := l.address(r)
	return viewer{key: addr.String(), Place: l.place(addr)}
}

// address walks X-Forwarded-For from its end, for as long as the hop that
// wrote the entry is a trusted proxy. What lies further left is the client's to forge.
func (l *locator) address(r *http.Request) netip.Addr {
	addr := parseHop(r.RemoteAddr)
	hops := strings.Split(strings.Join(r.Header.Values("X-Forwarded-For"), ","), ",")
	for _, hop := range slices.Backward(hops) {
		next := parseHop(strings.TrimSpace(hop))
		if !next.IsValid() || !slices.ContainsFunc(l.proxies, func(p netip.Prefix) bool { return p.Contains(addr) }) {
			break
		}
		addr = next
	}
	return addr
}

// parseHop reads an address with or without a port; the result is invalid if it is neither.
func parseHop(text string) netip.Addr {
	addr, err := netip.ParseAddr(text)
	if err != nil {
		withPort, _ := netip.ParseAddrPort(text)
		addr = withPort.Addr()
	}
	return addr.Unmap().WithZone("")
}

// place asks the narrowest block of the operator's table first, then MaxMind.
func (l *locator) place(addr netip.Addr) (p Place) {
	for bits := addr.BitLen(); bits >= 0 && len(l.networks) > 0; bits-- {
		block, _ := addr.Prefix(bits) // bits is in range
		if found, ok := l.networks[block]; ok {
			p = found
			break
		}
	}
	for _, reader := range l.geoip {
		var record struct {
			ASN      uint32 `maxminddb:"autonomous_system_number"`
			Location struct {
				Latitude  *float64 `maxminddb:"latitude"`
				Longitude *float64 `maxminddb:"longitude"`
			} `maxminddb:"location"`
		}
		// An address that a file cannot place is no reason to refuse the viewer.
		if reader.Lookup(addr).Decode(&record) != nil {
			continue
		}
		found := Place{ASN: record.ASN}
		if at := record.Location; at.Latitude != nil && at.Longitude != nil {
			found.Position = &catalog.Position{Latitude: *at.Latitude, Longitude: *at.Longitude}
		}
		p = p.or(found)
	}
	return p
}
