package test

import (
	"flag"
	"fmt"
	"go/constant"
	"go/types"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/tools/go/packages"

	"cacheadvisor/internal/testenv/harness"
)

// A program that was written against a release must work with every later one.
// testdata/released holds what the releases offered, one fact on each line, and these
// tests fail if a line is no longer true. New names, commands and flags are free.

var recordRelease = flag.Bool("record-release", false, "add what this checkout offers to testdata/released")

func TestReleasedGoAPIIsKept(t *testing.T) {
	t.Parallel()
	loaded, err := packages.Load(&packages.Config{Mode: packages.NeedName | packages.NeedTypes},
		"cacheadvisor/forecast", "cacheadvisor/fillplan", "cacheadvisor/db", "cacheadvisor/migrations")
	if err != nil || packages.PrintErrors(loaded) > 0 {
		t.Fatalf("load the packages: %v", err)
	}
	api := &goAPI{facts: map[string]bool{}, described: map[*types.TypeName]bool{}}
	for _, pkg := range loaded {
		for _, name := range pkg.Types.Scope().Names() {
			api.addObject(pkg.Types.Scope().Lookup(name))
		}
	}
	for _, fact := range lostSinceRelease(t, "api.txt", api.facts) {
		t.Errorf("gone or changed since the release: %s", fact)
	}
}

func TestReleasedCommandsAndFlagsAreKept(t *testing.T) {
	t.Parallel()
	facts := map[string]bool{}
	addCommand(t, facts, "advisor")
	addCommand(t, facts, "filler")
	for _, fact := range lostSinceRelease(t, "commands.txt", facts) {
		if !isHiddenFlag(t, facts, fact) {
			t.Errorf("gone or changed since the release: %s", fact)
		}
	}
}

