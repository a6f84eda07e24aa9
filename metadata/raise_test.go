package metadata

import "testing"

func TestLevelRisesOnlyWithEveryParticipantsPledgeInItsEdition(t *testing.T) {
	f := newFixture(t)
	raise := func(to Level, edition uint64, pledged ...NodeID) Command {
		return Command{RaiseLevel: &RaiseLevel{To: to, Edition: edition, Pledged: pledged}}
	}
	f.refused(ErrPrecondition, "supports only", raise(NewestLevel+1, 0, "a", "b"))
	f.refused(ErrConflict, "node b", raise(Level2, 0, "a"))
	f.refused(ErrConflict, "have changed", raise(Level2, 1, "a", "b"))

	// A removed node counts for as long as it has a replica.
	f.do(Command{SetStanding: &SetStanding{Node: "b", Standing: Removed}})
	f.refused(ErrConflict, "node b", raise(Level2, 0, "a"))
	f.do(Command{SetMembers: &SetMembers{Group: f.b, Term: f.Service(f.b).Group.Term, Voters: []NodeID{"a"}}})
	f.do(raise(Level2, 0, "a"))
	f.do(raise(Level1, 0, "a"))
	expect(t, "the level", f.Level(), Level2)

	f.refused(ErrPrecondition, "supports only level 1", Command{Register: &Register{Node: dataNode("c")}})
	f.do(Command{Register: &Register{Node: dataNode("c"), Supports: Level2}})
	f.do(Command{Register: &Register{Node: dataNode("a")}})
}
