package node

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
)

var errNoIdentity = errors.New("the node's identity is lost")

// withWayOut adds the next step to damage that no other node can make good.
func (n *Node) withWayOut(cause error) error {
	if strings.Contains(cause.Error(), "spillway recover") {
		return cause
	}
	others := ""
	if len(n.identity.Peers) > 1 {
		others = "stop the other nodes, add a --from for each of their data directories, and "
	}
	return fmt.Errorf("%w\nNo other node can repair this. To keep every write that can still be read, in a new data directory, %srun: %s",
		cause, others, n.recoverCommand())
}

func (d *dataDir) lostIdentity(how string) error {
	unknown := ""
	if _, err := os.Stat(d.join(segmentsDir)); err != nil {
		unknown = "add the --segments that the node had, and "
	}
	return fmt.Errorf("%w: %s\nRestore that file, or join the federation again with an empty data directory. If it has no other node, %srun: %s",
		errNoIdentity, how, unknown, recoverCommand("", d.path))
}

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
