package manual

import (
	"flag"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/spillway-db/spillway/internal/testing/testutil"
)

var archive = flag.String("archive", "", "the `DIR` of an unpacked release archive to check")

// checkLinks reports the broken links under dir, which must hold the manual.
func checkLinks(t *testing.T, dir string) *tree {
	t.Helper()
	files, err := readTree(os.DirFS(dir))
	testutil.Must(t, err)
	if !slices.ContainsFunc(files.links, func(r reference) bool { return r.from == "README.md" }) {
		t.Fatalf("%s has no README with links", dir)
	}
	for _, problem := range files.broken(files.links) {
		t.Error(problem)
	}
	return files
}

func TestLinksInTheRepository(t *testing.T) {
	files := checkLinks(t, "../..")
	for _, problem := range files.broken(files.sources) {
		t.Error(problem)
	}
}

// Without -archive, this checks the files that an archive would be given, which needs no build.
func TestLinksInTheArchive(t *testing.T) {
	dir := *archive
	if dir == "" {
		dir = t.TempDir()
		if output, err := exec.CommandContext(t.Context(), "../../scripts/copy-manual.sh", dir).CombinedOutput(); err != nil {
			t.Fatalf("copy-manual.sh: %v\n%s", err, output)
		}
	}
	checkLinks(t, dir)
}

func TestEachKindOfBrokenLinkIsFound(t *testing.T) {
	// The paths are put together here, or the check of the repository would find them in this file.
	const docs = "docs"
	file := func(lines ...string) *fstest.MapFile { return &fstest.MapFile{Data: []byte(strings.Join(lines, "\n"))} }
	files, err := readTree(fstest.MapFS{
		docs + "/a.md": file(
			"# The `read_price`, in 1,000 ways", "## Twice", "## Twice", "",
			"[ok](#the-read_price-in-1000-ways) [ok](#twice-1) [ok](../deploy) [ok](https://example.com/x#y) `deploy/unit`",
			"[bad](#twice-2) ![bad](gone.png) [bad](../../outside.md) [bad](/deploy/unit) [bad][ref] `internal/gone`", "",
			"| In a table |", "| --- |", "| [bad](b.md#twice) |", "",
			"```", "# Not a heading [nor a link](gone.md)", "```", "",
			"[bad](#not-a-heading-nor-a-linkgonemd)", "",
			"[ref]: gone.md",
		),
		docs + "/b.md":        file("[ok](a.md#twice)"),
		"deploy/unit":         file("# See " + docs + "/a.md#twice, " + docs + "/a.md#once and " + docs + "/gone.md."),
		"x/node_modules/a.md": file("[not ours](gone.md)"),
	})
	testutil.Must(t, err)
	page := docs + "/a.md: "
	want := []string{
		"deploy/unit: " + docs + "/a.md#once: no such heading",
		"deploy/unit: " + docs + "/gone.md: no such file",
		page + "#twice-2: no such heading",
		page + "gone.png: no such file",
		page + "../../outside.md: no such file",
		page + "/deploy/unit: an absolute path does not work in an archive",
		page + "gone.md: no such file",
		page + "b.md#twice: no such heading",
		page + "#not-a-heading-nor-a-linkgonemd: no such heading",
		page + "internal/gone: no such file",
	}
	if got := files.broken(slices.Concat(files.links, files.sources)); !slices.Equal(got, want) {
		t.Errorf("found\n%s\nand not\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
}
