package planning

import "slices"

// A forced release is held from this many days before it opens until as many after.
const forcedDays = 3

// rule is a pin, an exclusion or a forced release of one title in one PoP.
type rule struct {
	episodeID string
	verdict   Verdict
}

// rulesFor returns a PoP's rules by title. A title that is not licensed there is excluded.
func (n *Night) rulesFor(s *site) map[int32][]rule {
	rules := map[int32][]rule{}
	for _, pin := range n.pins {
		if t, ok := n.titleIndex[pin.TitleID]; ok && (pin.PoPID == "" || pin.PoPID == s.ID) {
			r := rule{episodeID: pin.EpisodeID, verdict: Pinned}
			if pin.Exclude {
				r.verdict = Excluded
			}
			rules[t] = append(rules[t], r)
		}
	}
	for titleID := range n.licences.Unlicensed(s.PoP, n.day, n.now) {
		if t, ok := n.titleIndex[titleID]; ok {
			rules[t] = append(rules[t], rule{verdict: Excluded})
		}
	}
	for _, t := range slices.Compact(slices.Sorted(slices.Values(n.forced))) {
		for _, r := range n.titles[t].releases {
			isHere := r.Region == "" || r.Region == s.Region
			isNear := max(r.Day-n.day, n.day-r.Day) <= forcedDays
			if r.Force && isHere && isNear {
				rules[t] = append(rules[t], rule{episodeID: r.EpisodeID, verdict: Forced})
			}
		}
	}
	return rules
}

// applyRules returns the verdict of the strongest of a title's rules for an episode, or "".
func applyRules(rules []rule, e *episode) (v Verdict) {
	for _, r := range rules {
		// Pinning one episode also pins the files that all episodes share. Excluding one leaves them.
		shared := e.ladder.len() == 0 && r.verdict != Excluded
		if r.episodeID != "" && r.episodeID != e.id && !shared {
			continue
		}
		if r.verdict == Excluded {
			return Excluded
		}
		if v != Pinned {
			v = r.verdict
		}
	}
	return v
}
