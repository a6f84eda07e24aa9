//go:build released

package main

import (
	"flag"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

const (
	module = "github.com/spillway-db/spillway/"
	// releasedList has a line for each Go name, command and flag that a release has offered.
	releasedList = "testdata/released.txt"
)

var releasing = flag.Bool("release", false, "add today's names to "+releasedList)

// TestReleasedNamesRemain runs in make lint.
func TestReleasedNamesRemain(t *testing.T) {
	list, err := os.ReadFile(releasedList)
	testutil.Must(t, err)
	released := slices.Collect(strings.Lines(string(list)))
	offered := append(goNames(t), commandNames(rootCommand())...)
	for _, name := range released {
		if !slices.Contains(offered, name) {
			t.Errorf("this was released, and is gone or has changed: %s", name)
		}
	}
	if *releasing && !t.Failed() {
		slices.Sort(offered)
		testutil.Must(t, os.WriteFile(releasedList, []byte(strings.Join(slices.Compact(offered), "")), 0o600))
	}
}

func commandNames(command *cobra.Command) (names []string) {
	path := command.CommandPath()
	names = append(names, fmt.Sprintln("command", path))
	for _, alias := range command.Aliases {
		names = append(names, fmt.Sprintln("command", command.Parent().CommandPath(), alias))
	}
	note := func(f *pflag.Flag) {
		if f.NoOptDefVal == "" {
			names = append(names, fmt.Sprintln("flag", path, "--"+f.Name, "VALUE"))
		} else {
			names = append(names, fmt.Sprintln("flag", path, "--"+f.Name))
		}
		if f.Shorthand != "" {
			names = append(names, fmt.Sprintln("flag", path, "-"+f.Shorthand, "for", "--"+f.Name))
		}
	}
	command.LocalFlags().VisitAll(note)
	command.InheritedFlags().VisitAll(note)
	for _, below := range command.Commands() {
		names = append(names, commandNames(below)...)
	}
	return names
}

// goNames describes what the packages that other modules can import export.
func goNames(t *testing.T) (names []string) {
	list := exec.CommandContext(t.Context(), "go", "list", "-export", "-deps", "-f", "{{.ImportPath}} {{.Name}} {{.Export}}", module+"...")
	list.Stderr = os.Stderr
	listed, err := list.Output()
	testutil.Must(t, err)
	var public []string
	exports, private := map[string]string{}, regexp.MustCompile(`(^|/)(internal|test)(/|$)`)
	for line := range strings.Lines(string(listed)) {
		fields := strings.SplitN(strings.TrimSuffix(line, "\n"), " ", 3)
		exports[fields[0]] = fields[2]
		if strings.HasPrefix(fields[0], module) && fields[1] != "main" && !private.MatchString(fields[0]) {
			public = append(public, fields[0])
		}
	}
	imports := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) })
	for _, path := range public {
		pkg, err := imports.Import(path)
		testutil.Must(t, err)
		for _, name := range pkg.Scope().Names() {
			if object := pkg.Scope().Lookup(name); object.Exported() {
				names = append(names, objectNames(strings.TrimPrefix(path, module)+"."+name, object)...)
			}
		}
	}
	return names
}

func objectNames(name string, object types.Object) (names []string) {
	note := func(kind, name, what string) { names = append(names, fmt.Sprintln("go", name, kind, what)) }
	switch object.(type) {
	case *types.Const:
		note("const", name, typeText(object.Type()))
		return names
	case *types.Var, *types.Func:
		note("is", name, typeText(object.Type()))
		return names
	}
	if structure, ok := object.Type().Underlying().(*types.Struct); ok {
		note("type", name, "struct")
		for field := range structure.Fields() {
			if field.Exported() {
				note("field", name+"."+field.Name(), typeText(field.Type()))
			}
		}
	} else {
		// An interface is one line, since a new method breaks those who implement it.
		note("type", name, typeText(object.Type().Underlying()))
	}
	for kind, receiver := range map[string]types.Type{"method": object.Type(), "pointer-method": types.NewPointer(object.Type())} {
		for method := range types.NewMethodSet(receiver).Methods() {
			if method.Obj().Exported() {
				note(kind, name+"."+method.Obj().Name(), typeText(method.Type()))
			}
		}
	}
	return names
}

// parameterName matches what a caller never sees of a signature.
var parameterName = regexp.MustCompile(`(\(|, )\w+ `)

// typeText names packages without their paths, so that internal ones may move.
func typeText(of types.Type) string {
	return parameterName.ReplaceAllString(types.TypeString(of, (*types.Package).Name), "$1")
}
