package db

import (
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/event"
	"cacheadvisor/internal/shared/purge"
)

// fleetFixture has the PoP p with the appliances a and b, the PoP q with its
// implicit one, and the titles t1 (video and audio) and t10.
type fleetFixture struct {
	importFixture
	now time.Time
}

var (
	t1Video  = catalog.RenditionKey{TitleID: "t1", Kind: catalog.Video, BitrateKbps: 900}
	t1Audio  = catalog.RenditionKey{TitleID: "t1", Kind: catalog.Audio}
	t10Video = catalog.RenditionKey{TitleID: "t10", Kind: catalog.Video}
)

func newFleetFixture(t *testing.T) fleetFixture {
	f := fleetFixture{newImportFixture(t), time.Now().Truncate(time.Second)}
	f.ok(f.ImportPoPs(t.Context(), Values([]catalog.PoP{
		{ID: "p", Timezone: "UTC", Role: catalog.Edge, CapacityBytes: 4000, FillBytesPerSecond: 400},
		{ID: "q", Timezone: "UTC", Role: catalog.Shield, CapacityBytes: 4000},
	})))
	f.ok(f.ImportAppliances(t.Context(), Values([]catalog.Appliance{
		{ID: "a", PoPID: "p", CapacityBytes: 1000}, {ID: "b", PoPID: "p", CapacityBytes: 3000},
	})))
	f.files(t1Video, map[string]int64{"/t1/v/init": 1, "/t1/v/0": 10})
	f.files(t1Audio, map[string]int64{"/t1/a/0": 5})
	f.files(t10Video, map[string]int64{"/t10/0": 7})
	return f
}

func (f fleetFixture) files(key catalog.RenditionKey, sizes map[string]int64) {
	f.t.Helper()
	var segments []catalog.Segment
	for path, size := range sizes {
		segments = append(segments, catalog.Segment{RenditionKey: key, File: catalog.File{Path: path, SizeBytes: size}})
	}
	f.ok(f.ImportSegments(f.t.Context(), Values(segments), ReplaceRenditions))
}

func (f fleetFixture) purge(target purge.Target, reason purge.Reason) purge.Directive {
	f.t.Helper()
	p, err := f.AcceptPurge(f.t.Context(), purge.Directive{Target: target, Reason: reason}, f.now)
	f.must(err)
	return p
}

const (
	blockedFiles      = `SELECT path, tag FROM purge_file`
	blockedRenditions = `SELECT title_id, kind FROM purged_renditions(now()) JOIN rendition USING (rendition_id)`
)

func TestAPrefixStopsAtItsFolder(t *testing.T) {
	f := newFleetFixture(t)
	f.purge(purge.Target{Prefix: "/t1/"}, purge.Takedown)
	f.expect(blockedRenditions, "t1,video", "t1,audio")
}

func TestPurgingOneFileLeavesItsRenditionPlannable(t *testing.T) {
	f := newFleetFixture(t)
	f.purge(purge.Target{Path: "/t1/v/0"}, purge.Abuse)
	f.expect(blockedRenditions)
}

func TestATakedownCoversFilesImportedBeforeAndAfter(t *testing.T) {
	f := newFleetFixture(t)
	f.files(t10Video, map[string]int64{"/second/0": 7})
	first := f.purge(purge.Target{TitleID: "t10"}, purge.Takedown)
	f.files(t10Video, map[string]int64{"/third/0": 7})

	amended, err := f.Purge(t.Context(), first.ID)
	f.must(err)
	if got := fmt.Sprint(amended.Files); amended.Seq <= first.Seq || got != "[{/second/0  0} {/t10/0  0} {/third/0  0}]" {
		t.Errorf("statement %d lists %s", amended.Seq, got)
	}
	f.expect(blockedRenditions, "t10,video")
	f.expect(`SELECT count(*) FROM outbox`, "2")

	steered, err := f.PurgesByPath(t.Context(), f.now)
	if err != nil || purge.NewList(steered).Blocking(purge.Object{Path: "/second/0"}, f.now) == nil {
		t.Errorf("steering would pass a replaced file of the title: %+v, %v", steered, err)
	}
}

func TestAReencodeBlocksOnlyTheOldVersionInEitherOrder(t *testing.T) {
	newVersion := map[string]int64{"/t1/v/init": 1, "/t1/v/0": 11}
	t.Run("purge first", func(t *testing.T) {
		f := newFleetFixture(t)
		f.purge(purge.Target{TitleID: "t1"}, purge.Reencode)
		f.expect(blockedRenditions, "t1,video", "t1,audio")
		f.files(t1Video, newVersion)
		f.expect(blockedRenditions)
		f.expect(blockedFiles, "/t1/v/0,size:10")
	})
	t.Run("import first", func(t *testing.T) {
		f := newFleetFixture(t)
		f.files(t1Video, newVersion)
		f.purge(purge.Target{TitleID: "t1"}, purge.Reencode)
		f.expect(blockedRenditions)
		f.expect(blockedFiles, "/t1/v/0,size:10")

		f.purge(purge.Target{TitleID: "t1"}, purge.Reencode)
		f.expect(blockedRenditions, "t1,video", "t1,audio")
	})
}

