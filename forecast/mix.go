package forecast

// The estimates that the mix adds up. Each is a guess at a title's share by itself.
const (
	lastDayEstimate = iota
	fastEstimate
	midEstimate
	slowEstimate
	weekdayEstimate
	regionLastDayEstimate
	regionMidEstimate
	fleetEstimate
	// The even estimate is the same for all titles. It accounts for bursts that nothing
	// predicted, which would otherwise distort the weights of the other estimates.
	evenEstimate
	coldStartEstimate
	regionColdStartEstimate
	firstSignalEstimate

	// Each kind of signal gives two: the last day's, and the week's before it.
	estimatesPerKind = 2
	maxEstimates     = firstSignalEstimate + estimatesPerKind*maxKinds
)

var estimateDrivers = [firstSignalEstimate]string{
	lastDayEstimate:         recentViews,
	fastEstimate:            recentViews,
	midEstimate:             recentViews,
	slowEstimate:            longRunViews,
	weekdayEstimate:         weekdayPattern,
	regionLastDayEstimate:   viewsElsewhere,
	regionMidEstimate:       viewsElsewhere,
	fleetEstimate:           viewsElsewhere,
	evenEstimate:            anyTitlesChance,
	coldStartEstimate:       releaseCalendar,
	regionColdStartEstimate: releaseCalendar,
}

// estimateDriver names the driver that the mix's jth estimate counts toward.
func (m *model) estimateDriver(j int) string {
	if j < firstSignalEstimate {
		return estimateDrivers[j]
	}
	return signalDriver(m.Kinds[(j-firstSignalEstimate)/estimatesPerKind])
}

// mix has, for each stage, the weights of a sum of the estimates. It is a fair
// forecast alone, and cheap enough for every title of a catalogue.
type mix [stages][maxEstimates]float32

// priorMix is where fitting starts, and where a weight stays without evidence.
var priorMix = mix{
	established: {
		lastDayEstimate: 0.4, fastEstimate: 0.2, midEstimate: 0.15, slowEstimate: 0.08, weekdayEstimate: 0.05,
		regionLastDayEstimate: 0.05, regionMidEstimate: 0.05, fleetEstimate: 0.02, evenEstimate: 0.01,
	},
	young: {
		lastDayEstimate: 0.7, fastEstimate: 0.15, midEstimate: 0.03, slowEstimate: 0.01, weekdayEstimate: 0.01,
		regionLastDayEstimate: 0.05, regionMidEstimate: 0.03, fleetEstimate: 0.02, evenEstimate: 0.01,
	},
	opening: {
		lastDayEstimate: 0.3, fastEstimate: 0.1, midEstimate: 0.1, slowEstimate: 0.05, weekdayEstimate: 0.02,
		regionLastDayEstimate: 0.05, regionMidEstimate: 0.03, fleetEstimate: 0.02, evenEstimate: 0.01,
		coldStartEstimate: 0.7, regionColdStartEstimate: 0.2,
	},
}

// minShare keeps every candidate possible, and logarithms finite.
const minShare = 1e-9

// writeEstimates writes a candidate's estimates, as many as x has room for.
func (in *popInputs) writeEstimates(x []float32, c *candidate) {
	own, region := &in.own.titles[c.title], &in.region.titles[c.title]
	x[lastDayEstimate] = own.last
	x[fastEstimate] = own.fast
	x[midEstimate] = own.mid
	x[slowEstimate] = own.slow
	x[weekdayEstimate] = own.weekday
	x[regionLastDayEstimate] = region.last
	x[regionMidEstimate] = region.mid
	x[fleetEstimate] = in.stats[in.fleet].titles[c.title].fast
	x[evenEstimate] = 1 / float32(len(in.candidates))
	x[coldStartEstimate] = c.coldStart
	x[regionColdStartEstimate] = c.regionColdStart
	ofSignals := x[firstSignalEstimate:]
	for kind, signal := range in.ownSignals.of(c.title)[:len(ofSignals)/estimatesPerKind] {
		ofSignals[estimatesPerKind*kind] = max(signal.last, 0)
		ofSignals[estimatesPerKind*kind+1] = max(signal.earlier, 0)
	}
}

