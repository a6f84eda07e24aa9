// Package faults runs federations of real processes through crashes, power cuts, partitions and
// damage, and checks what their clients saw. docs/internals/testing.md describes the tests.
package faults

import (
	"cmp"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
)

const (
	module = "github.com/spillway-db/spillway"
	// hooksDir has a file for each package that is hooked. A function or method there that calls
	// its own name with actualPrefix before it takes the place of the package's, which gets that name.
	hooksDir     = "testdata/hooks"
	actualPrefix = "actual_"
)

// buildDir holds the instrumented sources and binary for the length of one run.
var buildDir string

// testsAtOnce is the least default for -parallel. These tests mostly wait, for elections and for faults to
// end, so one for each core would leave a small machine idle.
const testsAtOnce = 16

func TestMain(m *testing.M) {
	err := flag.Set("test.parallel", strconv.Itoa(max(testsAtOnce, runtime.GOMAXPROCS(0))))
	if err != nil {
		panic(err)
	}
	if buildDir, err = os.MkdirTemp("", "spillway-faults-"); err != nil {
		panic(err)
	}
	m.Run()
	if err := os.RemoveAll(buildDir); err != nil {
		panic(err)
	}
}

// instrumented builds the spillway command with the hooks in place, and with every sync and every look
// at the clock going through package inject. The tree is not touched: the compiler gets an overlay.
var instrumented = sync.OnceValues(func() (string, error) {
	listed, err := exec.Command("go", "list", "-deps", "-f", "{{if and .Module .Module.Main}}{{.Dir}}{{end}}", module+"/cmd/spillway").Output()
	if err != nil {
		return "", fmt.Errorf("list the packages: %w", err)
	}
	overlay := struct{ Replace map[string]string }{map[string]string{}}
	for dir := range strings.Lines(string(listed)) {
		if err := instrumentPackage(strings.TrimSpace(dir), overlay.Replace); err != nil {
			return "", err
		}
	}
	manifest, binary := filepath.Join(buildDir, "overlay.json"), filepath.Join(buildDir, "spillway")
	data, err := json.Marshal(overlay)
	if err := errors.Join(err, os.WriteFile(manifest, data, 0o600)); err != nil {
		return "", err
	}
	build := exec.Command("go", "build", "-buildvcs=false", "-ldflags=-w", "-overlay", manifest, "-o", binary, module+"/cmd/spillway")
	if output, err := build.CombinedOutput(); err != nil {
		return "", fmt.Errorf("build spillway with the hooks in %s: %w\n%s", hooksDir, err, output)
	}
	return binary, nil
})

func instrumentPackage(dir string, replace map[string]string) error {
	hooked := map[string]bool{}
	hooks, err := filepath.Abs(filepath.Join(hooksDir, filepath.Base(dir)+".go"))
	if err != nil {
		return err
	}
	if file, err := parser.ParseFile(token.NewFileSet(), hooks, nil, 0); err == nil {
		replace[filepath.Join(dir, "injected_hooks.go")] = hooks
		for _, declaration := range file.Decls {
			if function, ok := declaration.(*ast.FuncDecl); ok && isHook(function) {
				hooked[fullName(function)] = true
			}
		}
	} else if !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	entries, err := os.ReadDir(dir)
	if err != nil {
		return err
	}
	for _, entry := range entries {
		path := filepath.Join(dir, entry.Name())
		if filepath.Ext(path) != ".go" || strings.HasSuffix(path, "_test.go") {
			continue
		}
		source, err := instrumentFile(path, hooked)
		if source != "" {
			replace[path] = filepath.Join(buildDir, fmt.Sprintf("%d.go", len(replace)))
			err = os.WriteFile(replace[path], []byte(source), 0o600)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func isHook(function *ast.FuncDecl) bool {
	for node := range ast.Preorder(function) {
		if name, ok := node.(*ast.Ident); ok && name.Name == actualPrefix+function.Name.Name {
			return true
		}
	}
	return false
}

func receiver(function *ast.FuncDecl) string {
	if function.Recv == nil {
		return ""
	}
	return types.ExprString(function.Recv.List[0].Type)
}

func fullName(function *ast.FuncDecl) string { return receiver(function) + "." + function.Name.Name }

// edit replaces a stretch of a file. No edit adds a line, so stack traces stay true.
type edit struct {
	from, to token.Pos
	text     string
}

// instrumentFile returns nothing if the file needs no change.
func instrumentFile(path string, hooked map[string]bool) (string, error) {
	source, err := os.ReadFile(path)
	if err != nil {
		return "", err
	}
	file, err := parser.ParseFile(token.NewFileSet(), path, source, parser.SkipObjectResolution)
	if err != nil {
		return "", err
	}
	var edits []edit
	// The last lines keep in use the imports that the edits may leave idle.
	ending := "var _ = inject.Now\n"
	for node := range ast.Preorder(file) {
		switch node := node.(type) {
		case *ast.FuncDecl:
			if hooked[fullName(node)] {
				edits = append(edits, edit{node.Name.Pos(), node.Name.Pos(), actualPrefix})
			}
			if node.Recv != nil && node.Name.Name == "Sync" && node.Type.Params.NumFields() == 0 {
				edits = append(edits, edit{node.End(), node.End(), "; func (" + receiver(node) + ") HasOwnSync() {}"})
			}
		case *ast.SelectorExpr:
			if name := types.ExprString(node); slices.Contains([]string{"time.Now", "time.Since", "time.Until", "syscall.Fdatasync"}, name) {
				edits, ending = append(edits, edit{node.Pos(), node.X.End(), "inject"}), ending+"var _ = "+name+"\n"
			}
		case *ast.CallExpr:
			if method, ok := node.Fun.(*ast.SelectorExpr); ok && method.Sel.Name == "Sync" && len(node.Args) == 0 {
				edits = append(edits, edit{node.Pos(), node.End(), "inject.Sync(" + types.ExprString(method.X) + ")"})
			} else if file.Name.Name == "raftgroup" && types.ExprString(node) == "newLogFS()" {
				edits = append(edits, edit{node.Pos(), node.End(), "inject.LogFS(newLogFS())"})
			}
		}
	}
	if len(edits) == 0 {
		return "", nil
	}
	edits = append(edits, edit{file.Name.End(), file.Name.End(), `; import "` + module + `/internal/testing/inject"`})
	slices.SortFunc(edits, func(a, b edit) int { return cmp.Compare(b.from, a.from) })
	for _, e := range edits {
		source = slices.Replace(source, int(e.from-file.FileStart), int(e.to-file.FileStart), []byte(e.text)...)
	}
	return string(source) + ending, nil
}
