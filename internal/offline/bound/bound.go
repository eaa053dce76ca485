// Package bound finds a cost that no cache can go below on a trace. It lets a cache that
// knows the future fill, keep and redirect fractions of chunks, which makes its best
// choices the solution of a linear program. Add the requests to a Problem, and pass that
// to Solver.Solve.
//
// The program is that of Mokhtarian and Jacobsen's Cafe paper, with two changes:
//
//   - Each fill is charged in full to its own chunk. The paper charges half of every
//     fill and eviction, and names the wrong chunk in its equations 12a and 12b.
//   - There are variables for each request of a chunk, and not for each chunk at each
//     moment.
package bound

import (
	"bufio"
	"fmt"
	"io"

	"cacheadvisor/internal/shared/cachepolicy"
)

// maxAccesses limits the size of a program. An access is one chunk of one request. A
// fifth of this limit takes a solver seconds, and the time grows steeply.
const maxAccesses = 50_000

var errTooLarge = fmt.Errorf("the optimal bound takes a trace of at most %d chunk requests: "+
	"give it a sample, or use psychic, which takes any size", maxAccesses)

// Problem is a trace to be bounded.
type Problem struct {
	requests []request
	accesses int
	// sizes has the least size seen for each chunk, which keeps the bound
	// sound on a trace that gives one chunk several.
	sizes map[cachepolicy.Key]int64
	bytes int64
}

type request struct {
	cachepolicy.Request
	bytes   int64
	counted bool
}

// Add appends a request for the given number of bytes. A request that is not counted is
// part of the warm-up, so filling or redirecting it costs nothing.
func (p *Problem) Add(r cachepolicy.Request, bytes int64, counted bool) error {
	p.accesses += r.More + 1
	if p.accesses > maxAccesses {
		return errTooLarge
	}
	if p.sizes == nil {
		p.sizes = map[cachepolicy.Key]int64{}
	}
	for key := range r.Keys() {
		if size, seen := p.sizes[key]; !seen || r.Size < size {
			p.sizes[key] = r.Size
		}
	}
	p.requests = append(p.requests, request{Request: r, bytes: bytes, counted: counted})
	p.bytes += bytes
	return nil
}

// unit is the number of bytes that the program calls 1. It is the mean size of an
// access, because solvers are most accurate with numbers near 1.
func (p *Problem) unit() float64 { return max(float64(p.bytes)/float64(max(p.accesses, 1)), 1) }

// write writes the program in CPLEX LP format.
//
// The paper has a variable for every chunk at every moment. But nothing is
// gained by evicting between two requests for a chunk rather than straight after
// the first, so it is enough to have, for each access n to a chunk:
//
//	f<n>  the part of it that is filled
//	k<n>  the part kept until the same chunk's next access
//
// and for each request t, r<t>, the part redirected, and o<t>, the room in use
// afterwards. The program grows with the trace, not with its square.
func (p *Problem) write(w io.Writer, capacity int64, alpha float64) error {
	out := bufio.NewWriter(w)
	fill, redirect := cachepolicy.Costs(alpha)
	// The solvers number columns as they meet them, so these two come first.
	fmt.Fprintf(out, "Minimize\ncost: %.15g filled + %.15g redirected\nSubject To\no0 = 0\n", fill, redirect)
	kept := map[cachepolicy.Key]int{}
	n := 0
	for t, r := range p.requests {
		p.writeRequest(out, t+1, n, r, kept, capacity)
		n += r.More + 1
	}
	p.writeTotals(out)
	fmt.Fprintln(out, "End")
	return out.Flush()
}

// writeRequest writes the constraints of request t, whose first access is n. kept has
// the latest access to each chunk, and is updated.
func (p *Problem) writeRequest(out io.Writer, t, n int, r request, kept map[cachepolicy.Key]int, capacity int64) {
	// These are the terms for the room in use during the request, and after it.
	var during, after []byte
	for key := range r.Keys() {
		size := float64(p.sizes[key]) / p.unit()
		present := fmt.Sprintf("f%d", n)
		during = fmt.Appendf(during, " + %.15g f%d\n", size, n)
		after = fmt.Appendf(after, " + %.15g k%d\n", size, n)
		if previous, seen := kept[key]; seen {
			present += fmt.Sprintf(" + k%d", previous)
			after = fmt.Appendf(after, " - %.15g k%d\n", size, previous)
		}
		// What is served must be present, and so must what is kept.
		fmt.Fprintf(out, "%s + r%d >= 1\n%s - k%d >= 0\n", present, t, present, n)
		kept[key] = n
		n++
	}
	fmt.Fprintf(out, "o%d%s <= %.15g\n", t-1, during, float64(capacity)/p.unit())
	fmt.Fprintf(out, "o%d - o%d%s = 0\n", t-1, t, after)
}

// writeTotals defines the variables "filled" and "redirected" as sums over the counted
// requests.
func (p *Problem) writeTotals(out io.Writer) {
	filled := []byte("- filled\n")
	redirected := []byte("- redirected\n")
	n := 0
	for t, r := range p.requests {
		for key := range r.Keys() {
			if r.counted {
				filled = fmt.Appendf(filled, " + %.15g f%d\n", float64(p.sizes[key])/p.unit(), n)
			}
			n++
		}
		if r.counted {
			redirected = fmt.Appendf(redirected, " + %.15g r%d\n", float64(r.bytes)/p.unit(), t+1)
		}
	}
	fmt.Fprintf(out, "%s = 0\n%s = 0\n", filled, redirected)
}
