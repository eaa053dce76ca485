package sqlscan

import (
	"errors"
	"fmt"
	"go/ast"
	"go/constant"
	"go/token"
	"go/types"
	"maps"
	"strings"
)

// choices says which option an evaluation takes wherever there are several: which caller
// of a function, which assignment to a variable, or which literal of a struct. One
// choice serves all of a function's parameters, or all of a struct's fields, so that one
// caller's table is never paired with another caller's columns.
type choices map[any]int

// undecided stops an evaluation that has come to a choice not yet made.
type undecided struct {
	subject any
	options int
}

func (undecided) Error() string { return "a choice is not made yet" }

// possibleTexts returns every text that an expression can have, given the choices that
// are already made. When the evaluation comes to a new choice, it is run again for each
// option.
func (x *index) possibleTexts(expr ast.Expr, made choices) ([]string, error) {
	result, err := evaluation{index: x, made: made}.value(expr, 0)
	choice, isChoice := errors.AsType[undecided](err)
	if !isChoice {
		return result, err
	}
	var texts []string
	for option := range choice.options {
		next := maps.Clone(made)
		next[choice.subject] = option
		more, err := x.possibleTexts(expr, next)
		if err != nil {
			return nil, err
		}
		texts = append(texts, more...)
	}
	return texts, nil
}

// evaluation works out the value of an expression under one set of choices. Every value
// is a list of strings: a slice has one for each element, and a string has just one.
type evaluation struct {
	*index
	made  choices
	known map[types.Object]func() ([]string, error)
	depth int
}

// maxDepth ends the evaluation of a function that calls itself.
const maxDepth = 200

// pick returns the option that has been chosen for a subject, or the error undecided.
func pick[T any](e evaluation, subject any, options []T, expr ast.Expr) (picked T, err error) {
	if len(options) == 0 {
		return picked, unknown(expr)
	}
	option, ok := e.made[subject]
	if !ok {
		return picked, undecided{subject: subject, options: len(options)}
	}
	return options[option%len(options)], nil
}

func unknown(expr ast.Expr) error {
	return fmt.Errorf("the SQL depends on %s, which is known only at run time", types.ExprString(expr))
}

// with returns an evaluation in which a variable has a known value.
func (e evaluation) with(variable types.Object, value func() ([]string, error)) evaluation {
	known := map[types.Object]func() ([]string, error){}
	maps.Copy(known, e.known)
	known[variable] = value
	e.known = known
	return e
}

// value evaluates an expression. If that is a call, result says which of its results is wanted.
func (e evaluation) value(expr ast.Expr, result int) ([]string, error) {
	e.depth++
	if e.depth > maxDepth {
		return nil, unknown(expr)
	}
	if fixed := e.info.Types[expr].Value; fixed != nil {
		if fixed.Kind() == constant.String {
			return []string{constant.StringVal(fixed)}, nil
		}
		return []string{fixed.ExactString()}, nil
	}
	switch expr := ast.Unparen(expr).(type) {
	case *ast.BinaryExpr:
		parts, err := e.values(expr.X, expr.Y)
		return []string{strings.Join(parts, "")}, err
	case *ast.CompositeLit:
		return e.values(expr.Elts...)
	case *ast.KeyValueExpr:
		return e.value(expr.Value, 0)
	case *ast.IndexExpr:
		return e.element(expr, expr.X)
	case *ast.Ident:
		return e.variable(expr)
	case *ast.SelectorExpr:
		return e.field(expr)
	case *ast.CallExpr:
		return e.call(expr, result)
	}
	return nil, unknown(expr)
}

func (e evaluation) values(exprs ...ast.Expr) ([]string, error) {
	var all []string
	for _, expr := range exprs {
		value, err := e.value(expr, 0)
		if err != nil {
			return nil, err
		}
		all = append(all, value...)
	}
	return all, nil
}

