package sqlscan

import (
	"go/ast"
	"go/token"
	"go/types"
	"maps"

	"golang.org/x/tools/go/packages"
	"golang.org/x/tools/go/types/typeutil"
)

// index records where each variable, parameter and field can get its value.
type index struct {
	info *types.Info

	functions  map[types.Object]*ast.FuncDecl
	calls      map[types.Object][]*ast.CallExpr
	parameters map[types.Object]parameter
	assigned   map[types.Object][]assignment
	// updates holds the assignments that build on a variable's earlier value, such as +=.
	updates map[types.Object][]ast.Expr
	// rangesOver holds the list whose elements a loop variable takes.
	rangesOver map[types.Object]ast.Expr

	// A field is known by the position of its declaration, which the instances of a
	// generic type share. A struct is known by its first field.
	structOf map[token.Pos]token.Pos
	literals map[token.Pos][]map[token.Pos]ast.Expr
}

type parameter struct {
	function types.Object
	position int
}

// assignment gives a variable a value, or one of the results of a call.
type assignment struct {
	value  ast.Expr
	result int
}

func newIndex(loaded []*packages.Package) *index {
	x := &index{
		info: &types.Info{
			Types:      map[ast.Expr]types.TypeAndValue{},
			Defs:       map[*ast.Ident]types.Object{},
			Uses:       map[*ast.Ident]types.Object{},
			Selections: map[*ast.SelectorExpr]*types.Selection{},
		},
		functions:  map[types.Object]*ast.FuncDecl{},
		calls:      map[types.Object][]*ast.CallExpr{},
		parameters: map[types.Object]parameter{},
		assigned:   map[types.Object][]assignment{},
		updates:    map[types.Object][]ast.Expr{},
		rangesOver: map[types.Object]ast.Expr{},
		structOf:   map[token.Pos]token.Pos{},
		literals:   map[token.Pos][]map[token.Pos]ast.Expr{},
	}
	for _, pkg := range loaded {
		maps.Copy(x.info.Types, pkg.TypesInfo.Types)
		maps.Copy(x.info.Defs, pkg.TypesInfo.Defs)
		maps.Copy(x.info.Uses, pkg.TypesInfo.Uses)
		maps.Copy(x.info.Selections, pkg.TypesInfo.Selections)
		for _, file := range pkg.Syntax {
			for node := range ast.Preorder(file) {
				x.add(node)
			}
		}
	}
	return x
}

func (x *index) add(node ast.Node) {
	switch node := node.(type) {
	case *ast.FuncDecl:
		function := x.info.Defs[node.Name]
		x.functions[function] = node
		x.addParameters(function, node.Type)
	case *ast.CallExpr:
		callee := x.callee(node)
		x.calls[callee] = append(x.calls[callee], node)
	case *ast.AssignStmt:
		for i, target := range node.Lhs {
			if node.Tok == token.ADD_ASSIGN {
				x.addAssignment(target, []ast.Expr{&ast.BinaryExpr{X: target, Op: token.ADD, Y: node.Rhs[0]}}, 0)
			} else {
				x.addAssignment(target, node.Rhs, i)
			}
		}
	case *ast.ValueSpec:
		for i, name := range node.Names {
			x.addAssignment(name, node.Values, i)
		}
	case *ast.RangeStmt:
		if name, ok := node.Value.(*ast.Ident); ok {
			x.rangesOver[x.info.ObjectOf(name)] = node.X
		}
	case *ast.CompositeLit:
		x.addLiteral(node)
	}
}

func (x *index) callee(call *ast.CallExpr) types.Object {
	callee := typeutil.Callee(x.info, call)
	if function, ok := callee.(*types.Func); ok {
		return function.Origin()
	}
	return callee
}

func (x *index) addParameters(function types.Object, signature *ast.FuncType) {
	position := 0
	for _, field := range signature.Params.List {
		for _, name := range field.Names {
			x.parameters[x.info.Defs[name]] = parameter{function: function, position: position}
			position++
		}
	}
}

// addAssignment records that target, which is at a position on the left of an
// assignment, gets its value from the expressions on the right.
func (x *index) addAssignment(target ast.Expr, right []ast.Expr, position int) {
	name, ok := target.(*ast.Ident)
	if !ok || len(right) == 0 {
		return
	}
	variable := x.info.ObjectOf(name)
	source := assignment{value: right[0], result: position}
	if len(right) > 1 {
		source = assignment{value: right[position]}
	}
	if closure, ok := source.value.(*ast.FuncLit); ok {
		x.functions[variable] = &ast.FuncDecl{Type: closure.Type, Body: closure.Body}
		x.addParameters(variable, closure.Type)
	}
	for node := range ast.Preorder(source.value) {
		if used, ok := node.(*ast.Ident); ok && x.info.Uses[used] == variable {
			x.updates[variable] = append(x.updates[variable], source.value)
			return
		}
	}
	x.assigned[variable] = append(x.assigned[variable], source)
}

func (x *index) addLiteral(literal *ast.CompositeLit) {
	structure, ok := x.info.TypeOf(literal).Underlying().(*types.Struct)
	if !ok || len(literal.Elts) == 0 {
		return
	}
	first := structure.Field(0).Pos()
	values := map[token.Pos]ast.Expr{}
	for i, element := range literal.Elts {
		field := structure.Field(i).Pos()
		if pair, ok := element.(*ast.KeyValueExpr); ok {
			field = x.info.Uses[pair.Key.(*ast.Ident)].Pos()
			element = pair.Value
		}
		values[field] = element
		x.structOf[field] = first
	}
	x.literals[first] = append(x.literals[first], values)
}
