package node

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
)

// recoverCommand returns the command line that recovers from data directories into a new one beside the
// first. segments is empty to use the store that they name.
func recoverCommand(segments string, from ...string) string {
	words := []string{"spillway", "recover"}
	for _, dir := range from {
		words = append(words, "--from", shellWord(dir))
	}
	if segments != "" {
		words = append(words, "--segments", shellWord(segments))
	}
	return strings.Join(append(words, "--data", shellWord(unusedBeside(from[0])), "--yes"), " ")
}

// recoverCommand returns the command line that recovers from this node's data directory.
func (n *Node) recoverCommand() string {
	if n.holdsSegments() {
		return recoverCommand("", n.dir.path)
	}
	return recoverCommand(n.segmentsLocation(), n.dir.path)
}

func unusedBeside(dir string) string {
	name := filepath.Clean(dir) + "-recovered"
	for number, candidate := 2, name; ; number++ {
		if _, err := os.Lstat(candidate); err != nil {
			return candidate
		}
		candidate = fmt.Sprintf("%s-%d", name, number)
	}
}

var plainWord = regexp.MustCompile(`^[\w./:@%+=,-]+$`)

// shellWord quotes text, if a shell would not take it as it is.
func shellWord(text string) string {
	if plainWord.MatchString(text) {
		return text
	}
	return "'" + strings.ReplaceAll(text, "'", `'\''`) + "'"
}
