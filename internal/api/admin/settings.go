package admin

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/internal/base/notify"
)

const compareEvery = 3 * time.Second

// TokensSetting is the shared setting that stands for the contents of the tokens file.
const TokensSetting = "--tokens"

// CompareSettings reports the settings that differ between nodes, until ctx ends. Only the leader of
// the metadata index runs it, so that the calls grow with the nodes and not with their square.
func (a *Admin) CompareSettings(ctx context.Context) {
	round := a.Health.NewRound()
	defer round.Finish()
	for notify.Wait(ctx, nil, notify.Beat(compareEvery)) == nil {
		s := a.survey(a.Index.State(), false)
		s.examined = a.examineAll(ctx)
		for flag, values := range s.differences() {
			next := "Restart the odd nodes, one at a time, with the value that the others have."
			switch flag {
			case TokensSetting:
				next = "Give every node the same tokens file. Until then a revoked token may still work on some, and a new one not on all."
			case "--journal-size":
				next += " Unless it is given, it follows --memory."
			}
			round.Report(health.Topic{Kind: health.Settings, Subject: "the nodes differ in " + flag}, errors.New(values), next)
		}
		round.Finish()
	}
}

// differences says, for each setting with several values, which nodes have each.
func (s survey) differences() map[string]string {
	holders := make(map[string]map[string][]string)
	for _, node := range s.members() {
		for flag, value := range s.examined[node.ID].settings {
			if holders[flag] == nil {
				holders[flag] = make(map[string][]string)
			}
			holders[flag][value] = append(holders[flag][value], node.Name)
		}
	}
	differences := make(map[string]string)
	for flag, byValue := range holders {
		var values []string
		for _, value := range slices.Sorted(maps.Keys(byValue)) {
			values = append(values, value+" on "+inWords(byValue[value]))
		}
		if len(values) > 1 {
			differences[flag] = strings.Join(values, "; ")
		}
	}
	return differences
}
