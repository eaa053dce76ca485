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
	"golang.org/x/tools/go/types/typeutil"
)

const (
	driver    = "github.com/jackc/pgx/v5"
	exemption = "Not prepared:"
)

// Statement is one SQL statement, and the place in the source that sends it.
type Statement struct{ SQL, Position string }

// Find returns the statements of those packages that match the pattern and import
// pgx. It leaves out the packages that exist only to support tests.
func Find(pattern string) ([]Statement, error) {
	loaded, err := load(pattern)
	if err != nil {
		return nil, err
	}
	source := newIndex(loaded)
	var statements []Statement
	var problems []error
	seen := map[string]bool{}
	for _, pkg := range loaded {
		for _, argument := range sqlArguments(pkg) {
			position := pkg.Fset.Position(argument.Pos()).String()
			texts, err := source.possibleTexts(argument, choices{})
			if err != nil {
				problems = append(problems, fmt.Errorf("%s: %w; make it constant, or add a comment %q to the function", position, err, exemption+" why"))
			}
			for _, sql := range split(strings.Join(texts, "\n;")) {
				if !seen[sql] {
					seen[sql] = true
					statements = append(statements, Statement{SQL: sql, Position: position})
				}
			}
		}
	}
	return statements, errors.Join(problems...)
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

// sqlArguments returns the expressions that a package passes to the driver as SQL.
func sqlArguments(pkg *packages.Package) []ast.Expr {
	var arguments []ast.Expr
	for _, file := range pkg.Syntax {
		for _, declaration := range file.Decls {
			if isExempt(file, declaration) {
				continue
			}
			for node := range ast.Preorder(declaration) {
				call, ok := node.(*ast.CallExpr)
				if !ok {
					continue
				}
				if position := sqlParameter(typeutil.Callee(pkg.TypesInfo, call)); position >= 0 {
					arguments = append(arguments, call.Args[position])
				}
			}
		}
	}
	return arguments
}

// sqlParameter returns which parameter of a method takes SQL, or -1. It goes by
// names, so that it also knows the interfaces that stand for a pool or a transaction.
func sqlParameter(callee types.Object) int {
	method, ok := callee.(*types.Func)
	if !ok || !slices.Contains([]string{"Exec", "Query", "QueryRow", "Queue"}, method.Name()) {
		return -1
	}
	return slices.IndexFunc(slices.Collect(method.Signature().Params().Variables()), func(parameter *types.Var) bool {
		return parameter.Type() == types.Typ[types.String]
	})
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
