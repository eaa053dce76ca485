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
	// read returns the values of the program's first two columns.
	read func(lines [][]string) (values []string, optimal bool)
}

const programFile, solutionFile = "program.lp", "solution.txt"

var solvers = []Solver{
	{"clp", []string{programFile, "-solve", "-solution", solutionFile}, readCLP},
	{"glpsol", []string{"--lp", programFile, "--write", solutionFile}, readGLPK},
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
	log, err := cmd.CombinedOutput()
	if err == nil {
		var solution Solution
		solution, err = s.readSolution(filepath.Join(dir, solutionFile), p.unit())
		if err == nil {
			return solution, nil
		}
	}
	return Solution{}, fmt.Errorf("%s: %w; its last words: %q", s.name, err, bytes.TrimSpace(log[max(len(log)-300, 0):]))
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
	values, optimal := s.read(lines)
	if !optimal {
		return Solution{}, errors.New("no optimum was found")
	}
	filled, err1 := strconv.ParseFloat(values[0], 64)
	redirected, err2 := strconv.ParseFloat(values[1], 64)
	return Solution{max(filled, 0) * unit, max(redirected, 0) * unit}, errors.Join(err1, err2)
}

// readCLP reads "Optimal - objective value V", then "INDEX NAME VALUE COST" for
// each column that is not zero.
func readCLP(lines [][]string) (values []string, optimal bool) {
	values = []string{"0", "0"}
	for _, fields := range lines {
		switch {
		case fields[0] == "Optimal":
			optimal = true
		case fields[1] == "filled":
			values[0] = fields[2]
		case fields[1] == "redirected":
			values[1] = fields[2]
		}
	}
	return values, optimal
}

// readGLPK reads "s bas ROWS COLUMNS f f V", where each f says that one side is
// feasible, and "j COLUMN STATUS VALUE COST".
func readGLPK(lines [][]string) (values []string, optimal bool) {
	for _, fields := range lines {
		switch {
		case fields[0] == "s" && len(fields) > 5:
			optimal = fields[4] == "f" && fields[5] == "f"
		case fields[0] == "j":
			values = append(values, fields[3])
		}
	}
	return values, optimal && len(values) >= 2
}
