// Package sqlscan finds, in the module's source, every SQL statement that the
// product can send to Postgres, so that a test can check each against the schema.
//
// It starts at each call of pgx's Exec, Query, QueryRow or Queue, and works out
// the text of the SQL argument. Take this call:
//
//	for _, table := range []string{"plan", "run"} {
//		tx.Exec(ctx, `DELETE FROM `+table+` WHERE `+condition)
//	}
//
// The variable table has two possible values. If condition is a parameter, it has
// one value for each caller. Every combination is a statement of its own.
//
// Where a statement's rows are scanned into a struct by name, the package also finds
// that struct, so that the test can compare its fields with the statement's columns.
//
// A statement that depends on a value known only at run time is an error, unless
// its function has a comment that starts with "Not prepared:" and gives the reason.
package sqlscan

import (
	"errors"
	"fmt"
	"go/ast"
	"go/types"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/tools/go/packages"
)

const (
	driver    = "github.com/jackc/pgx/v5"
	exemption = "Not prepared:"
)

// Statement is one SQL statement, and the place in the source that sends it.
type Statement struct {
	SQL, Position string
	// Result is nil unless the statement's rows are scanned into a struct by name.
	Result *Result
}

// Find returns the statements of those packages that match the pattern and import
// pgx. It leaves out the packages that exist only to support tests. A statement
// whose rows are scanned by name is listed again with each struct that takes them.
func Find(pattern string) ([]Statement, error) {
	loaded, err := load(pattern)
	if err != nil {
		return nil, err
	}
	f := &finder{index: newIndex(loaded), seen: map[string]bool{}}
	for _, pkg := range loaded {
		for _, file := range pkg.Syntax {
			for _, declaration := range file.Decls {
				if !isExempt(file, declaration) {
					f.search(pkg, declaration)
				}
			}
		}
	}
	return f.statements, errors.Join(f.problems...)
}

// finder collects the results of Find.
type finder struct {
	*index
	statements []Statement
	problems   []error
	// seen holds the statements that have been listed without a Result.
	seen map[string]bool
}

func (f *finder) search(pkg *packages.Package, declaration ast.Decl) {
	for node := range ast.Preorder(declaration) {
		if sql := f.sqlArgument(node); sql != nil {
			f.add(sql, pkg.Fset.Position(sql.Pos()).String(), nil)
		}
	}
	for _, scan := range namedScans(pkg, declaration) {
		position := pkg.Fset.Position(scan.function.Pos()).String()
		sql := f.queryOf(scan)
		if sql == nil {
			f.problems = append(f.problems, fmt.Errorf("%s: cannot tell which query these rows come from; run it in the same function", position))
			continue
		}
		f.add(sql, position, &scan.result)
	}
}

// add lists every statement that an expression can stand for.
func (f *finder) add(expr ast.Expr, position string, result *Result) {
	texts, err := f.possibleTexts(expr, choices{})
	if err != nil {
		f.problems = append(f.problems,
			fmt.Errorf("%s: %w; make it constant, or add a comment %q to the function", position, err, exemption+" why"))
	}
	for _, sql := range split(strings.Join(texts, "\n;")) {
		if result == nil {
			if f.seen[sql] {
				continue
			}
			f.seen[sql] = true
		}
		f.statements = append(f.statements, Statement{SQL: sql, Position: position, Result: result})
	}
}

// load type-checks the packages that use the driver. Listing them first is much
// faster than type-checking the whole module.
func load(pattern string) ([]*packages.Package, error) {
	listed, err := packages.Load(&packages.Config{Mode: packages.NeedName | packages.NeedImports}, pattern)
	if err != nil {
		return nil, err
	}
	var paths []string
	for _, pkg := range listed {
		usesDriver := pkg.Imports[driver] != nil || pkg.Imports[driver+"/pgxpool"] != nil
		supportsTests := strings.Contains(pkg.PkgPath, "/testenv") && !strings.Contains(pkg.PkgPath, "/testdata")
		if usesDriver && !supportsTests {
			paths = append(paths, pkg.PkgPath)
		}
	}
	const mode = packages.NeedName | packages.NeedSyntax | packages.NeedTypes | packages.NeedTypesInfo
	loaded, err := packages.Load(&packages.Config{Mode: mode}, paths...)
	if err == nil && packages.PrintErrors(loaded) > 0 {
		return nil, errors.New("the packages do not compile")
	}
	return loaded, err
}

// sqlArgument returns the SQL that a node passes to the driver, or nil if the node is
// no such call. It goes by the method's name, so that it also knows the interfaces
// that stand for a pool or a transaction.
func (x *index) sqlArgument(node ast.Node) ast.Expr {
	call, ok := node.(*ast.CallExpr)
	if !ok {
		return nil
	}
	method, ok := x.callee(call).(*types.Func)
	if !ok || !slices.Contains([]string{"Exec", "Query", "QueryRow", "Queue"}, method.Name()) {
		return nil
	}
	parameters := method.Signature().Params()
	for i := range parameters.Len() {
		if parameters.At(i).Type() == types.Typ[types.String] {
			return call.Args[i]
		}
	}
	return nil
}

func isExempt(file *ast.File, declaration ast.Decl) bool {
	start := declaration.Pos()
	if function, ok := declaration.(*ast.FuncDecl); ok && function.Doc != nil {
		start = function.Doc.Pos()
	}
	return slices.ContainsFunc(file.Comments, func(comment *ast.CommentGroup) bool {
		return comment.Pos() >= start && comment.End() <= declaration.End() && strings.Contains(comment.Text(), exemption)
	})
}

// oneStatement matches up to a semicolon that is outside quotes and comments.
var oneStatement = regexp.MustCompile(`(?s)(?:'[^']*'|\$\$.*?\$\$|--[^\n]*|[^;])+`)

func split(sql string) []string {
	var statements []string
	for _, match := range oneStatement.FindAllString(sql, -1) {
		if statement := strings.TrimSpace(match); statement != "" {
			statements = append(statements, statement)
		}
	}
	return statements
}
