package steering

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"os"
	"reflect"

	"cacheadvisor/internal/ingest/table"
	"cacheadvisor/internal/ingest/value"
	"cacheadvisor/internal/shared/catalog"
)

var networkSchema = table.Schema{
	Required: [][]string{{"cidr"}},
	Optional: []string{"pop_id", "asn", "latitude", "longitude"},
	Numbers:  []string{"asn", "latitude", "longitude"},
}

// readNetworks reads the operator's table of where viewers' networks are.
func readNetworks(name string, format table.Options) (map[netip.Prefix]Place, error) {
	file, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	t, err := table.Open(name, file, networkSchema, format)
	if err != nil {
		return nil, err
	}
	defer t.Close()
	networks := map[netip.Prefix]Place{}
	for t.Next() {
		block, err := parseNetwork(t.Text("cidr"))
		t.Fail("cidr", err)
		place := Place{PoPID: t.ID("pop_id"), ASN: uint32(t.Count("asn", value.ASN, math.MaxUint32))}
		if t.HasBoth("latitude", "longitude") {
			place.Position = &catalog.Position{Latitude: t.Float("latitude", -90, 90), Longitude: t.Float("longitude", -180, 180)}
		}
		if place == (Place{}) {
			t.Fail("cidr", errors.New("the row needs a pop_id, an asn or a position"))
		}
		if earlier, listed := networks[block]; listed && !reflect.DeepEqual(earlier, place) {
			t.Fail("cidr", fmt.Errorf("%s is listed before, with another PoP, ASN or position", block))
		}
		networks[block] = place
	}
	return networks, t.Err()
}
