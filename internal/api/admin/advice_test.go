package admin

import (
	"errors"
	"maps"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/metadata"
)

const recoverLine = "spillway recover --from /a --data /new --yes"

// seenByA completes a survey as node a would make it.
func seenByA(s survey) survey {
	s.self, s.known = "a", Remembered{Voters: []metadata.NodeID{"a", "b", "c"}, Segments: "/store", RecoverCommand: recoverLine}
	for _, id := range s.known.Voters {
		s.known.Nodes = append(s.known.Nodes, &metadata.Node{ID: id, Name: string(id), Peer: string(id) + ":7", Standing: metadata.Active})
	}
	return s
}

func advice(s survey) (text string) {
	for _, warning := range seenByA(s).status().Warnings {
		text += warning.Problem + " " + warning.Remedy + "\n"
	}
	return text
}

func TestAdviceFitsTheSituation(t *testing.T) {
	three, five, blind := newFixture(t).state, newFixture(t, "d", "e").state, metadata.NewState()
	emptyJournal := newFixture(t, "d")
	emptyJournal.apply(metadata.Command{SetMembers: &metadata.SetMembers{Group: emptyJournal.state.ServiceAt("d").ID, Edition: 1, Voters: []metadata.NodeID{"d"}}})
	for name, c := range map[string]struct {
		survey     survey
		want, shun []string
	}{
		"one node is down": {
			survey{state: three, liveness: down{"c"}}, []string{"spillway remove c"}, []string{"cut off", "recover"},
		},
		"cut off, or the others are lost": {
			survey{state: three, stale: true, liveness: down{"b", "c"}},
			[]string{"This node, a, cannot reach b and c. It may itself be the one that is cut off", "Start b (", "Do not wipe them", recoverLine},
			[]string{"remove", "Bring up", "by themselves"},
		},
		"gossip is cut, but the index still answers": {
			survey{state: three, liveness: down{"b", "c"}}, []string{"cut off"}, []string{"remove"},
		},
		"the index is silent before gossip has noticed all": {
			survey{state: three, stale: true, liveness: down{"b"}}, []string{"cut off"}, []string{"remove", "recover"},
		},
		"no quorum, and a node without a vote is down too": {
			survey{state: five, stale: true, liveness: down{"b", "c", "e"}}, []string{"Node e has been down"}, []string{"remove", "e (--peer"},
		},
		"an election": {
			survey{state: three, stale: true, liveness: down{}}, []string{"an election takes seconds"}, []string{"cut off", "recover", "no quorum"},
		},
		"only an empty journal has no quorum": {
			survey{state: emptyJournal.state, liveness: down{"d"}}, []string{"no quorum for the journal of d", "spillway remove d"}, []string{"recover"},
		},
		"all were stopped, and one started": {
			survey{state: blind, stale: true, liveness: down{"b", "c"}},
			[]string{"tables and their copies are unknown", "Start b (--peer b:7) and c (--peer c:7)", recoverLine}, []string{"remove", "live copies"},
		},
		"all have just started": {
			survey{state: blind, stale: true, liveness: down{}}, []string{"unknown", "(a, b and c)"}, []string{"recover", "cut off"},
		},
		"a node hangs": {
			survey{state: three, liveness: down{}, examined: examinations{"b": {err: errors.New("late")}}}, []string{"health of b is unknown", "late"}, nil,
		},
		"nodes run the first release": {
			survey{state: three, liveness: down{}, examined: examinations{"b": {err: status.Error(codes.Unimplemented, "")}}},
			[]string{"health of b is unknown", "Upgrade"}, []string{"frozen"},
		},
	} {
		text := advice(c.survey)
		for _, phrase := range c.want {
			if !strings.Contains(text, phrase) {
				t.Errorf("%s: no %q in:\n%s", name, phrase, text)
			}
		}
		for _, phrase := range c.shun {
			if strings.Contains(text, phrase) {
				t.Errorf("%s: %q is in:\n%s", name, phrase, text)
			}
		}
	}
}

func TestRemovalIsAdvisedOnlyIfItWouldSucceed(t *testing.T) {
	state, ids := newFixture(t, "d", "e").state, []metadata.NodeID{"b", "c", "d", "e"}
	for set := range 1 << len(ids) {
		var dead down
		for i, id := range ids {
			if set>>i&1 == 1 {
				dead = append(dead, id)
			}
		}
		quorum := countLive(state.Index.Voters, dead) > 1
		text := advice(survey{state: state, stale: !quorum, liveness: dead})
		for _, id := range dead {
			if strings.Contains(text, "spillway remove "+string(id)) != quorum {
				t.Errorf("with %v down, the advice on %s is wrong:\n%s", dead, id, text)
			}
		}
	}
}

func TestOneProblemOnManyNodesIsOneWarning(t *testing.T) {
	failing := func(cause string, age time.Duration) examination {
		topic := health.Topic{Kind: health.Store, Subject: "the store is failing"}
		return examination{problems: []health.Problem{{Topic: topic, Cause: cause, Next: "mount it", For: age}}}
	}
	s := survey{state: newFixture(t).state, liveness: down{}, examined: examinations{"a": failing("late", time.Second), "c": failing("gone", time.Minute)}}
	if got, want := advice(s), "The store is failing (on a and c, for 1m0s): gone. Mount it.\n"; got != want {
		t.Errorf("the advice is %q, want %q", got, want)
	}
}

func TestOnlySettingsThatNodesHaveAndDifferInAreNamed(t *testing.T) {
	s := survey{state: newFixture(t, "d").state, examined: examinations{
		"a": {settings: map[string]string{"--size": "1", "--age": "1s"}},
		"b": {settings: map[string]string{"--size": "2", "--age": "1s"}},
		"c": {settings: map[string]string{"--size": "1"}},
		"d": {err: errors.New("late")},
	}}
	if got, want := s.differences(), map[string]string{"--size": "1 on a and c; 2 on b"}; !maps.Equal(got, want) {
		t.Errorf("the differences are %q, want %q", got, want)
	}
}
