package db

import (
	"fmt"
	"testing"
	"time"

	"cacheadvisor/internal/shared/catalog"
)

// license imports licences and enforces them.
func (f fleetFixture) license(licences ...catalog.Licence) {
	f.t.Helper()
	f.ok(f.ImportLicences(f.t.Context(), Values(licences)))
	f.must(f.EnforceLicences(f.t.Context(), f.now))
}

// expectBlocks compares the standing purges, each as its reason, region, start and end. Times are in days from now.
func (f fleetFixture) expectBlocks(want ...string) {
	f.t.Helper()
	f.expect(fmt.Sprintf(`
		SELECT reason, nullif(region, ''), extract(day FROM starts_at - now), extract(day FROM expires_at - now)
		FROM to_timestamp(%d) now, purges_standing(now)`, f.now.Unix()), want...)
}

func TestLicencesBecomePurgesAndFollowTheirChanges(t *testing.T) {
	f := newFleetFixture(t)
	inDays := func(days float64) time.Time { return f.now.Add(time.Duration(days * float64(24*time.Hour))) }

	f.license(catalog.Licence{TitleID: "t1", From: inDays(1), Until: inDays(5)}, catalog.Licence{TitleID: "t1", From: inDays(20), Until: inDays(40)})
	first := []string{"embargo,,,1", "takedown,,5,18", "embargo,,5,20"}
	f.expectBlocks(first...)
	f.must(f.EnforceLicences(t.Context(), f.now))
	f.expect(`SELECT count(*) FROM cache_purge_directive`, "3")

	// The last licence's end is announced once it is near.
	f.must(f.EnforceLicences(t.Context(), inDays(11)))
	f.expectBlocks(append(first, "takedown,,40,")...)

	_, err := f.pool.Exec(t.Context(), `UPDATE pop SET region = 'europe' WHERE pop_id = 'p'`)
	f.must(err)
	f.license(catalog.Licence{TitleID: "t1", Region: "europe", Until: inDays(2)})
	f.expectBlocks("takedown,europe,2,", "takedown,-,,")
	f.expect(`SELECT appliance_id FROM purge_ack JOIN purges_in_force(now()) USING (purge_id)`, "q")

	f.license(catalog.Licence{TitleID: "t1"})
	f.expectBlocks()
}

func TestManyLicencesAreAllEnforced(t *testing.T) {
	f := newFleetFixture(t)
	const count = licencePurgesAtOnce + 1
	var licences []catalog.Licence
	for i := range count {
		licences = append(licences, catalog.Licence{TitleID: fmt.Sprint("film", i), Until: f.now.Add(-time.Hour)})
	}
	f.license(licences...)
	f.expect(`SELECT count(*) FROM purges_in_force(now())`, fmt.Sprint(count))
	if again, err := f.ImportLicences(t.Context(), Values(licences)); err != nil || again.Changed != 0 {
		t.Errorf("importing them again gave %+v, %v", again, err)
	}
}
