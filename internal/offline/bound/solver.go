package bound

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
)

// Solution is the traffic of the relaxed optimum, in bytes. Only its cost is a
// bound: a real cache can go below either figure by raising the other.
type Solution struct{ Filled, Redirected float64 }

// Solver is an installed linear-programming solver.
type Solver struct {
	name      string
	arguments []string
	// read takes the fields of each line of the solver's solution file.
	read func(lines [][]string) report
}

// report is what a solution file says, with its numbers still as text.
type report struct {
	filled, redirected string
	optimal            bool
}

const programFile, solutionFile = "program.lp", "solution.txt"

var solvers = []Solver{
	{name: "clp", arguments: []string{programFile, "-solve", "-solution", solutionFile}, read: readCLP},
	{name: "glpsol", arguments: []string{"--lp", programFile, "--write", solutionFile}, read: readGLPK},
}

// FindSolver returns CLP if it is installed, and otherwise GLPK.
func FindSolver() (Solver, error) {
	for _, solver := range solvers {
		if _, err := exec.LookPath(solver.name); err == nil {
			return solver, nil
		}
	}
	return Solver{}, errors.New("the optimal bound needs a solver, and neither clp nor glpsol is on the PATH: " +
		"install coinor-clp or glpk-utils (Debian), or clp or glpk (Homebrew)")
}

// Solve bounds the problem for a cache of the given capacity and cost ratio.
func (s Solver) Solve(ctx context.Context, p *Problem, capacity int64, alpha float64) (Solution, error) {
	dir, err := os.MkdirTemp("", "advisor-bound-")
	if err != nil {
		return Solution{}, err
	}
	defer os.RemoveAll(dir)
	file, err := os.Create(filepath.Join(dir, programFile))
	if err != nil {
		return Solution{}, err
	}
	if err := errors.Join(p.write(file, capacity, alpha), file.Close()); err != nil {
		return Solution{}, fmt.Errorf("write the linear program: %w", err)
	}
	cmd := exec.CommandContext(ctx, s.name, s.arguments...)
	cmd.Dir = dir
	output, err := cmd.CombinedOutput()
	if err != nil {
		return Solution{}, s.failure(err, output)
	}
	solution, err := s.readSolution(filepath.Join(dir, solutionFile), p.unit())
	if err != nil {
		return Solution{}, s.failure(err, output)
	}
	return solution, nil
}

// failure adds the end of the solver's output to an error.
func (s Solver) failure(err error, output []byte) error {
	const shownBytes = 300
	tail := output[max(len(output)-shownBytes, 0):]
	return fmt.Errorf("%s: %w; its output ends: %q", s.name, err, bytes.TrimSpace(tail))
}

func (s Solver) readSolution(path string, unit float64) (Solution, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return Solution{}, err
	}
	var lines [][]string
	for line := range strings.Lines(string(text)) {
		if fields := strings.Fields(line); len(fields) > 3 {
			lines = append(lines, fields)
		}
	}
	found := s.read(lines)
	if !found.optimal {
		return Solution{}, errors.New("no optimum was found")
	}
	filled, filledErr := strconv.ParseFloat(found.filled, 64)
	redirected, redirectedErr := strconv.ParseFloat(found.redirected, 64)
	solution := Solution{Filled: max(filled, 0) * unit, Redirected: max(redirected, 0) * unit}
	return solution, errors.Join(filledErr, redirectedErr)
}

// readCLP reads "Optimal - objective value V", then "INDEX NAME VALUE COST" for
// each column that is not zero.
func readCLP(lines [][]string) report {
	found := report{filled: "0", redirected: "0"}
	for _, fields := range lines {
		switch {
		case fields[0] == "Optimal":
			found.optimal = true
		case fields[1] == "filled":
			found.filled = fields[2]
		case fields[1] == "redirected":
			found.redirected = fields[2]
		}
	}
	return found
}

// readGLPK reads "s bas ROWS COLUMNS f f V", where the two f say that the primal and
// the dual solution are feasible, and then "j COLUMN STATUS VALUE COST" for each
// column. The columns have no names, but the program starts with the two totals.
func readGLPK(lines [][]string) report {
	var optimal bool
	var values []string
	for _, fields := range lines {
		switch {
		case fields[0] == "s" && len(fields) > 5:
			optimal = fields[4] == "f" && fields[5] == "f"
		case fields[0] == "j":
			values = append(values, fields[3])
		}
	}
	if len(values) < 2 {
		return report{}
	}
	return report{filled: values[0], redirected: values[1], optimal: optimal}
}
