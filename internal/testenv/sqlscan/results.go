package sqlscan

import (
	"errors"
	"fmt"
	"go/ast"
	"go/types"
	"reflect"
	"slices"
	"strings"

	"golang.org/x/tools/go/packages"
)

// byName holds the generic functions that scan columns into a struct's fields by
// name. The value says whether the function allows a field that has no column.
var byName = map[string]bool{
	"RowToStructByName":          false,
	"RowToStructByNameLax":       true,
	"RowToAddrOfStructByName":    false,
	"RowToAddrOfStructByNameLax": true,
	"ForEachNamed":               false,
	"ForEachNamedLax":            true,
}

// Result is the struct that a statement's rows are scanned into.
type Result struct {
	Type string
	// Fields includes the fields of embedded structs.
	Fields []string
	// Lax says that a field may have no column.
	Lax bool
}

// Check returns an error unless each column has one field, and each field that
// needs a column has one. pgx would find this out only on reading a row.
func (r Result) Check(columns []string) error {
	var problems []error
	for _, column := range columns {
		if n := countMatches(r.Fields, column); n != 1 {
			problems = append(problems, fmt.Errorf("the column %s matches %d fields of %s", column, n, r.Type))
		}
	}
	for _, field := range r.Fields {
		n := countMatches(columns, field)
		if n > 1 || n == 0 && !r.Lax {
			problems = append(problems, fmt.Errorf("the field %s of %s matches %d columns", field, r.Type, n))
		}
	}
	return errors.Join(problems...)
}

// countMatches ignores case and underscores, as pgx does.
func countMatches(names []string, wanted string) int {
	wanted = strings.ReplaceAll(wanted, "_", "")
	matches := 0
	for _, name := range names {
		if strings.EqualFold(strings.ReplaceAll(name, "_", ""), wanted) {
			matches++
		}
	}
	return matches
}

// namedScan is one use of a function of byName.
type namedScan struct {
	function *ast.Ident
	// enclosing holds the nodes around the use, with the outermost first.
	enclosing []ast.Node
	result    Result
}

// namedScans lists the places where a declaration scans rows into a struct by name.
func namedScans(pkg *packages.Package, declaration ast.Decl) []namedScan {
	var scans []namedScan
	ast.PreorderStack(declaration, nil, func(node ast.Node, enclosing []ast.Node) bool {
		function, ok := node.(*ast.Ident)
		if !ok {
			return true
		}
		lax, isByName := byName[function.Name]
		typeArguments := pkg.TypesInfo.Instances[function].TypeArgs
		if !isByName || typeArguments.Len() == 0 {
			return true
		}
		// A helper that passes its own type parameter on is checked where it is called.
		row := typeArguments.At(0)
		if structure, ok := row.Underlying().(*types.Struct); ok {
			result := Result{Type: row.String(), Fields: fieldNames(structure), Lax: lax}
			scans = append(scans, namedScan{function: function, enclosing: slices.Clone(enclosing), result: result})
		}
		return true
	})
	return scans
}

// fieldNames lists the names that pgx looks for among the columns.
func fieldNames(structure *types.Struct) []string {
	var names []string
	for i := range structure.NumFields() {
		field := structure.Field(i)
		inner, isStruct := field.Type().Underlying().(*types.Struct)
		tag := reflect.StructTag(structure.Tag(i)).Get("db")
		switch {
		case field.Embedded() && isStruct:
			names = append(names, fieldNames(inner)...)
		case !field.Exported() || tag == "-":
			// pgx leaves the field alone.
		case tag != "":
			names = append(names, tag)
		default:
			names = append(names, field.Name())
		}
	}
	return names
}

// queryOf returns the SQL whose rows a scan reads, or nil. It knows these three forms:
//
//	collect(ctx, q, pgx.RowToStructByName[T], sql)
//
//	rows, _ := q.Query(ctx, sql)
//	ForEachNamed(rows, visit)
//
//	batch.Queue(sql).Query(func(rows pgx.Rows) error { ... })
func (x *index) queryOf(scan namedScan) ast.Expr {
	for _, node := range slices.Backward(scan.enclosing) {
		call, ok := node.(*ast.CallExpr)
		if !ok {
			continue
		}
		if sql := x.argumentNamed(call, "sql"); sql != nil {
			return sql
		}
		if sql := x.sqlArgument(x.sourceOf(x.argumentNamed(call, "rows"))); sql != nil {
			return sql
		}
		if method, ok := call.Fun.(*ast.SelectorExpr); ok && method.Sel.Name == "Query" {
			return x.sqlArgument(method.X)
		}
	}
	return nil
}

// argumentNamed returns what a call passes for the parameter of that name, or nil.
func (x *index) argumentNamed(call *ast.CallExpr, name string) ast.Expr {
	function, ok := x.callee(call).(*types.Func)
	if !ok {
		return nil
	}
	parameters := function.Signature().Params()
	for i := range min(parameters.Len(), len(call.Args)) {
		if parameters.At(i).Name() == name {
			return call.Args[i]
		}
	}
	return nil
}

// sourceOf returns the value that was last assigned to a variable above its use, or nil.
func (x *index) sourceOf(use ast.Expr) ast.Expr {
	name, ok := use.(*ast.Ident)
	if !ok {
		return nil
	}
	for _, source := range slices.Backward(x.assigned[x.info.Uses[name]]) {
		if source.value.End() < name.Pos() {
			return source.value
		}
	}
	return nil
}
