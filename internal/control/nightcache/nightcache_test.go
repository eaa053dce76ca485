package nightcache

import (
	"reflect"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"cacheadvisor/db"
	"cacheadvisor/internal/control/planning"
	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/testenv/harness"
)

// The history starts on 1 January 2026. Models are fitted on 5, 12 and 19 February.
var firstNight = catalog.DayOf(time.Date(2026, time.February, 7, 0, 0, 0, 0, time.UTC))

// Three edges and a shield, with twelve shows of two episodes at two bitrates.
// The history names a thirteenth show, which is not in the catalogue.
const fleet = `
	INSERT INTO pop (pop_id, region, timezone, capacity_bytes, role) VALUES
		('a', 'north', 'UTC', 9000, 'edge'), ('b', 'north', 'UTC', 9000, 'edge'), ('c', 'south', 'UTC', 9000, 'edge'),
		('shield', 'north', 'UTC', 20000, 'shield');
	INSERT INTO title (title_id, attributes) SELECT 't' || t, jsonb_build_object('genre', ARRAY['g' || t % 3]) FROM generate_series(1, 12) t;
	INSERT INTO rendition (rendition_id, title_id, episode_id, kind, bitrate_kbps, size_bytes, file_count)
	SELECT rendition_id_of('t' || t, e, 'video', '', kbps), 't' || t, e, 'video', kbps, kbps / 3 + t, 1
	FROM generate_series(1, 12) t, unnest('{e1, e2}'::text[]) e, unnest('{800, 3000}'::int[]) kbps;
	INSERT INTO release (title_id, release_date) SELECT 't' || t, date '2026-01-05' + 3 * t FROM generate_series(1, 12) t;
	INSERT INTO signal (day, title_id, kind, value) SELECT release_date - 1, title_id, 'search', length(title_id) FROM release`

const addViews = `
	INSERT INTO view_daily (day, pop_id, title_id, episode_id, bitrate_kbps, views, bytes)
	SELECT day, pop_id, 't' || t, e, kbps, 1 + dice % (400 / t), dice % 2 * (dice % 9000)
	FROM pop, generate_series($1::date, $2::date, '1 day') day, generate_series(1, 13) t,
		unnest('{e1, e2, ""}'::text[]) e, unnest('{0, 900, 3000}'::int[]) kbps, abs(hashtext(concat(day::date, pop_id, t, e, kbps))) dice
	WHERE dice % 3 = 0`

type fixture struct {
	*harness.Site
	t     *testing.T
	store *db.DB
	day   catalog.Day
}

func newFixture(t *testing.T, urlOptions string) *fixture {
	t.Parallel()
	f := &fixture{Site: harness.New(t), t: t, day: firstNight}
	separator := "?"
	if strings.Contains(f.DatabaseURL, "?") {
		separator = "&"
	}
	var err error
	f.store, err = db.Open(t.Context(), f.DatabaseURL+separator+urlOptions)
	f.must(err)
	t.Cleanup(f.store.Close)
	f.Exec(fleet)
	f.Exec(addViews, "2026-01-01", (f.day - 1).String())
	return f
}

func (f *fixture) must(err error) {
	f.t.Helper()
	if err != nil {
		f.t.Fatal(err)
	}
}

// planner reads the inputs since a day. With views, it is what a backtest would plan from.
func (f *fixture) planner(from catalog.Day, withViews bool) (p *planning.Planner) {
	_, err := f.store.ReadNight(f.t.Context(), from, f.day, f.day.Time(), func(in *db.NightInputs) (_ func(catalog.DailyViews), err error) {
		inputs := planning.Inputs{Titles: in.Titles, Renditions: in.Renditions, Releases: in.Releases, Signals: in.Signals}
		for _, site := range in.Sites {
			inputs.PoPs = append(inputs.PoPs, site.PoP)
		}
		p, err = planning.New(inputs)
		if err != nil || !withViews {
			return nil, err
		}
		return p.AddViews, nil
	})
	f.must(err)
	return p
}

func (f *fixture) request(options planning.Options) Request {
	return Request{Planner: f.planner(f.day-SignalDays, false), Day: f.day, Options: options, Logged: func(string, catalog.Day, int64) {}}
}

// check opens the night, and compares its work with what is wanted and its plans with those made from nothing.
func (f *fixture) check(what string, options planning.Options, want Work) {
	f.t.Helper()
	ctx := f.t.Context()
	night, err := Open(ctx, f.store.Internal(), f.request(options))
	f.must(err)
	if night.Work != want {
		f.t.Errorf("%s: the work was %+v, want %+v", what, night.Work, want)
	}
	fromNothing := f.planner(options.HistoryFrom(f.day), true).Night(f.day, options)
	for _, pop := range harness.Column[string](f.Site, `SELECT pop_id FROM pop`) {
		got, err := night.Plan(ctx, f.store.Internal(), pop, planning.State{})
		f.must(err)
		want, err := fromNothing.Plan(pop, planning.State{})
		f.must(err)
		same := reflect.DeepEqual(got.Appliances, want.Appliances) && reflect.DeepEqual(got.Standings(), want.Standings())
		if !same || got.ExpectedHitRate != want.ExpectedHitRate || got.PlannedBytes == 0 {
			f.t.Errorf("%s: %s has\n%+v, want\n%+v", what, pop, got.Standings(), want.Standings())
		}
	}
}

