package forecast

import (
	"math"
	"runtime"
	"sync"
	"sync/atomic"
)

// table is the training sample: a row for each sampled title of each lesson.
type table struct {
	width    int
	cells    []float32
	shares   []float32 // what came
	lasts    []float32 // the share on the last known day
	weights  []float32
	stages   []stage
	groups   []group
	openings int // releases among the rows
}

// group is the rows of one lesson.
type group struct {
	lesson
	from, to int
}

func (t *table) row(i int) []float32 { return t.cells[i*t.width : (i+1)*t.width] }

// tabulator writes a row for each title that matters in a lesson, and for a
// weighted sample of the rest.
type tabulator struct {
	model    *model
	mix      *mix
	write    func(cells []float32, s *scene, c *candidate) []float32
	rowsEach float64

	eve    *eve
	scene  *scene
	actual []float32 // for each title; zero between lessons
}

// tabulate works on several days at once, and joins them in order.
func (m *model) tabulate(v *view, lessons []lesson, by *mix, width int, write func([]float32, *scene, *candidate) []float32) *table {
	var days [][]lesson
	for from, i := 0, 1; i <= len(lessons); i++ {
		if i == len(lessons) || lessons[i].day != lessons[from].day {
			days, from = append(days, lessons[from:i]), i
		}
	}
	parts, rowsEach := make([]table, len(days)), min(maxRows/float64(len(lessons)), maxRowsEach)
	var next atomic.Int64
	var wg sync.WaitGroup
	for range min(runtime.GOMAXPROCS(0), maxWorkers) {
		wg.Go(func() {
			w := tabulator{m, by, write, rowsEach, newEve(v, m.slots), newScene(v.world), make([]float32, v.titles)}
			for i := next.Add(1) - 1; i < int64(len(days)); i = next.Add(1) - 1 {
				w.addDay(&parts[i], days[i])
			}
		})
	}
	wg.Wait()
	return join(parts, width)
}

// maxWorkers bounds memory: each has its own frames.
const maxWorkers = 8

func join(parts []table, width int) *table {
	cells := 0
	for _, p := range parts {
		cells += len(p.cells)
	}
	t := &table{width: width, cells: make([]float32, 0, cells)}
	for _, p := range parts {
		for _, g := range p.groups {
			t.groups = append(t.groups, group{g.lesson, g.from + len(t.shares), g.to + len(t.shares)})
		}
		t.cells, t.shares, t.lasts = append(t.cells, p.cells...), append(t.shares, p.shares...), append(t.lasts, p.lasts...)
		t.weights, t.stages, t.openings = append(t.weights, p.weights...), append(t.stages, p.stages...), t.openings+p.openings
	}
	return t
}

func (w *tabulator) addDay(t *table, lessons []lesson) {
	var pops []int
	for _, l := range lessons {
		pops = append(pops, l.pop)
	}
	w.eve.turnTo(lessons[0].day, pops)
	opened := map[int32]bool{}
	for _, l := range lessons {
		day := w.eve.series[l.pop].on(l.day)
		for _, v := range day.views {
			w.actual[v.Title] = v.Views / day.total
		}
		w.addLesson(t, l, opened)
		for _, v := range day.views {
			w.actual[v.Title] = 0
		}
	}
	t.openings = len(opened)
}

func (w *tabulator) addLesson(t *table, l lesson, opened map[int32]bool) {
	s, from := w.scene, len(t.shares)
	s.look(w.eve, l.pop)
	s.gather()
	s.weigh(w.mix, w.model.parts())
	for i := range s.candidates {
		c := &s.candidates[i]
		chance := min(1, w.rowsEach*float64(max(c.share, w.actual[c.title])))
		if uniform(uint64(l.day), uint64(l.pop), uint64(c.title)+2) >= chance {
			continue
		}
		if c.stage == opening {
			opened[c.title] = true
		}
		t.cells, t.stages = w.write(t.cells, s, c), append(t.stages, c.stage)
		t.shares, t.lasts = append(t.shares, w.actual[c.title]), append(t.lasts, s.own.pasts[c.title].last)
		t.weights = append(t.weights, l.weight/float32(chance))
	}
	if len(t.shares) > from {
		t.groups = append(t.groups, group{l, from, len(t.shares)})
	}
}

// heldOutFrom returns the first group of the newest days, which are held out whole.
func (t *table) heldOutFrom() int {
	n := int(float64(len(t.groups)) * (1 - heldOutShare))
	for n > 0 && t.groups[n-1].day == t.groups[n].day {
		n--
	}
	return n
}

// totals returns the weighted sums of a group's odds and of its actual shares.
func (t *table) totals(g group, odds []float32) (promised, came float32) {
	for i := g.from; i < g.to; i++ {
		promised += t.weights[i] * odds[i]
		came += t.weights[i] * t.shares[i]
	}
	return promised, came
}

// likelihood is the logarithm of how likely the groups' views were under the odds.
func (t *table) likelihood(groups []group, odds []float32) (sum float64) {
	for _, g := range groups {
		promised, _ := t.totals(g, odds)
		for i := g.from; i < g.to; i++ {
			if t.shares[i] > 0 {
				sum += float64(t.weights[i]*t.shares[i]) * math.Log(float64(odds[i]/promised)+minShare)
			}
		}
	}
	return sum
}