func TestAReencodeStatesTheSizeOfEachOldVersion(t *testing.T) {
	f := newFleetFixture(t)
	beforeImport := f.purge(purge.Target{Path: "/t1/v/0"}, purge.Reencode)
	f.files(t1Video, map[string]int64{"/t1/v/init": 1, "/t1/v/0": 11})
	afterImport, err := f.Purge(t.Context(), beforeImport.ID)
	if err != nil {
		t.Fatal(err)
	}
	want := purge.File{Path: "/t1/v/0", Tag: "size:10", SizeBytes: 10}
	for _, p := range []purge.Directive{beforeImport, afterImport} {
		if len(p.Files) != 1 || p.Files[0] != want {
			t.Errorf("the files are %+v, want %+v", p.Files, want)
		}
	}
}

func TestWhoMustAcknowledgeIsFixedOnAcceptance(t *testing.T) {
	f := newFleetFixture(t)
	p := f.purge(purge.Target{TitleID: "t1"}, purge.Takedown)
	f.ok(f.ImportAppliances(t.Context(), Values([]catalog.Appliance{{ID: "late", PoPID: "p", CapacityBytes: 1}})))
	f.report(event.Status{ApplianceID: "a", Seq: 1, Acks: []event.Ack{{PurgeID: p.ID, Seq: p.Seq}}},
		event.Status{ApplianceID: "b", Seq: 1, Acks: []event.Ack{{PurgeID: p.ID, Seq: 0}}})

	progress, err := f.PurgeProgress(t.Context(), p.ID, f.now)
	f.must(err)
	if got := fmt.Sprint(progress.State, progress.Acknowledged, progress.Appliances, progress.Lagging); got != "waiting1 3 [b q]" {
		t.Errorf("got %s", got)
	}
	behind := func(seconds int) string {
		return fmt.Sprintf(`SELECT appliance_id FROM appliance_status(to_timestamp(%d)) WHERE unfit = '%s'`, f.now.Unix()+int64(seconds), UnfitPurge)
	}
	f.expect(behind(59))
	f.expect(behind(60), "b", "q")

	late, err := f.ApplianceState(t.Context(), "late", f.now)
	f.must(err)
	if len(late.Purges) != 1 || late.Purges[0].AckDue || late.PurgeSeq != p.Seq {
		t.Errorf("a later appliance is told %+v", late.Purges)
	}
}

func TestAReplayDoesNotUndoARevocation(t *testing.T) {
	f := newFleetFixture(t)
	p := f.purge(purge.Target{TitleID: "t1"}, purge.Takedown)
	f.must(f.RevokePurge(t.Context(), p.ID, "ops", f.now))
	replayed, err := f.AcceptPurge(t.Context(), purge.Directive{ID: p.ID, Target: p.Target, Reason: p.Reason}, f.now)
	if err != nil || !replayed.Revoked || replayed.Seq != p.Seq+1 {
		t.Errorf("got %+v, %v", replayed, err)
	}
	f.expect(blockedRenditions)
	if err := f.RevokePurge(t.Context(), "typo", "ops", f.now); !errors.Is(err, ErrNotFound) {
		t.Errorf("got %v", err)
	}
}

func TestAPurgeExpires(t *testing.T) {
	f := newFleetFixture(t)
	_, err := f.AcceptPurge(t.Context(), purge.Directive{Target: purge.Target{TitleID: "t10"}, Reason: purge.Abuse, ExpiresAt: f.now.Add(time.Hour)}, f.now)
	f.must(err)
	f.expect(`SELECT count(*) FROM purged_renditions(now())`, "1")
	f.expect(`SELECT count(*) FROM purged_renditions(now() + interval '1 hour')`, "0")
}

func TestALongListOfFilesTravelsByReference(t *testing.T) {
	f := newFleetFixture(t)
	sizes := map[string]int64{}
	for i := range 200 {
		sizes[fmt.Sprintf("/%s/%d", strings.Repeat("x", 1000), i)] = 1
	}
	f.files(t10Video, sizes)
	p := f.purge(purge.Target{TitleID: "t10"}, purge.Takedown)

	if _, err := f.DrainOutbox(t.Context(), true, func([]OutboxEvent) error { return errors.New("broker down") }); err == nil {
		t.Error("a failed publish went unreported")
	}
	var sent event.Purge
	_, err := f.DrainOutbox(t.Context(), true, func(events []OutboxEvent) error { return json.Unmarshal(events[0].Payload, &sent) })
	f.must(err)
	f.expect(`SELECT count(*) FROM outbox`, "0")
	whole, err := f.Purge(t.Context(), p.ID)
	if err != nil || sent.ID != p.ID || sent.Complete() || len(whole.Files) != 201 {
		t.Errorf("the event lists %d of %d files and the database %d (%v)", len(sent.Files), sent.FileCount, len(whole.Files), err)
	}
}

func TestAPreviewChangesNothing(t *testing.T) {
	f := newFleetFixture(t)
	f.report(f.says("a", 1, t1Video, event.Completed))
	got, err := f.PreviewPurge(t.Context(), purge.Directive{Target: purge.Target{Prefix: "/t1/"}, Reason: purge.Abuse}, f.now)
	if err != nil || fmt.Sprint(got) != "{1 3 0 16 1 3 [/t1/a/0 /t1/v/0 /t1/v/init]}" {
		t.Errorf("got %+v, %v", got, err)
	}
	f.expect(`SELECT count(*) FROM cache_purge_directive`, "0")
}

func TestAFrozenAdvisorCannotHoldThePurgesForEver(t *testing.T) {
	f := newFleetFixture(t)
	var limit string
	f.must(f.inBriefTx(t.Context(), func(tx pgx.Tx) error {
		return tx.QueryRow(t.Context(), `SHOW idle_in_transaction_session_timeout`).Scan(&limit)
	}))
	if limit == "0" {
		t.Error("Postgres would wait for it without limit")
	}
}
