package admin

import (
	"context"
	"fmt"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/metadata"
)

// rewindProblems finds what is an older copy of itself, or may be one. Comparing the index with the store
// takes an index that answers.
func (a *Admin) rewindProblems(ctx context.Context, state *metadata.State, stale bool) (problems []string, err error) {
	if !stale {
		if problems, err = a.Rewound(ctx); err != nil {
			return nil, status.Errorf(codes.Unavailable, "the check could not finish: %v", err)
		}
	}
	for id, group := range state.Groups {
		if !group.Lost() {
			continue
		}
		var names []string
		for _, node := range group.Damaged {
			names = append(names, nodeName(state, node))
		}
		problems = append(problems, fmt.Sprintf("%s is damaged or an older copy on %s, and too few good copies are left; 'spillway status' gives the next step",
			groupName(state, id), inWords(names)))
	}
	return problems, nil
}