// element picks one element of a slice or a map.
func (e evaluation) element(subject any, list ast.Expr) ([]string, error) {
	elements, err := e.value(list, 0)
	if err != nil {
		return nil, err
	}
	element, err := pick(e, subject, elements, list)
	return []string{element}, err
}

// variable applies every update that comes before the use, conditional or not, so
// a query with optional clauses is checked with all of them.
func (e evaluation) variable(name *ast.Ident) ([]string, error) {
	variable := e.info.Uses[name]
	if value, ok := e.known[variable]; ok {
		return value()
	}
	value, err := e.initialValue(variable, name)
	for _, update := range e.updates[variable] {
		if err == nil && update.End() < name.Pos() {
			earlier := value
			value, err = e.with(variable, func() ([]string, error) { return earlier, nil }).value(update, 0)
		}
	}
	return value, err
}

func (e evaluation) initialValue(variable types.Object, name *ast.Ident) ([]string, error) {
	if list, ok := e.rangesOver[variable]; ok {
		return e.element(variable, list)
	}
	if parameter, ok := e.parameters[variable]; ok {
		call, err := pick(e, parameter.function, e.calls[parameter.function], name)
		if err != nil {
			return nil, err
		}
		if parameter.position >= len(call.Args) {
			return nil, unknown(name)
		}
		return e.value(call.Args[parameter.position], 0)
	}
	source, err := pick(e, variable, e.assigned[variable], name)
	if err != nil {
		return nil, err
	}
	return e.value(source.value, source.result)
}

func (e evaluation) field(selector *ast.SelectorExpr) ([]string, error) {
	field := e.info.Uses[selector.Sel].Pos()
	structure := e.structOf[field]
	if structure == token.NoPos {
		return e.variable(selector.Sel) // It may be another package's variable.
	}
	literal, err := pick(e, structure, e.literals[structure], selector)
	if err != nil {
		return nil, err
	}
	if literal[field] == nil {
		return []string{""}, nil
	}
	return e.value(literal[field], 0)
}

// library holds the standard functions that statements are built with.
var library = map[string]func(args []string) string{
	"strings.Join":       func(args []string) string { return strings.Join(args[:len(args)-1], args[len(args)-1]) },
	"strings.ReplaceAll": func(args []string) string { return strings.ReplaceAll(args[0], args[1], args[2]) },
	"fmt.Sprintf": func(args []string) string {
		var operands []any
		for _, arg := range args[1:] {
			operands = append(operands, arg)
		}
		return fmt.Sprintf(strings.ReplaceAll(args[0], "%d", "%s"), operands...)
	},
}

func (e evaluation) call(call *ast.CallExpr, result int) ([]string, error) {
	if isConversion := e.info.Types[call.Fun].IsType(); isConversion {
		return e.value(call.Args[0], 0)
	}
	if apply, ok := library[types.ExprString(call.Fun)]; ok {
		args, err := e.values(call.Args...)
		if err != nil {
			return nil, err
		}
		return []string{apply(args)}, nil
	}
	callee := e.callee(call)
	function := e.functions[callee]
	if function == nil {
		return nil, unknown(call)
	}
	inside := e
	for variable, parameter := range e.parameters {
		if parameter.function == callee && parameter.position < len(call.Args) {
			inside = inside.with(variable, func() ([]string, error) { return e.value(call.Args[parameter.position], 0) })
		}
	}
	returned, err := pick(e, function, returnedValues(function.Body, result), call)
	if err != nil {
		return nil, err
	}
	return inside.value(returned, 0)
}

// returnedValues lists one of the results of each of a function's return statements.
func returnedValues(body *ast.BlockStmt, result int) []ast.Expr {
	var values []ast.Expr
	ast.Inspect(body, func(node ast.Node) bool {
		if statement, ok := node.(*ast.ReturnStmt); ok && result < len(statement.Results) {
			values = append(values, statement.Results[result])
		}
		_, isClosure := node.(*ast.FuncLit)
		return !isClosure
	})
	return values
}
