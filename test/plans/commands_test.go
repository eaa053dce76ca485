package plans

import (
	"encoding/json"
	"strings"
	"testing"

	"cacheadvisor/db"
	"cacheadvisor/internal/testenv/harness"
)

// fails runs a command that must exit non-zero, and returns what it said.
func (f *fleet) fails(args ...string) string {
	f.t.Helper()
	result := harness.Run(f.t, f.Command("advisor", args...))
	f.equal("exit code of "+strings.Join(args, " "), result.ExitCode, 1)
	return result.Stderr
}

func TestCommands(t *testing.T) {
	f := newFleet(t)
	f.Advisor("pin", "--title", "t39", "--pop", "north", "--until", day.String(), "--note", "premiere")
	f.mentions(f.Advisor("pins"), "premiere")
	f.mentions(f.Advisor("run", "--date", day.String(), "--policy", "classic"), "planned")
	f.equal("events left unpublished", f.rows()[3], 0)

	var fills []db.Fill
	f.must(json.Unmarshal([]byte(f.Advisor("queue", "--pop", "north", "--json")), &fills))
	f.equal("queue", []any{len(fills), fills[0].TitleID, fills[0].Status}, []any{20, "t39", "pending"})
	f.equal("URLs", f.Advisor("queue", "--pop", "north", "--limit", "2", "--base-url", "https://cdn.example/v/"),
		"https://cdn.example/v/t39/v1.mp4\nhttps://cdn.example/v/t00/v1.mp4\n")
	f.mentions(f.Advisor("explain", "--pop", "north", "--title", "t39"), "t39 is in plan 1 of north for 2026-03-07: it is pinned")

	f.mentions(f.Advisor("queue"), "Fills in south are not paced")
	f.mentions(f.Advisor("explain", "--pop", "north", "--title", "t00", "--price-per-gb", "0.01"), "at your prices")
	f.mentions(f.fails("run", "--price-per-gb", "NaN"), "give a value from 0")

	f.mentions(f.fails("run", "--date", (day+1).String()), "logs are missing")
	f.mentions(f.Advisor("runs", "--pop", "north"), "held")
	f.Advisor("run", "--date", (day + 1).String(), "--force")
	f.mentions(f.Advisor("hotfill", "--title", "t30", "--pop", "north"), "t30: by hand")
	f.mentions(f.Advisor("rollback", "--all"), "from plan 4")
	f.Advisor("unpin", "--title", "t39", "--pop", "north")

	f.mentions(f.fails("queue", "--pop", "nowhere"), `PoP "nowhere": not found`)
	f.mentions(f.fails("exclude", "--title", "nothing"), `title "nothing": not found`)
	f.mentions(f.fails("run", "--date", "19/03/2026"), "YYYY-MM-DD")
	f.mentions(f.fails("rollback"), "--all")
}

func TestServePlansOnItsScheduleAndHotFills(t *testing.T) {
	f := newFleet(t)
	f.Exec(`UPDATE view_daily SET day = day + (current_date - $1::date - 100)`, day.Time())
	f.Exec(`INSERT INTO pin (title_id, kind) VALUES ('t00', 'pin')`)
	serve := f.Serve("--no-schedule=false", "--watch-interval", "100ms")
	serve.Until("the missed night", func() bool { return len(f.states("north")) > 0 })
	f.addFile("viral", "v1")
	f.Exec(`INSERT INTO view_event (viewed_at, pop_id, title_id, views) VALUES (now(), 'north', 'viral', 500)`)
	serve.Until("the hot fill to be counted", func() bool {
		_, metrics := harness.Get(f.AdvisorURL + "/metrics")
		return strings.Contains(string(metrics), `advisor_runs_total{outcome="hot_fill"} 1`)
	})
	serve.Stop()
}

func TestAPlanStaysCommittedWithoutKafka(t *testing.T) {
	f := newFleet(t)
	brokers := f.Brokers
	f.Brokers = nil
	result := harness.Run(t, f.Command("advisor", "run", "--date", day.String()))
	f.equal("exit code", result.ExitCode, 0)
	f.mentions(result.Stderr, "committed but not published")
	f.equal("rows", f.rows(), []int64{2, 2, 40, 2})

	f.Brokers = brokers
	f.mentions(f.Advisor("run", "--date", day.String()), "unchanged")
	f.equal("rows once the events are out", f.rows(), []int64{2, 2, 40, 0})
}
