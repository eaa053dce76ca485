package planning

import "cacheadvisor/fillplan"

// Verdict says why something is in a plan or not. Its text is stored and printed.
type Verdict string

// The verdicts on what is in a plan.
const (
	Ranked Verdict = "ranked"
	Forced Verdict = "forced"
	Pinned Verdict = "pinned"
	Early  Verdict = "early"
)

// The verdicts on what is not.
const (
	BelowCutOff  Verdict = "below_cut_off"
	NotWorthFill Verdict = "not_worth_fill"
	OnDemand     Verdict = "on_demand"
	NoRoom       Verdict = "no_room"
	NoBudget     Verdict = "no_budget"
	NoDemand     Verdict = "no_demand"
	Excluded     Verdict = "excluded"
	Purged       Verdict = "purged"
	NoSize       Verdict = "no_size"
)

var reasons = map[Verdict]string{
	Ranked:       "its score is among the best that fit",
	Forced:       "its release is marked force",
	Pinned:       "it is pinned",
	Early:        "its release is too big for the nights that are left, so it is filled early",
	BelowCutOff:  "its score is below the cut-off",
	NotWorthFill: "it beats something that is held, but not by enough to pay for the fill",
	OnDemand:     "at your prices, fetching it at the first request is cheaper than filling it",
	NoRoom:       "it is larger than the room that was left",
	NoBudget:     "the fill window cannot carry it tonight",
	NoDemand:     "no demand is expected",
	Excluded:     "it is excluded, or is not licensed there on that day",
	Purged:       "it is purged",
	NoSize:       "the catalogue gives it no size and no files",
}

// Reason returns the verdict in words.
func (v Verdict) Reason() string { return reasons[v] }

// Planned reports whether the verdict is on something in the plan.
func (v Verdict) Planned() bool { return v == Ranked || v == Forced || v == Pinned || v == Early }

var verdicts = [...]Verdict{
	fillplan.Placed: Ranked, fillplan.PlacedEarly: Early, fillplan.BelowCutOff: BelowCutOff,
	fillplan.NotWorthFill: NotWorthFill, fillplan.NoRoom: NoRoom, fillplan.NoBudget: NoBudget, fillplan.NoDemand: NoDemand,
}
