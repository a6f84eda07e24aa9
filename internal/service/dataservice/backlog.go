package dataservice

import (
	"fmt"
	"slices"
	"strings"

	"github.com/spillway-db/spillway/internal/base/health"
)

// explainBacklog tells a writer whom a full journal has refused why its builds are behind.
func (s *service) explainBacklog(refusal error) error {
	var causes []string
	for _, problem := range s.Health.Problems() {
		if slices.Contains([]health.Kind{health.Store, health.Build, health.Behind}, problem.Kind) {
			causes = append(causes, problem.String())
		}
	}
	switch {
	case !s.Index.Linked():
		causes = []string{"the metadata index does not answer, and every build needs it"}
	case len(causes) == 0:
		causes = []string{"writes arrive faster than builds can put them in the segment store " + s.Index.State().Federation.Segments}
	}
	return fmt.Errorf("%w: %s; 'spillway status' has the next step", refusal, strings.Join(causes, "; "))
}
