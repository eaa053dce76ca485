package records

import (
	"cmp"
	"fmt"
	"iter"
	"reflect"
	"strings"
	"testing"
	"time"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/window"
	"cacheadvisor/internal/testenv"
)

func read[T any](kind Kind, text string, rows func(*File) iter.Seq2[T, error]) ([]T, error) {
	f, err := Open(kind, "f", strings.NewReader(text), Options{})
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return Collect(rows(f))
}

func expect[T any](t *testing.T, kind Kind, text string, rows func(*File) iter.Seq2[T, error], want ...T) {
	t.Helper()
	if got, err := read(kind, text, rows); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("%s:\n got %+v, %v\nwant %+v", kind, got, err, want)
	}
}

func appliancesOfP(f *File) iter.Seq2[catalog.Appliance, error] { return f.Appliances([]string{"p"}) }

func TestEveryColumnIsRead(t *testing.T) {
	const day = catalog.Day(20516) // 2026-03-04
	expect(t, KindPoPs, `pop_id,timezone,capacity_bytes,region,fill_start,fill_end,fill_bytes_per_second,asn,latitude,longitude,role,canary,replicas
		p,asia/tokyo,2 TB,NA,23:00,6:30,1 Gbps,AS64512,35.6,139.7,Shield,yes,All
		q,UTC,5,,,,,n/a,,,,,2
		q,UTC,5,,,,,,,,,,2`, (*File).PoPs,
		catalog.PoP{
			ID: "p", Timezone: "Asia/Tokyo", CapacityBytes: 2e12, Region: "NA", FillWindow: window.Window{Start: 1380, End: 390},
			FillBytesPerSecond: 125e6, ASN: 64512, Position: &catalog.Position{Latitude: 35.6, Longitude: 139.7}, Role: catalog.Shield, Canary: true,
			Replicas: catalog.AllReplicas,
		},
		catalog.PoP{ID: "q", Timezone: "UTC", CapacityBytes: 5, Role: catalog.Edge, Replicas: 2})
	// The range of a latitude shows that its point is no thousands mark.
	expect(t, KindPoPs, "pop_id;timezone;capacity_bytes;region;latitude;longitude\np;UTC;1;us\u00a0east;47.376;-8.541", (*File).PoPs,
		catalog.PoP{ID: "p", Timezone: "UTC", CapacityBytes: 1, Region: "us east", Role: catalog.Edge, Position: &catalog.Position{Latitude: 47.376, Longitude: -8.541}})
	expect(t, KindAppliances, "appliance_id,pop_id,capacity_bytes,url,draining\na,p,1KiB,http://a.test,TRUE", appliancesOfP,
		catalog.Appliance{ID: "a", PoPID: "p", CapacityBytes: 1024, URL: "http://a.test", Draining: true})
	expect(t, KindCatalog, "title_id,name,size_bytes,Main Genre,studio\n007,\"Dr.\nNo\",9,spy | action|spy,", (*File).Titles,
		catalog.Title{ID: "007", Name: "Dr. No", SizeBytes: 9, Attributes: map[string][]string{"main_genre": {"spy", "action"}}})
	expect(t, KindSegments, "title_id,path,size_bytes,episode_id,bitrate_kbps,sequence,md5,kind,track\nt,t//1.aac,9,e,128k,3,DMF1ucDxtqgxw5niaXcmYQ==,audio,en",
		(*File).Segments, catalog.Segment{
			RenditionKey: catalog.RenditionKey{TitleID: "t", EpisodeID: "e", Kind: catalog.Audio, Track: "en", BitrateKbps: 128},
			File:         catalog.File{Path: "/t/1.aac", SizeBytes: 9, Sequence: 3, MD5: "0cc175b9c0f1b6a831c399e269772661"},
		})
	expect(t, KindReleases, "title_id,release_date,episode_id,region,force,expected_views\nt,2026-03-04,e,r,1,2.5", (*File).Releases,
		catalog.Release{TitleID: "t", Day: day, EpisodeID: "e", Region: "r", Force: true, ExpectedViews: 2.5})
	expect(t, KindSignals, "day,title_id,kind,value,pop_id,region\n2026-03-04,t,Search,-1.5,p,r", (*File).Signals,
		catalog.Signal{Day: day, TitleID: "t", Kind: "search", Value: -1.5, PoPID: "p", Region: "r"})
	watched := catalog.Watched{PoPID: "p", TitleID: "t", EpisodeID: "e", BitrateKbps: 800}
	expect(t, KindViews, "day,pop_id,title_id,views,episode_id,bitrate_kbps,bytes\n2026-03-04,p,t,2,e,800,9", (*File).DailyViews,
		catalog.DailyViews{Watched: watched, Day: day, Views: 2, Bytes: 9})
	expect(t, KindViews, "viewed_at,pop_id,title_id,episode_id,bitrate_kbps,bytes\n2026-03-04T01:00:00Z,p,t,e,800,9", (*File).Events,
		catalog.Demand{Watched: watched, At: day.Time().Add(time.Hour), Views: 1, Bytes: 9})
}

