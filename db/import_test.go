package db

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/window"
	"cacheadvisor/internal/testenv"
)

// importFixture is a fresh database, with ways to check it that end the test on an error.
type importFixture struct {
	*DB
	t   *testing.T
	url string
}

func newImportFixture(t *testing.T) importFixture {
	t.Helper()
	t.Parallel()
	url := testenv.Database(t)
	d, err := Open(t.Context(), url)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(d.Close)
	return importFixture{DB: d, t: t, url: url}
}

func (f importFixture) must(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatal(err)
	}
}

func (f importFixture) ok(done Imported, err error) Imported {
	f.t.Helper()
	f.must(err)
	return done
}

func (f importFixture) exec(sql string) {
	f.t.Helper()
	_, err := f.pool.Exec(f.t.Context(), sql)
	f.must(err)
}

// expect compares a query's rows, in any order, as Postgres writes them but with no brackets.
func (f importFixture) expect(query string, want ...string) {
	f.t.Helper()
	got, err := collect(f.t.Context(), f.pool, pgx.RowTo[string], `SELECT btrim(q::text, '()') FROM (`+query+`) q`)
	f.must(err)
	slices.Sort(got)
	if slices.Sort(want); !slices.Equal(got, want) {
		f.t.Fatalf("%s\n got %q\nwant %q", query, got, want)
	}
}

func (f importFixture) segments(replace Replace, segments ...catalog.Segment) Imported {
	f.t.Helper()
	return f.ok(f.ImportSegments(f.t.Context(), Values(segments), replace))
}

func segmentAt(path string, kbps int, size int64) catalog.Segment {
	return catalog.Segment{
		RenditionKey: catalog.RenditionKey{TitleID: "é", BitrateKbps: kbps},
		File:         catalog.File{Path: path, SizeBytes: size},
	}
}

func TestImplicitApplianceFollowsItsPoP(t *testing.T) {
	f, ctx := newImportFixture(t), t.Context()
	const appliances = `SELECT appliance_id, pop_id, capacity_bytes, implicit FROM appliance`
	pops := []catalog.PoP{
		{ID: "a", Timezone: "UTC", CapacityBytes: 5, FillWindow: window.Window{Start: 23 * 60, End: 390}},
		{ID: "b", Timezone: "UTC", CapacityBytes: 6, Position: &catalog.Position{Latitude: 1.5, Longitude: -2}},
	}
	f.ok(f.ImportPoPs(ctx, Values(pops)))
	f.expect(`SELECT pop_id, fill_start, fill_end, latitude FROM pop`, "a,23:00:00,06:30:00,", "b,00:00:00,00:00:00,1.5")
	pops[0].CapacityBytes = 7
	if done := f.ok(f.ImportPoPs(ctx, Values(pops))); done != (Imported{Rows: 2, Changed: 1}) {
		t.Errorf("second import: %+v", done)
	}
	f.expect(appliances, "a,a,7,t", "b,b,6,t")

	f.ok(f.ImportAppliances(ctx, Values([]catalog.Appliance{{ID: "x", PoPID: "a", CapacityBytes: 3}})))
	f.expect(appliances, "x,a,3,f", "b,b,6,t")
	f.ok(f.ImportAppliances(ctx, Values([]catalog.Appliance{{ID: "x", PoPID: "b", CapacityBytes: 3}})))
	f.expect(appliances, "x,b,3,f", "a,a,7,t")

	_, err := f.ImportAppliances(ctx, Values([]catalog.Appliance{{ID: "a", PoPID: "b"}}))
	if err == nil || !strings.Contains(err.Error(), `PoP "a" lists no appliance`) {
		t.Errorf("taking another PoP's name: %v", err)
	}
	f.expect(appliances, "x,b,3,f", "a,a,7,t")
}