func (m *mix) predict(st stage, estimates []float32) float32 {
	sum := float32(minShare)
	for j, estimate := range estimates {
		sum += m[st][j] * estimate
	}
	return sum
}

// applyMix sets each candidate's share by a mix of n estimates, and returns the sum that it divided by.
func (in *popInputs) applyMix(m *mix, n int) (total float32) {
	var estimates [maxEstimates]float32
	for i := range in.candidates {
		c := &in.candidates[i]
		in.writeEstimates(estimates[:n], c)
		c.share = m.predict(c.stage, estimates[:n])
		total += c.share
	}
	in.openingShare = 0
	clear(in.openingShareWith)
	for i := range in.candidates {
		c := &in.candidates[i]
		c.share /= total
		if c.stage == opening {
			in.openingShare += c.share
			for _, value := range in.values[c.title] {
				in.openingShareWith[value] += c.share
			}
		}
	}
	return total
}

// fitMix finds the weights under which the training examples were likeliest, by
// multiplicative updates, which keep them positive. Each weight is shrunk toward
// its prior, which counts for as much as half a day of evidence.
func fitMix(t *trainingSet) *mix {
	const (
		rounds      = 30
		priorDays   = 0.5
		signalPrior = 0.05 // the weight of a signal, once it is scaled to a share
	)
	prior := priorMix
	scale := signalScales(t)
	for st := range prior {
		for j := firstSignalEstimate; j < t.width; j++ {
			prior[st][j] = signalPrior * scale[j]
		}
	}
	m := prior
	for range rounds {
		observed, expected := m.attribute(t)
		for st := range m {
			for j := range t.width {
				shrinkage := priorDays / float64(scale[j])
				credited := float64(m[st][j])*observed[st][j] + shrinkage*float64(prior[st][j])
				m[st][j] = float32(credited / (expected[st][j] + shrinkage))
			}
		}
	}
	return &m
}

// attribute returns, per unit of each weight, the observed views that its estimate
// accounts for, and the views that it led the mix to expect.
func (m *mix) attribute(t *trainingSet) (observed, expected [stages][maxEstimates]float64) {
	predictions := make([]float32, len(t.labels))
	for _, g := range t.groups {
		for i := g.from; i < g.to; i++ {
			predictions[i] = m.predict(t.stages[i], t.row(i))
		}
		predictedSum, labelSum := t.totals(g, predictions)
		for i := g.from; i < g.to; i++ {
			observedRate := t.weights[i] * t.labels[i] / predictions[i]
			expectedRate := t.weights[i] * labelSum / predictedSum
			o, e := &observed[t.stages[i]], &expected[t.stages[i]]
			for j, estimate := range t.row(i) {
				o[j] += float64(observedRate * estimate)
				e[j] += float64(expectedRate * estimate)
			}
		}
	}
	return observed, expected
}

// signalScales returns the factor that brings each estimate to the size of a
// share. Signals come in any unit; the other estimates are shares already.
func signalScales(t *trainingSet) (scale [maxEstimates]float32) {
	const (
		negligibleSum  = 1e-20
		worthlessScale = 1e-30 // not 0, since fitMix divides by it
	)
	var shares, values [maxEstimates]float64
	for i, weight := range t.weights {
		for j, x := range t.row(i) {
			if x > 0 {
				shares[j] += float64(weight * t.labels[i])
				values[j] += float64(weight * x)
			}
		}
	}
	for j := range scale {
		switch {
		case j < firstSignalEstimate:
			scale[j] = 1
		case shares[j] > 0 && values[j] > negligibleSum:
			scale[j] = float32(shares[j] / values[j])
		default:
			scale[j] = worthlessScale // No title with this signal was ever watched.
		}
	}
	return scale
}