// lostSinceRelease returns the lines of a recorded file that are not among the facts.
func lostSinceRelease(t *testing.T, name string, facts map[string]bool) (lost []string) {
	path := filepath.Join("testdata", "released", name)
	recorded, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	all := maps.Clone(facts)
	for line := range strings.Lines(string(recorded)) {
		fact := strings.TrimSpace(line)
		all[fact] = true
		if !facts[fact] {
			lost = append(lost, fact)
		}
	}
	if *recordRelease {
		text := strings.Join(slices.Sorted(maps.Keys(all)), "\n") + "\n"
		if err := os.WriteFile(path, []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	return lost
}

// goAPI collects what another module can use. That includes the fields and methods of
// the internal types that exported functions take or return.
type goAPI struct {
	facts     map[string]bool
	described map[*types.TypeName]bool
}

func (a *goAPI) add(format string, args ...any) { a.facts[fmt.Sprintf(format, args...)] = true }

func (a *goAPI) addObject(object types.Object) {
	if !object.Exported() {
		return
	}
	name := object.Pkg().Name() + "." + object.Name()
	switch object := object.(type) {
	case *types.TypeName:
		a.add("%s type %s", name, a.describe(object.Type()))
	case *types.Const:
		// A string constant is a stored or transmitted word. A number is a default or a
		// version, which a release may change.
		value := ""
		if object.Val().Kind() == constant.String {
			value = " = " + object.Val().ExactString()
		}
		a.add("%s const %s%s", name, a.describe(object.Type()), value)
	default:
		a.add("%s %s", name, a.describe(object.Type()))
	}
}

// describe writes a type without the names of parameters, which callers do not see.
func (a *goAPI) describe(typ types.Type) string {
	switch typ := types.Unalias(typ).(type) {
	case *types.Named:
		name := a.addNamed(typ.Origin())
		if typ.TypeArgs().Len() > 0 {
			name += "[" + a.describeAll(slices.Collect(typ.TypeArgs().Types())) + "]"
		}
		return name
	case *types.Pointer:
		return "*" + a.describe(typ.Elem())
	case *types.Slice:
		return "[]" + a.describe(typ.Elem())
	case *types.Map:
		return "map[" + a.describe(typ.Key()) + "]" + a.describe(typ.Elem())
	case *types.Tuple:
		var members []types.Type
		for variable := range typ.Variables() {
			members = append(members, variable.Type())
		}
		return "(" + a.describeAll(members) + ")"
	case *types.Signature:
		if typ.Variadic() {
			return "variadic func" + a.describe(typ.Params()) + " " + a.describe(typ.Results())
		}
		return "func" + a.describe(typ.Params()) + " " + a.describe(typ.Results())
	default:
		return types.TypeString(typ, (*types.Package).Name)
	}
}

func (a *goAPI) describeAll(list []types.Type) string {
	var texts []string
	for _, typ := range list {
		texts = append(texts, a.describe(typ))
	}
	return strings.Join(texts, ", ")
}

// addNamed returns a type's name, and adds its members if it belongs to this module.
func (a *goAPI) addNamed(typ *types.Named) string {
	object := typ.Obj()
	if object.Pkg() == nil {
		return object.Name()
	}
	name := object.Pkg().Name() + "." + object.Name()
	if strings.HasPrefix(object.Pkg().Path(), "cacheadvisor/internal/") {
		// No other module can name the type, so it is free to move. If it is renamed, rename
		// it in testdata/released too; its members are still compared.
		name = "internal." + object.Name()
	}
	if !strings.HasPrefix(object.Pkg().Path(), "cacheadvisor/") || a.described[object] {
		return name
	}
	a.described[object] = true

	if structure, ok := typ.Underlying().(*types.Struct); ok {
		a.addFields(name, structure)
	} else {
		a.add("%s is %s", name, a.describe(typ.Underlying()))
	}
	for method := range types.NewMethodSet(types.NewPointer(typ)).Methods() {
		if method.Obj().Exported() {
			a.add("%s.%s %s", name, method.Obj().Name(), a.describe(method.Type()))
		}
	}
	return name
}

var jsonName = regexp.MustCompile(`json:"([^",]+)`)

func (a *goAPI) addFields(owner string, structure *types.Struct) {
	for i := range structure.NumFields() {
		field := structure.Field(i)
		if embedded, ok := field.Type().Underlying().(*types.Struct); ok && field.Embedded() && !field.Exported() {
			a.addFields(owner, embedded)
		}
		if !field.Exported() {
			continue
		}
		a.add("%s.%s %s", owner, field.Name(), a.describe(field.Type()))
		if tag := jsonName.FindStringSubmatch(structure.Tag(i)); tag != nil {
			a.add("%s.%s in JSON is %s", owner, field.Name(), tag[1])
		}
	}
}

var (
	flagInHelp     = regexp.MustCompile(`^  (?:(-\w), |    )(--[\w-]+)( \S+)?`)
	variableInHelp = regexp.MustCompile(`\[\$(\w+)\]`)
)

// addCommand adds a command, its flags with their variables, and its subcommands.
func addCommand(t *testing.T, facts map[string]bool, command string) {
	facts[command] = true
	var lastFlag string
	for line := range strings.Lines(runWords(t, command+" --help").Stdout) {
		if match := flagInHelp.FindStringSubmatch(line); match != nil {
			lastFlag = command + " " + match[2]
			if match[3] == "" {
				facts[lastFlag] = true
			} else {
				facts[lastFlag+" VALUE"] = true
			}
			if match[1] != "" {
				facts[lastFlag+" or "+match[1]] = true
			}
		}
		for _, match := range variableInHelp.FindAllStringSubmatch(line, -1) {
			facts[lastFlag+" or $"+match[1]] = true
		}
	}
	// The shell's completion lists each subcommand with a tab before its description.
	program, subcommand, _ := strings.Cut(command, " ")
	completions := harness.Run(t, harness.Command(t, program, append(strings.Fields("__complete "+subcommand), "")...))
	for line := range strings.Lines(completions.Stdout) {
		name, _, described := strings.Cut(line, "\t")
		if described && name != "help" && !strings.HasPrefix(name, "-") {
			addCommand(t, facts, command+" "+name)
		}
	}
}

// isHiddenFlag reports whether a fact is about a flag that the help no longer lists,
// but that the command still accepts.
func isHiddenFlag(t *testing.T, facts map[string]bool, fact string) bool {
	command, rest, isFlag := strings.Cut(fact, " --")
	if !isFlag || !facts[command] {
		return false
	}
	withFlag := command + " --" + strings.Fields(rest)[0]
	if facts[withFlag] || facts[withFlag+" VALUE"] {
		return false
	}
	return !strings.Contains(runWords(t, withFlag+"=1 --help").Stderr, "unknown flag")
}

func runWords(t *testing.T, commandLine string) harness.Result {
	words := strings.Fields(commandLine)
	return harness.Run(t, harness.Command(t, words[0], words[1:]...))
}