func (f *fixture) nextNight() {
	f.Exec(addViews, f.day.String(), f.day.String())
	f.day++
}

func TestANightCostsWhatChangedAndPlansAsIfFromNothing(t *testing.T) {
	f := newFixture(t, "")
	const days, pops = 37, 4
	f.check("the first night", planning.Options{}, Work{Packs: days * pops, Summaries: days, Models: 1})
	f.check("a repeat", planning.Options{}, Work{})
	f.check("the classic policy", planning.Options{Policy: planning.Classic}, Work{})
	f.nextNight()
	f.check("the next night", planning.Options{}, Work{Packs: pops, Summaries: 1})

	for _, change := range []struct {
		sql  string
		want Work
	}{
		{`UPDATE view_daily SET views = views * 9 WHERE (day, pop_id) = ('2026-02-06', 'a')`, Work{Packs: 1, Summaries: 1}},
		{`UPDATE view_daily SET views = views * 9 WHERE (day, pop_id, title_id) = ('2026-01-20', 'b', 't5')`, Work{Packs: 1, Summaries: 1, Models: 1}},
		{`UPDATE view_daily SET views = views WHERE day = '2026-01-20'`, Work{Packs: pops}},
		{`DELETE FROM view_daily WHERE (day, pop_id) = ('2026-02-07', 'c')`, Work{Packs: 1, Summaries: 1}},
		{`INSERT INTO title (title_id, attributes) VALUES ('a-new', '{"genre": ["g1"]}');
		  INSERT INTO rendition (rendition_id, title_id, episode_id, kind, size_bytes)
		  VALUES (1, 'a-new', '', 'video', 500);
		  INSERT INTO release (title_id, release_date, expected_views) VALUES ('a-new', '2026-02-08', 50);
		  INSERT INTO signal (day, title_id, kind, value) VALUES ('2026-02-07', 'a-new', 'search', 9)`, Work{}},
		{`UPDATE signal SET value = 50 WHERE title_id = 't2'`, Work{Models: 1}},
		{`UPDATE title SET attributes = '{"genre": ["g2"]}' WHERE title_id = 't1'`, Work{Models: 1}},
		{`UPDATE release SET release_date = release_date + 1 WHERE title_id = 't3'`, Work{Summaries: 2, Models: 1}},
		{`INSERT INTO pop (pop_id, region, timezone, capacity_bytes) VALUES ('a2', 'south', 'UTC', 9000)`, Work{Models: 1}},
		{`UPDATE pop SET region = 'south' WHERE pop_id = 'b'`, Work{Summaries: days + 1, Models: 1}},
		{`UPDATE rendition SET size_bytes = size_bytes * 2 WHERE title_id = 't1'`, Work{Summaries: days + 1, Models: 1}},
		{`INSERT INTO title (title_id) VALUES ('t13');
		  INSERT INTO rendition (rendition_id, title_id, kind, size_bytes) VALUES (2, 't13', 'video', 300)`, Work{Summaries: days + 1, Models: 1}},
		{`UPDATE night_model SET model = 'of another release'`, Work{Models: 1}},
		{`DELETE FROM night_pack WHERE pop_id = 'a'; DELETE FROM night_summary`, Work{Packs: days + 1, Summaries: days + 1}},
	} {
		f.Exec(change.sql)
		f.check(change.sql, planning.Options{}, change.want)
	}

	for range 4 {
		f.nextNight()
	}
	f.check("a refit night", planning.Options{}, Work{Packs: 4 * (pops + 1), Summaries: 4, Models: 1})
	f.check("a shorter history", planning.Options{HistoryDays: 20}, Work{Models: 1})
}

// Behind PgBouncer pgx may send and receive text, and an operator may allow one connection.
func TestOneConnectionInTextMode(t *testing.T) {
	f := newFixture(t, "default_query_exec_mode=exec&pool_max_conns=1")
	f.check("the first night", planning.Options{}, Work{Packs: 37 * 4, Summaries: 37, Models: 1})
	f.check("a repeat", planning.Options{}, Work{})
}

func TestTwoAdvisorsDoEachPieceOfWorkOnce(t *testing.T) {
	f := newFixture(t, "")
	var advisors errgroup.Group
	var nights [2]*Night
	for i := range nights {
		req := f.request(planning.Options{})
		advisors.Go(func() (err error) {
			nights[i], err = Open(t.Context(), f.store.Internal(), req)
			return err
		})
	}
	f.must(advisors.Wait())
	a, b := nights[0].Work, nights[1].Work
	total := Work{a.Packs + b.Packs, a.Summaries + b.Summaries, a.Models + b.Models}
	if total != (Work{Packs: 37 * 4, Summaries: 37, Models: 1}) || nights[0].Digest != nights[1].Digest {
		t.Errorf("they did %+v and %+v", a, b)
	}
}
