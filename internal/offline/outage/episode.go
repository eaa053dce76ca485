package outage

import (
	"math/rand/v2"
	"time"

	"cacheadvisor/internal/appliance/refill/decide"
)

// The stream that is simulated.
const (
	segmentLength = 2 * time.Second
	streamMbps    = 4.0
	// settleSegments are fetched after the missed ones before an episode is
	// scored, so that a policy pays for the backlog, or the empty buffer, that
	// it leaves.
	settleSegments = 5
	// timedSegments are fetched before the outage, to give the edge its
	// estimate of the link.
	timedSegments = 4
)

// episode is one outage on one link. Its clock is zero when the last segment
// before the outage is published.
type episode struct {
	trace    *Trace
	offset   float64       // where in the trace the clock is zero
	megabits float64       // of a segment, in the trace's own scale
	onset    time.Duration // when the outage begins
	outage   time.Duration // how long it lasts
}

// newEpisode places an outage at random on a trace that is scaled to a mean of
// linkMbps. Zero leaves the trace as it is.
func newEpisode(random *rand.Rand, trace *Trace, linkMbps float64, outage time.Duration) episode {
	e := episode{
		trace:    trace,
		outage:   outage,
		megabits: streamMbps * segmentLength.Seconds(),
		offset:   random.Float64() * trace.seconds(),
		onset:    time.Duration(random.Int64N(int64(segmentLength))),
	}
	if linkMbps > 0 {
		e.megabits *= trace.meanMbps() / linkMbps
	}
	return e
}

// download returns how long a segment takes to fetch, if its fetch begins at start.
func (e episode) download(start time.Duration) time.Duration {
	from := e.offset + start.Seconds()
	return time.Duration((e.trace.finish(from, e.megabits) - from) * float64(time.Second))
}

// progress is how far a recovery has come.
type progress struct {
	state decide.State
	clock time.Duration
	stall time.Duration // for which the picture has stood still
	loss  time.Duration // of video that has been skipped
}

// start returns the progress at the moment when upstream comes back.
func (e episode) start() progress {
	var speed float64
	for i := timedSegments; i > 0; i-- {
		from := -time.Duration(i) * segmentLength
		// What was still downloading when the outage began says nothing of the time after.
		speed = decide.BlendSpeed(speed, segmentLength, min(e.download(from), e.onset-from))
	}
	now := e.onset + e.outage
	return progress{
		state: decide.Recovered(e.outage, now, segmentLength, int(now/segmentLength), speed),
		clock: now,
		stall: max(now-decide.BufferedSegments*segmentLength, 0),
	}
}

// step fetches or skips the next segment.
func (e episode) step(p progress, action decide.Action) progress {
	if action == decide.Skip {
		p.state = p.state.Skipped()
		p.loss += segmentLength
		return p
	}
	waitForPublishing := max(-p.state.Lag, 0)
	took := waitForPublishing + e.download(p.clock+waitForPublishing)
	p.stall += max(took-p.state.Buffer, 0)
	p.clock += took
	p.state = p.state.Fetched(took)
	return p
}

// settle fetches the settleSegments that follow the missed ones.
func (e episode) settle(p progress) progress {
	for range settleSegments {
		p = e.step(p, decide.Fetch)
	}
	return p
}

// play runs the whole episode under a policy.
func (e episode) play(policy decide.Policy) progress {
	p := e.start()
	for p.state.Missing > 0 {
		p = e.step(p, policy(p.state))
	}
	return e.settle(p)
}

// latency is how far the picture is behind the newest published video.
func (p progress) latency() time.Duration {
	return decide.BufferedSegments*segmentLength + p.stall - p.loss
}

func (p progress) qoe(w decide.Weights) float64 {
	return w.QoE(p.stall.Seconds(), p.latency().Seconds(), p.loss.Seconds())
}

// optimum returns the best result that is possible if the link's future is known.
//
// All segments have one size, all the missed ones are available at once, and a skip
// takes no time. So the state depends only on how many segments have been decided and
// how many of them were fetched. Dynamic programming therefore keeps one progress for
// each number fetched, and extends them all by one decision at a time.
func (e episode) optimum(w decide.Weights) progress {
	byFetched := []progress{e.start()}
	for byFetched[0].state.Missing > 0 {
		allFetched := e.step(byFetched[len(byFetched)-1], decide.Fetch)
		for i, p := range byFetched {
			byFetched[i] = e.step(p, decide.Skip)
		}
		byFetched = append(byFetched, allFetched)
	}
	best := e.settle(byFetched[0])
	for _, p := range byFetched[1:] {
		p = e.settle(p)
		if p.qoe(w) > best.qoe(w) {
			best = p
		}
	}
	return best
}
