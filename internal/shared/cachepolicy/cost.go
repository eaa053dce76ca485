package cachepolicy

// tradeoff compares the expected costs of filling a request and of redirecting it. Cafe
// and Psychic both use it, and differ in how they predict requests.
type tradeoff struct {
	fill, redirect float64 // for each byte
	setAside       []ref
}

func newTradeoff(alpha float64) tradeoff {
	fill, redirect := Costs(alpha)
	return tradeoff{fill: fill, redirect: redirect}
}

// predictor returns the requests that a chunk can expect within the cache age.
type predictor interface{ expected(*entry) float64 }

// favoursFill reports whether filling the missing chunks is cheaper than redirecting the
// request. Filling costs their bytes and the victims' future hits. Redirecting costs the
// request's bytes and the missing chunks' future hits. Each future hit that is lost
// costs a fill or a redirect, whichever is cheaper.
func (t *tradeoff) favoursFill(r *ranked, p predictor, shortfall int64) bool {
	futureMiss := min(t.fill, t.redirect)
	saving := float64(r.request.More+1) * float64(r.request.Size) * t.redirect
	for _, id := range r.missing {
		e := r.chunks.at(id)
		saving += float64(e.size) * (p.expected(e)*futureMiss - t.fill)
	}
	// A tie, which whole-number values of alpha make common, must not be
	// settled by rounding.
	tie := 1e-9 * float64(r.request.Size)

	// Only the top of a heap can be seen, so victims are set aside to see more.
	t.setAside = t.setAside[:0]
	for saving > tie {
		id := r.victim()
		if e := r.chunks.at(id); !r.requested(e.key) {
			saving -= float64(e.size) * p.expected(e) * futureMiss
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
