// Package manual holds the tests that follow the manual's links, in the repository and in a release archive.
package manual

import (
	"bytes"
	"fmt"
	"io/fs"
	"net/url"
	"path"
	"regexp"
	"slices"
	"strings"
	"unicode"

	"github.com/yuin/goldmark"
	"github.com/yuin/goldmark/ast"
	"github.com/yuin/goldmark/extension"
	"github.com/yuin/goldmark/text"
)

var (
	// untracked are the directories that builds and trial runs leave in a checkout.
	untracked = []string{".git", ".tools", "bin", "certs", "dist", "spillway-data"}
	// pageName matches the path of a page in a comment, a help text or a deployment file.
	pageName = regexp.MustCompile(`\bdocs/[\w/-]+\.md(#[\w-]+)?`)
	// sourceName matches a code span that is a path in the repository.
	sourceName = regexp.MustCompile(`^(bench|client|cmd|deploy|docs|examples|internal|journal|loadbalancer|metadata|overflow|partition|proto|scripts|sim|test)/[\w./-]*$`)
)

// reference is a place that the file from points to. Its target is a URL relative to the directory base.
type reference struct{ from, base, target string }

// tree is what the files of a directory point to, and the anchors that its pages offer.
type tree struct {
	files   fs.FS
	anchors map[string][]string
	links   []reference
	// sources are named in pages without a link. Only the repository must have them.
	sources []reference
}

func readTree(files fs.FS) (*tree, error) {
	t := &tree{files: files, anchors: map[string][]string{}}
	return t, fs.WalkDir(files, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && (slices.Contains(untracked, name) || entry.Name() == "node_modules"):
			return fs.SkipDir
		case !entry.Type().IsRegular():
			return nil
		}
		content, err := fs.ReadFile(files, name)
		if err != nil {
			return err
		}
		if path.Ext(name) == ".md" {
			return t.readPage(name, content)
		}
		if binary := bytes.IndexByte(content, 0) >= 0; !binary && bytes.Contains(content, []byte(".md")) {
			for _, target := range pageName.FindAll(content, -1) {
				t.links = append(t.links, reference{name, ".", string(target)})
			}
		}
		return nil
	})
}

func (t *tree) readPage(name string, source []byte) error {
	document := goldmark.New(goldmark.WithExtensions(extension.Table)).Parser().Parse(text.NewReader(source))
	repeats := map[string]int{}
	return ast.Walk(document, func(node ast.Node, entering bool) (ast.WalkStatus, error) {
		if !entering {
			return ast.WalkContinue, nil
		}
		switch node := node.(type) {
		case *ast.Link:
			t.links = append(t.links, reference{name, path.Dir(name), string(node.Destination)})
		case *ast.Image:
			t.links = append(t.links, reference{name, path.Dir(name), string(node.Destination)})
		case *ast.CodeSpan:
			if code := plainText(node, source); sourceName.MatchString(code) {
				t.sources = append(t.sources, reference{name, ".", code})
			}
		case *ast.Heading:
			anchor := anchorOf(plainText(node, source))
			if repeats[anchor]++; repeats[anchor] > 1 {
				anchor = fmt.Sprintf("%s-%d", anchor, repeats[anchor]-1)
			}
			t.anchors[name] = append(t.anchors[name], anchor)
		}
		return ast.WalkContinue, nil
	})
}

func plainText(node ast.Node, source []byte) string {
	if leaf, ok := node.(*ast.Text); ok {
		return string(leaf.Value(source))
	}
	var all strings.Builder
	for child := node.FirstChild(); child != nil; child = child.NextSibling() {
		all.WriteString(plainText(child, source))
	}
	return all.String()
}

// anchorOf follows GitHub's rule. goldmark's own differs on underscores and on letters outside ASCII.
func anchorOf(heading string) string {
	return strings.Map(func(r rune) rune {
		switch {
		case r == ' ':
			return '-'
		case r == '-' || r == '_' || unicode.IsLetter(r) || unicode.IsDigit(r):
			return unicode.ToLower(r)
		default:
			return -1
		}
	}, heading)
}

// broken describes each of the references that leads nowhere. Those to other sites are not followed.
func (t *tree) broken(references []reference) (problems []string) {
	for _, r := range references {
		if problem := t.follow(r); problem != "" {
			problems = append(problems, fmt.Sprintf("%s: %s: %s", r.from, r.target, problem))
		}
	}
	return problems
}

func (t *tree) follow(r reference) (problem string) {
	target, err := url.Parse(r.target)
	switch {
	case err != nil:
		return err.Error()
	case target.Scheme != "" || target.Host != "":
		return ""
	case path.IsAbs(target.Path):
		return "an absolute path does not work in an archive"
	}
	name := r.from
	if target.Path != "" {
		name = path.Join(r.base, target.Path)
	}
	if _, err := fs.Stat(t.files, name); err != nil {
		return "no such file"
	}
	if target.Fragment != "" && !slices.Contains(t.anchors[name], target.Fragment) {
		return "no such heading"
	}
	return ""
}
