package cachepolicy

// tradeoff compares the expected costs of filling and redirecting a request,
// as Cafe and Psychic do. They differ in how they foresee requests.
type tradeoff struct {
	fill, redirect float64 // for each byte
	setAside       []ref
}

func newTradeoff(alpha float64) tradeoff {
	fill, redirect := Costs(alpha)
	return tradeoff{fill: fill, redirect: redirect}
}

// foresight gives the requests expected for a chunk within the cache age.
type foresight interface{ expected(*entry) float64 }

// favoursFill reports whether filling the missing chunks, and losing the
// victims' future hits, is cheaper than redirecting the request and losing the
// missing chunks' future hits. A future miss costs the cheaper of the two.
func (t *tradeoff) favoursFill(r *ranked, f foresight, shortfall int64) bool {
	later := min(t.fill, t.redirect)
	saving := float64(r.request.More+1) * float64(r.request.Size) * t.redirect
	for _, id := range r.missing {
		e := r.chunks.at(id)
		saving += float64(e.size) * (f.expected(e)*later - t.fill)
	}
	// A tie, which whole-number values of alpha make common, must not be
	// settled by rounding.
	tie := 1e-9 * float64(r.request.Size)

	// Only the top of a heap can be seen, so victims are set aside to see more.
	t.setAside = t.setAside[:0]
	for saving > tie {
		id := r.victim()
		if e := r.chunks.at(id); !r.requested(e.key) {
			saving -= float64(e.size) * f.expected(e) * later
			shortfall -= e.size
		}
		if shortfall <= 0 || saving <= tie {
			break
		}
		r.remove(id)
		t.setAside = append(t.setAside, id)
	}
	for _, id := range t.setAside {
		r.insert(id)
	}
	return saving > tie
}
