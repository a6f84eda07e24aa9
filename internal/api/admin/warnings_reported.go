package admin

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/health"
)

// reportedWarnings has one warning for each problem that nodes report, however many of them do.
func (s survey) reportedWarnings() (warnings []Warning) {
	oldest, reporters := make(map[health.Topic]health.Problem), make(map[health.Topic][]string)
	for _, node := range s.members() {
		for _, problem := range s.examined[node.ID].problems {
			topic := health.Topic{Kind: problem.Kind, Subject: problem.Subject}
			if known, found := oldest[topic]; !found || problem.For > known.For {
				oldest[topic] = problem
			}
			reporters[topic] = append(reporters[topic], node.Name)
		}
	}
	for _, topic := range slices.SortedFunc(maps.Keys(oldest), health.Topic.Compare) {
		problem, nodes := oldest[topic], reporters[topic]
		where := "on " + inWords(nodes) + ", "
		if topic.Kind == health.Settings {
			// The reporter only made the comparison, whose result names the nodes.
			where, nodes = "", nil
		}
		warnings = append(warnings, Warning{
			Kind: topic.Kind, Nodes: nodes, Error: problem.Cause, Remedy: sentence(problem.Next),
			Problem: sentence(fmt.Sprintf("%s (%sfor %v): %s", topic.Subject, where, roughly(problem.For), problem.Cause)),
		})
	}
	return warnings
}

// silenceWarnings keeps a node that gave no account of itself from passing for healthy.
func (s survey) silenceWarnings() (warnings []Warning) {
	var old, silent []string
	var cause string
	for _, node := range s.members() {
		switch err := s.examined[node.ID].err; {
		case err == nil, s.liveness.DownFor(node.ID) > 0:
		case status.Code(err) == codes.Unimplemented:
			old = append(old, node.Name)
		default:
			silent, cause = append(silent, node.Name), status.Convert(err).Message()
		}
	}
	if len(silent) > 0 {
		warnings = append(warnings, Warning{
			Kind: KindNode, Nodes: silent, Error: cause,
			Problem: fmt.Sprintf("The health of %s is unknown, for want of an answer: %s.", inWords(silent), cause),
			Remedy:  "If this lasts, look there for a frozen or overloaded process, and at the network between there and this node.",
		})
	}
	if len(old) > 0 {
		warnings = append(warnings, Warning{
			Kind: KindRelease, Nodes: old,
			Problem: fmt.Sprintf("The health of %s is unknown, because the release that runs there does not report it.", inWords(old)),
			Remedy:  "Upgrade the remaining nodes. Until then, read their logs.",
		})
	}
	return warnings
}

func roughly(d time.Duration) time.Duration { return max(d.Round(time.Second), time.Second) }

// sentence gives a clause its capital and its full stop.
func sentence(clause string) string {
	first, size := utf8.DecodeRuneInString(clause)
	if size == 0 {
		return ""
	}
	return string(unicode.ToUpper(first)) + strings.TrimSuffix(clause[size:], ".") + "."
}
