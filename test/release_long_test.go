//go:build long

package test

import (
	"archive/zip"
	"bytes"
	"crypto/sha256"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/internal/tools/launch"
)

const (
	// firstRelease is the commit of the release that supports only level 1.
	firstRelease = "caa2325542fef9f5a76ca2e07c994c6ae314618f"
	// builtRelease is the variable that names a binary of it, to spare the build.
	builtRelease = "TEST_SPILLWAY_FIRST_RELEASE"
)

var buildFirstRelease = sync.OnceValues(func() (string, error) {
	if path := os.Getenv(builtRelease); path != "" {
		return path, nil
	}
	var complaint bytes.Buffer
	git := exec.Command("git", "-C", "..", "archive", "--format=zip", firstRelease)
	git.Stderr = &complaint
	archive, err := git.Output()
	if err != nil {
		return "", fmt.Errorf("the upgrade tests build commit %s, so they need a git clone with its whole history; "+
			"in a shallow one run 'git fetch --unshallow': %w\n%s", firstRelease, err, &complaint)
	}
	source, path := filepath.Join(buildDir, "first-release"), filepath.Join(buildDir, "spillway-first-release")
	files, err := zip.NewReader(bytes.NewReader(archive), int64(len(archive)))
	if err == nil {
		err = os.CopyFS(source, files)
	}
	if err != nil {
		return "", err
	}
	if output, err := exec.Command("go", "build", "-C", source, "-buildvcs=false", "-ldflags=-w", "-o", path, "./cmd/spillway").CombinedOutput(); err != nil {
		return "", fmt.Errorf("build the first release: %w\n%s", err, output)
	}
	return path, nil
})

// release is the path of a spillway command.
type release string

func releases(t testing.TB) (old, current release) {
	t.Helper()
	path, err := buildFirstRelease()
	testutil.Must(t, err)
	return release(path), release(binary(t))
}

// try runs a command to its end, and returns all that it printed.
func (r release) try(t testing.TB, args ...string) (string, error) {
	cmd := exec.CommandContext(patience(t), string(r), args...)
	cmd.Env = launch.Environment()
	output, err := cmd.CombinedOutput()
	return string(output), err
}

// must runs a command that has to succeed and to print the given words.
func (r release) must(t testing.TB, words string, args ...string) {
	t.Helper()
	if output, err := r.try(t, args...); err != nil || !strings.Contains(output, words) {
		t.Fatalf("%s %v: %v, want it to print %q:\n%s", filepath.Base(string(r)), args, err, words, output)
	}
}

// refuses runs a command that has to fail with the given words.
func (r release) refuses(t testing.TB, words string, args ...string) {
	t.Helper()
	if output, err := r.try(t, args...); err == nil || !strings.Contains(output, words) {
		t.Fatalf("%s %v: %v, want a refusal that says %q:\n%s", filepath.Base(string(r)), args, err, words, output)
	}
}

// refusesFinishedData tries every way into stopped nodes' data, and requires that not a byte changes.
func (r release) refusesFinishedData(t testing.TB, store string, nodes ...*launch.Node) {
	t.Helper()
	roots := []string{store}
	for _, node := range nodes {
		roots = append(roots, node.Data)
	}
	before := digests(t, roots)
	for _, node := range nodes {
		r.refuses(t, "has data directory format 2, and this release reads format 1; upgrade spillway", node.Args...)
	}
	const newerStore = "has store format 2, and this release reads only format 1; upgrade spillway"
	r.refuses(t, newerStore, "recover", "--segments", store, "--data", t.TempDir(), "--yes")
	r.refuses(t, newerStore, append(strayNode(t), "--segments", store)...)
	after := digests(t, roots)
	for path := range after {
		if before[path] != after[path] {
			t.Errorf("the old release wrote %s", path)
		}
	}
	if len(after) < len(before) {
		t.Errorf("the old release left %d of %d files", len(after), len(before))
	}
}

// strayNode returns the command line of a node with an empty data directory.
func strayNode(t testing.TB) []string {
	return []string{"serve", "--data", t.TempDir(), "--listen", "127.0.0.1:0", "--peer", "127.0.0.1:0", "--http", "127.0.0.1:0"}
}

// digests describes everything under roots, by path.
func digests(t testing.TB, roots []string) map[string]string {
	t.Helper()
	found := make(map[string]string)
	for _, root := range roots {
		testutil.Must(t, filepath.WalkDir(root, func(path string, entry fs.DirEntry, err error) error {
			if found[path] = "directory"; err != nil || entry.IsDir() {
				return err
			}
			data, err := os.ReadFile(path)
			found[path] = fmt.Sprintf("%x", sha256.Sum256(data))
			return err
		}))
	}
	return found
}
