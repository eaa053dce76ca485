package forecast

import (
	"math"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
)

// trainingSet has a row for each sampled title of each training example.
type trainingSet struct {
	width    int
	cells    []float32 // the rows, one after another
	labels   []float32 // the share that the title really took
	naive    []float32 // its share on the last known day
	weights  []float32
	stages   []stage
	groups   []group
	openings int // releases among the rows
}

// group is the rows of one example.
type group struct {
	example
	from, to int
}

func (t *trainingSet) row(i int) []float32 { return t.cells[i*t.width : (i+1)*t.width] }

// estimateRows returns the training set for the mix.
func (m *model) estimateRows(w *window, examples []example) *trainingSet {
	width := m.estimates()
	return m.buildRows(w, examples, &priorMix, width, func(cells []float32, in *popInputs, c *candidate) []float32 {
		cells = slices.Grow(cells, width)[:len(cells)+width]
		in.writeEstimates(cells[len(cells)-width:], c)
		return cells
	})
}

// featureRows returns the training set for the trees. The mix must have been fitted.
func (m *model) featureRows(w *window, examples []example) *trainingSet {
	return m.buildRows(w, examples, m.Mix, m.features(), func(cells []float32, in *popInputs, c *candidate) []float32 {
		return in.appendFeatures(cells, c, len(m.Kinds))
	})
}

type appendRowFunc func(cells []float32, in *popInputs, c *candidate) []float32

// maxWorkers bounds memory, since each has statistics of its own.
const maxWorkers = 8

// buildRows works on several days at once, and joins them in order.
func (m *model) buildRows(w *window, examples []example, by *mix, width int, appendRow appendRowFunc) *trainingSet {
	days := splitByDay(examples)
	parts := make([]trainingSet, len(days))
	var next atomic.Int64
	var workers sync.WaitGroup
	for range min(runtime.GOMAXPROCS(0), maxWorkers) {
		workers.Go(func() {
			s := rowSampler{
				mix: by, estimates: m.estimates(), appendRow: appendRow,
				rowsPerExample: min(maxRows/float64(len(examples)), maxRowsPerExample),
				shared:         newDayInputs(w, m), in: newPoPInputs(w.dataset), labels: make([]float32, w.titles),
			}
			for i := next.Add(1) - 1; i < int64(len(days)); i = next.Add(1) - 1 {
				s.addDay(&parts[i], days[i])
			}
		})
	}
	workers.Wait()
	return join(parts, width)
}

// splitByDay splits examples, which are in order of day.
func splitByDay(examples []example) (days [][]example) {
	first := 0
	for i := 1; i <= len(examples); i++ {
		if i == len(examples) || examples[i].day != examples[first].day {
			days = append(days, examples[first:i])
			first = i
		}
	}
	return days
}

func join(parts []trainingSet, width int) *trainingSet {
	cells := 0
	for _, p := range parts {
		cells += len(p.cells)
	}
	t := &trainingSet{width: width, cells: make([]float32, 0, cells)}
	for _, p := range parts {
		for _, g := range p.groups {
			t.groups = append(t.groups, group{example: g.example, from: g.from + len(t.labels), to: g.to + len(t.labels)})
		}
		t.cells = append(t.cells, p.cells...)
		t.labels = append(t.labels, p.labels...)
		t.naive = append(t.naive, p.naive...)
		t.weights = append(t.weights, p.weights...)
		t.stages = append(t.stages, p.stages...)
		t.openings += p.openings
	}
	return t
}

// rowSampler writes a row for each title that matters in an example, and for a
// weighted sample of the long tail.
type rowSampler struct {
	mix            *mix
	estimates      int
	appendRow      appendRowFunc
	rowsPerExample float64

	shared *dayInputs
	in     *popInputs
	labels []float32 // for each title; all zero between examples
}

// addDay adds examples that are all of one day.
func (s *rowSampler) addDay(t *trainingSet, examples []example) {
	var pops []int
	for _, e := range examples {
		pops = append(pops, e.pop)
	}
	s.shared.compute(examples[0].day, pops)
	opened := map[int32]bool{}
	for _, e := range examples {
		day := s.shared.series[e.pop].on(e.day)
		for _, v := range day.views {
			s.labels[v.Title] = v.Views / day.total
		}
		s.addExample(t, e, opened)
		for _, v := range day.views {
			s.labels[v.Title] = 0
		}
	}
	t.openings = len(opened)
}

func (s *rowSampler) addExample(t *trainingSet, e example, opened map[int32]bool) {
	s.in.compute(s.shared, e.pop)
	s.in.findCandidates()
	s.in.applyMix(s.mix, s.estimates)
	first := len(t.labels)
	for i := range s.in.candidates {
		c := &s.in.candidates[i]
		chance := min(1, s.rowsPerExample*float64(max(c.share, s.labels[c.title])))
		// The draw goes by the candidate's position. The title's index would shift
		// whenever the catalogue gains a title, and change the model with it.
		if uniform(uint64(e.day), uint64(e.pop), uint64(i)+2) >= chance {
			continue
		}
		if c.stage == opening {
			opened[c.title] = true
		}
		t.cells = s.appendRow(t.cells, s.in, c)
		t.stages = append(t.stages, c.stage)
		t.labels = append(t.labels, s.labels[c.title])
		t.naive = append(t.naive, s.in.own.titles[c.title].last)
		t.weights = append(t.weights, e.weight/float32(chance))
	}
	if len(t.labels) > first {
		t.groups = append(t.groups, group{example: e, from: first, to: len(t.labels)})
	}
}

// firstHeldOut returns the first group of the newest days, which are held out whole.
func (t *trainingSet) firstHeldOut() int {
	n := int(float64(len(t.groups)) * (1 - heldOutShare))
	for n > 0 && t.groups[n-1].day == t.groups[n].day {
		n--
	}
	return n
}

// totals returns the weighted sums of a group's predictions and of its labels.
func (t *trainingSet) totals(g group, predictions []float32) (predicted, labelled float32) {
	for i := g.from; i < g.to; i++ {
		predicted += t.weights[i] * predictions[i]
		labelled += t.weights[i] * t.labels[i]
	}
	return predicted, labelled
}

// logLikelihood says how likely the groups' views were under the predictions.
func (t *trainingSet) logLikelihood(groups []group, predictions []float32) (sum float64) {
	for _, g := range groups {
		predicted, _ := t.totals(g, predictions)
		for i := g.from; i < g.to; i++ {
			if t.labels[i] > 0 {
				sum += float64(t.weights[i]*t.labels[i]) * math.Log(float64(predictions[i]/predicted)+minShare)
			}
		}
	}
	return sum
}
