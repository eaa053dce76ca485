package records

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"math"
	"net/url"
	"slices"
	"strings"

	"cacheadvisor/internal/ingest/table"
	"cacheadvisor/internal/ingest/value"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/window"
)

var popSchema = table.Schema{
	Required: [][]string{{"pop_id", "timezone", "capacity_bytes"}},
	Optional: []string{"region", "fill_start", "fill_end", "fill_bytes_per_second", "asn", "latitude", "longitude", "role", "canary", "replicas"},
	Counts:   []string{"capacity_bytes", "fill_bytes_per_second", "asn"},
	Numbers:  []string{"latitude", "longitude"},
}

var applianceSchema = table.Schema{
	Required: [][]string{{"appliance_id", "pop_id", "capacity_bytes"}},
	Optional: []string{"url", "draining"},
	Counts:   []string{"capacity_bytes"},
}

// PoPs reads a pops file.
func (f *File) PoPs() iter.Seq2[catalog.PoP, error] {
	seen := newRepeats()
	return rows(f, func(t *table.Reader) (catalog.PoP, bool) {
		t.Need(popSchema.Required[0]...)
		pop := catalog.PoP{
			ID:                 t.ID("pop_id"),
			Timezone:           timezone(t),
			CapacityBytes:      t.Count("capacity_bytes", value.Size, maxBytes),
			Region:             t.ID("region"),
			FillBytesPerSecond: t.Count("fill_bytes_per_second", value.ByteRate, maxBytes),
			ASN:                uint32(t.Count("asn", value.ASN, math.MaxUint32)),
			Role:               cmp.Or(oneOf(t, "role", catalog.Edge, catalog.Shield), catalog.Edge),
			Canary:             t.Bool("canary"),
			Replicas:           replicas(t),
		}
		if t.HasBoth("fill_start", "fill_end") {
			pop.FillWindow = window.Window{Start: t.Minute("fill_start"), End: t.Minute("fill_end")}
		}
		position := catalog.Position{Latitude: t.Float("latitude", -90, 90), Longitude: t.Float("longitude", -180, 180)}
		keep := isNew(seen, t, "pop_id", pop.ID, [2]any{pop, position})
		if t.HasBoth("latitude", "longitude") {
			pop.Position = &position
		}
		return pop, keep
	})
}

// replicas reads a count of appliances, or the word "all". An empty cell is 0.
func replicas(t *table.Reader) int {
	text := t.Text("replicas")
	if strings.EqualFold(text, "all") {
		return catalog.AllReplicas
	}
	count := t.Count("replicas", value.Int, catalog.AllReplicas)
	if count == 0 && text != "" {
		t.Fail("replicas", errors.New("write a number of at least 1, or all"))
	}
	return int(count)
}

func timezone(t *table.Reader) string {
	zone, err := value.Zone(t.Text("timezone"))
	if err != nil {
		t.Fail("timezone", err)
		return ""
	}
	return zone.String()
}

// Appliances reads an appliances file. Each appliance must be in one of popIDs.
func (f *File) Appliances(popIDs []string) iter.Seq2[catalog.Appliance, error] {
	seen := newRepeats()
	return rows(f, func(t *table.Reader) (catalog.Appliance, bool) {
		t.Need(applianceSchema.Required[0]...)
		a := catalog.Appliance{
			ID:            t.ID("appliance_id"),
			PoPID:         t.ID("pop_id"),
			CapacityBytes: t.Count("capacity_bytes", value.Size, maxBytes),
			URL:           t.Text("url"),
			Draining:      t.Bool("draining"),
		}
		if !slices.Contains(popIDs, a.PoPID) {
			t.Fail("pop_id", fmt.Errorf("there is no PoP %s: list it in a pops file, and import that first", value.Quote(a.PoPID)))
		}
		t.Fail("url", checkURL(a.URL))
		return a, isNew(seen, t, "appliance_id", a.ID, a)
	})
}

// checkURL does not quote the URL, which may hold a password.
func checkURL(s string) error {
	u, err := url.Parse(s)
	switch {
	case s == "":
		return nil
	case err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https":
		return errors.New("this is not a URL such as http://cache1.example.net:8080")
	case u.User != nil:
		return errors.New("the URL is given to viewers, so it must not hold a user name or a password")
	}
	return nil
}