func TestImportThatFailsLoadsNothing(t *testing.T) {
	f := newImportFixture(t)
	cause := errors.New("line 3 is wrong")
	_, err := f.ImportTitles(t.Context(), func(yield func(catalog.Title, error) bool) {
		_ = yield(catalog.Title{ID: "t1", SizeBytes: 1}, nil) && yield(catalog.Title{}, cause)
	})
	if !errors.Is(err, cause) {
		t.Errorf("got %v", err)
	}
	f.expect(`SELECT title_id FROM title`)
}

func TestRenditionsFollowTitlesAndSegments(t *testing.T) {
	f := newImportFixture(t)
	const live = `SELECT kind, bitrate_kbps, size_bytes, file_count FROM rendition WHERE NOT retired`
	const retired = `SELECT path, size_bytes FROM retired_segment`
	titles := Values([]catalog.Title{{ID: "é", SizeBytes: 100}, {ID: "unsized"}})
	f.ok(f.ImportTitles(t.Context(), titles))
	f.expect(live, "video,0,100,0")

	first := []catalog.Segment{segmentAt("/m", 0, 1), segmentAt("/lo/1", 800, 2), segmentAt("/lo/2", 800, 3), segmentAt("/hi/1", 4000, 9)}
	f.segments(ReplaceRenditions, first...)
	f.ok(f.ImportTitles(t.Context(), titles))
	f.expect(live, "common,0,1,1", "video,800,5,2", "video,4000,9,1")
	if done := f.segments(ReplaceRenditions, first...); done != (Imported{Rows: 4}) {
		t.Errorf("second import: %+v", done)
	}

	// A re-encode keeps one path, drops one and adds one.
	done := f.segments(ReplaceRenditions, segmentAt("/lo/1", 800, 4), segmentAt("/lo/3", 800, 6))
	if done != (Imported{Rows: 2, Changed: 2, Removed: 1}) {
		t.Errorf("re-encode: %+v", done)
	}
	f.expect(live, "common,0,1,1", "video,800,10,2", "video,4000,9,1")
	f.expect(retired, "/lo/1,2", "/lo/2,3")

	f.segments(ReplaceFiles, segmentAt("/lo/4", 800, 1))
	f.segments(ReplaceFiles, segmentAt("/poster", 0, 1))
	f.expect(live, "common,0,2,2", "video,800,11,3", "video,4000,9,1")

	// A file that only moves to another rendition is not retired.
	f.segments(ReplaceEpisodes, segmentAt("/hi/1", 5000, 9))
	f.expect(live, "video,5000,9,1")
	f.expect(retired, "/lo/1,2", "/lo/2,3", "/lo/1,4", "/lo/3,6", "/lo/4,1", "/m,1", "/poster,1")
}

func TestPostgresDerivesTheSameIDAndVersionAsGo(t *testing.T) {
	f := newImportFixture(t)
	key := catalog.RenditionKey{TitleID: "アニメ", EpisodeID: "e1", Kind: catalog.Audio, Track: "ja", BitrateKbps: 128}
	files := []catalog.File{{Path: "/a/é", SizeBytes: 1}, {Path: "/a", SHA256: "ab"}, {Path: "/B", MD5: "cd"}, {Path: "/a b"}}
	var segments []catalog.Segment
	for _, file := range files {
		segments = append(segments, catalog.Segment{RenditionKey: key, File: file})
	}
	f.segments(ReplaceTitles, segments...)
	f.expect(`SELECT rendition_id, rendition_version FROM rendition`, fmt.Sprintf("%d,%s", key.ID(), catalog.VersionOf(files)))
}

func TestSyncCatalogTakesUsersOwnRows(t *testing.T) {
	f := newImportFixture(t)
	f.exec(`INSERT INTO pop (pop_id, timezone, capacity_bytes) VALUES ('a', 'UTC', 5); INSERT INTO title (title_id, size_bytes) VALUES ('t', 2)`)
	f.must(f.SyncCatalog(t.Context()))
	f.exec(`UPDATE title SET size_bytes = 3`)
	f.must(f.SyncCatalog(t.Context()))
	f.expect(`SELECT appliance_id, a.capacity_bytes, title_id, size_bytes FROM appliance a, rendition WHERE NOT retired`, "a,5,t,3")
}