func errorOf[T any](_ []T, err error) string { return fmt.Sprint(err) }

func TestRefusals(t *testing.T) {
	pops := func(rows string) string {
		return errorOf(read(KindPoPs, "pop_id,timezone,capacity_bytes,fill_start,latitude\n"+rows, (*File).PoPs))
	}
	appliances := func(rows string) string {
		return errorOf(read(KindAppliances, "appliance_id,pop_id,capacity_bytes,url\n"+rows, appliancesOfP))
	}
	segments := func(rows string) string {
		return errorOf(read(KindSegments, "title_id,path,size_bytes,sha256,kind\n"+rows, (*File).Segments))
	}
	for want, got := range map[string]string{
		`line 2, column timezone: "Mars" is not a time zone`:       pops("p,Mars,1,,"),
		"if this row holds units or notes, remove it":              pops(",,(GB),,"),
		"line 2, column fill_end: the value is missing":            pops("p,UTC,1,02:00,"),
		`line 2, column latitude: "91" is not between -90 and 90`:  pops("p,UTC,1,,91"),
		`line 3, column pop_id: "p" is also on line 2, with other`: pops("p,UTC,1,,\np,UTC,2,,"),
		`line 2, column pop_id: there is no PoP "q"`:               appliances("a,q,1,"),
		"line 2, column url: this is not a URL":                    appliances("a,p,1,cache1:80"),
		"must not hold a user name or a password":                  appliances("a,p,1,http://u:secret@a.test"),
		"line 2, column path: path \"../etc\" climbs":              segments("t,../etc,1,,"),
		`line 2, column sha256: "abcd" is not a checksum`:          segments("t,a,1,abcd,"),
		`line 2, column kind: "film" is not one of`:                segments("t,a,1,,film"),
		`line 3, column path: "/a" is also on line 2`:              segments("t,a,1,,\nu,/a,1,,"),
	} {
		if !strings.Contains(got, want) || strings.Contains(got, "secret") {
			t.Errorf("got %s, want %q", got, want)
		}
	}
}

func TestRealFoldersAreRead(t *testing.T) {
	for name, titles := range map[string]int{"india-cinema": 2157, "japan-cinema": 1525, "movie-tweets": 12611} {
		folder, err := ReadFolder(testenv.RealData(t, name), Options{})
		if err != nil {
			t.Fatal(err)
		}
		if len(folder.Renditions) != titles || len(folder.Views) == 0 || len(folder.Appliances) != len(folder.PoPs) {
			t.Errorf("%s: %d renditions, %d views, %d appliances", name, len(folder.Renditions), len(folder.Views), len(folder.Appliances))
		}
	}
}

func FuzzParseEvent(f *testing.F) {
	f.Add([]byte(`{"viewed_at":"2026-03-04T01:00:00Z","pop_id":"p","title_id":7,"bytes":"1 kB","episode_id":null}`))
	f.Fuzz(func(t *testing.T, message []byte) {
		e, err := ParseEvent(message)
		if err != nil {
			return
		}
		// Whatever is accepted must be storable, or it would block its partition.
		for _, id := range []string{e.PoPID, e.TitleID, cmp.Or(e.EpisodeID, "none")} {
			if _, err := catalog.CleanID(id); err != nil {
				t.Error(err)
			}
		}
		if e.At.Year() < 1970 || e.Bytes < 0 || e.Views < 0 || e.BitrateKbps < 0 {
			t.Errorf("accepted %+v", e)
		}
	})
}
