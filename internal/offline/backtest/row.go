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
	hit           outcome = iota // it served the request from its disk
	kept                         // it missed, and fetched the whole chunk to keep it
	passedThrough                // it missed, and fetched only what was asked for
)

// cache is a PoP's disks under one policy. To add a row to the backtest, implement this
// interface, declare its Policy, and name that in newRow, policiesAt and policyNames.
type cache interface {
	// beginDay is called at midnight, when the day's forecast is known.
	beginDay(*siteDay) error
	// serve answers a request, and may keep its chunk.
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

	// shielded is set for an edge whose fetches are replayed through a shield.
	shielded bool
	// fetched has the requests that such an edge has made of its shields today.
	fetched []request
	// toFill has what such an edge plans to fill. In a shield, it has what its edges do.
	toFill []catalog.RenditionID
	// plays tells which of the edge's fetches start a play, as the shield would count them.
	plays plays.Counter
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
	// The limit leaves room to add sizes to the capacity without overflow.
	const largest = math.MaxInt64 >> 1
	scaled := math.Round(float64(r.site.pop.CapacityBytes) * r.scale)
	return int64(min(scaled, largest))
}

// replayDay serves one day, and meters it.
func (r *row) replayDay(d *siteDay) error {
	if err := r.cache.beginDay(d); err != nil {
		return err
	}
	// What a planAlone holds does not change during the day, so it can serve the day's
	// exact totals in place of the generated requests.
	plan, isPlanAlone := r.cache.(*planAlone)
	fromTotals := isPlanAlone && d.totals != nil
	var missed float64
	if fromTotals {
		missed = plan.serveTotals(d)
	}
	for i := range d.samples {
		s := &d.samples[i]
		if fromTotals {
			r.sample.missed = missed * eveningShares[s.minute/sampleMinutes]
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

// serve passes a request to the cache, and meters the outcome.
func (r *row) serve(d *siteDay, req *request) {
	result := passedThrough
	if req.rendition != noRendition {
		result = r.cache.serve(req)
	}
	bytes := req.bytes * req.weight
	size := float64(req.size) * req.weight
	if d.scored {
		isOpening := len(d.openings) > 0 && d.openings[req.rendition]
		r.count(bytes, result == hit, isOpening)
	}
	if int(req.number) < len(r.unwatched) && r.unwatched[req.number] && req.rendition != noRendition {
		r.unwatched[req.number] = false
		if result == hit {
			r.unwatchedBytes -= size
		}
	}
	switch result {
	case hit:
		return
	case passedThrough:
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
		r.unwatched = grownTo(r.unwatched, req.number)
		r.unwatched[req.number] = true
	}
	if r.shielded {
		req.weight = d.weight
		r.askShield(req, kept)
	}
}

// askShield records a fetch as a request to the shield. The shield sees each edge as one
// viewer.
func (r *row) askShield(req request, result outcome) {
	if result == kept {
		req.bytes = float64(req.size)
	}
	req.startsPlay = r.plays.Starts(plays.Request{
		TitleID: strconv.Itoa(int(req.rendition)), Offset: int64(req.index), At: time.Unix(req.at, 0),
	})
	r.fetched = append(r.fetched, req)
}
