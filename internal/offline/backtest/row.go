package backtest

import (
	"math"
	"strconv"
	"time"

	"cacheadvisor/internal/shared/catalog"
	"cacheadvisor/internal/shared/plays"
)

// outcome is what a cache did with a request.
type outcome uint8

const (
	hit    outcome = iota
	kept           // it missed, and fetched the whole chunk to keep it
	passed         // it missed, and fetched only what was asked for
)

// cache is a PoP's disks under one policy. To add a policy to the backtest,
// implement this, and name it in newRow and policiesAt.
type cache interface {
	// beginDay is called at midnight, when the day's forecast is known.
	beginDay(*siteDay) error
	serve(*request) outcome
	// endSample is called after a sample's requests. Fills are made here, through row.fill.
	endSample(d *siteDay, index int)
}

// row is one PoP under one policy, at one multiple of its capacity: a cache, and
// the meter of what it did.
type row struct {
	site   *site
	policy Policy
	scale  float64
	cache  cache
	meter

	// unwatched marks, by chunk number, the scored fills that no viewer has asked for yet.
	unwatched []bool

	// An edge behind a shield notes what it fetches, and what it plans to fill.
	shielded bool
	fetched  []request
	toFill   []catalog.RenditionID
	plays    plays.Counter
	// inbox has the requests that a shield has yet to serve.
	inbox []request
}

func newRow(s *site, p Policy, scale float64) *row {
	r := &row{site: s, policy: p, scale: scale, meter: newMeter(s.scoredDays())}
	r.shielded = len(s.shields) > 0 && scale == 1 && p.replaysShields()
	switch p {
	case LRU:
		r.cache = newLRU(&s.numbers, r.capacity())
	case S3FIFO:
		r.cache = &s3fifo{queues: queues{numbers: &s.numbers}, capacity: r.capacity()}
	case Warmed:
		r.cache = newWarmed(r)
	case Appliance:
		r.cache = newAppliance(r)
	default:
		r.cache = newPlanAlone(r)
	}
	return r
}

func (r *row) capacity() int64 {
	return int64(min(math.Round(float64(r.site.pop.CapacityBytes)*r.scale), math.MaxInt64>>1))
}

// play replays one day.
func (r *row) play(d *siteDay) error {
	if err := r.cache.beginDay(d); err != nil {
		return err
	}
	// A plan that never changes during the day needs no generated times.
	plan, exact := r.cache.(*planAlone)
	exact = exact && d.totals != nil
	var missed float64
	if exact {
		missed = plan.serveTotals(d)
	}
	for i := range d.samples {
		s := &d.samples[i]
		if exact {
			r.sample.missed = missed * eveningShares[s.minute/5]
		} else {
			for j := range s.requests {
				r.serve(d, &s.requests[j])
			}
		}
		r.cache.endSample(d, i)
		r.closeSample(d, s, r.site.Peak.HasMinute(s.minute))
	}
	r.closeDay(d)
	return nil
}

func (r *row) serve(d *siteDay, req *request) {
	result := passed
	if req.rendition >= 0 {
		result = r.cache.serve(req)
	}
	bytes := req.bytes * req.weight
	size := float64(req.size) * req.weight
	if d.scored {
		r.count(bytes, result == hit, len(d.openings) > 0 && d.openings[req.rendition])
	}
	if int(req.number) < len(r.unwatched) && r.unwatched[req.number] && req.rendition >= 0 {
		r.unwatched[req.number] = false
		if result == hit {
			r.unwatchedBytes -= size
		}
	}
	switch result {
	case hit:
		return
	case passed:
		r.sample.missed += bytes
	case kept:
		r.sample.missed += size
		if d.fillsScored {
			r.writtenBytes += size
		}
		if d.fillsScored && req.index == 0 {
			r.newRenditions++
		}
	}
	if r.shielded {
		r.askShield(*req, result)
	}
}

// fill records that a chunk was fetched ahead of any request for it.
func (r *row) fill(d *siteDay, req request) {
	bytes := float64(req.size) * d.weight
	r.sample.filled += bytes
	if d.scored {
		r.writtenBytes += bytes
		r.unwatchedBytes += bytes
		r.unwatched = reaching(r.unwatched, req.number)
		r.unwatched[req.number] = true
	}
	if r.shielded {
		req.weight = d.weight
		r.askShield(req, kept)
	}
}

// askShield notes a fetch as a request to the shield, to which each edge looks like one viewer.
func (r *row) askShield(req request, result outcome) {
	if result == kept {
		req.bytes = float64(req.size)
	}
	req.starts = r.plays.Starts(plays.Request{
		TitleID: strconv.Itoa(int(req.rendition)), Offset: int64(req.index), At: time.Unix(req.at, 0),
	})
	r.fetched = append(r.fetched, req)
}
