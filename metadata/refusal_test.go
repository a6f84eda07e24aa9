package metadata

import (
	"testing"
	"time"

	"github.com/spillway-db/spillway/partition"
)

// refusalCase prepares a fixture and returns a command that must be refused with the words given.
type refusalCase struct {
	name    string
	kind    RefusalKind
	words   string
	command func(f *fixture) Command
}

func always(command Command) func(*fixture) Command { return func(*fixture) Command { return command } }

func checkRefusals(t *testing.T, cases []refusalCase) {
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			f := newFixture(t)
			f.refused(c.kind, c.words, c.command(f))
		})
	}
}

func TestMembershipRefusals(t *testing.T) {
	afterRemoval := func(command Command) func(*fixture) Command {
		return func(f *fixture) Command {
			f.do(Command{SetStanding: &SetStanding{Node: "b", Standing: Removed}})
			return command
		}
	}
	checkRefusals(t, []refusalCase{
		{"no operation", ErrInvalid, "not 0", always(Command{})},
		{"two operations", ErrInvalid, "not 2", always(Command{Expire: &Expire{}, PauseBalancer: &PauseBalancer{}})},
		{"second founding", ErrExists, "already been founded", always(Command{Found: &Found{Federation: Federation{ID: "x", Replicas: 1}}})},
		{"nameless node", ErrInvalid, "needs an id", always(Command{Register: &Register{Node: Node{ID: "c"}}})},
		{"node replaces itself", ErrInvalid, "of its own", always(Command{Register: &Register{Node: dataNode("a"), Replaces: "a"}})},
		{"name taken", ErrExists, "is named a", always(Command{Register: &Register{Node: Node{ID: "c", Name: "a"}}})},
		{"replaces a stranger", ErrNotFound, "node z", always(Command{Register: &Register{Node: dataNode("c"), Replaces: "z"}})},
		{"removed node returns", ErrPrecondition, "empty data directory", afterRemoval(Command{Register: &Register{Node: dataNode("b")}})},
		{"removal undone", ErrPrecondition, "was removed", afterRemoval(Command{SetStanding: &SetStanding{Node: "b", Standing: Active}})},
		{"service on a removed node", ErrPrecondition, "not an active", afterRemoval(Command{OpenService: &OpenService{Home: "b"}})},
		{"unknown standing", ErrInvalid, "not a standing", always(Command{SetStanding: &SetStanding{Node: "a", Standing: "asleep"}})},
		{"service without the role", ErrPrecondition, "not an active", func(f *fixture) Command {
			f.do(Command{Register: &Register{Node: Node{ID: "c", Name: "c", Roles: []Role{RoleScan}}}})
			return Command{OpenService: &OpenService{Home: "c"}}
		}},
		{"retire a stranger", ErrNotFound, "does not exist", always(Command{RetireService: &RetireService{Service: 99}})},
		{"retire an owner", ErrPrecondition, "still owns", func(f *fixture) Command { return Command{RetireService: &RetireService{Service: f.b}} }},
		{"lead a stranger", ErrNotFound, "does not exist", always(Command{Lead: &Lead{Group: 99, Node: "a", Term: 2}})},
		{"lead from the past", ErrConflict, "term 1", func(f *fixture) Command { return Command{Lead: &Lead{Group: f.a, Node: "a"}} }},
		{"two leaders in a term", ErrConflict, "term 1", func(f *fixture) Command { return Command{Lead: &Lead{Group: f.a, Node: "b", Term: term}} }},
		{"members from another term", ErrConflict, "term 7", func(f *fixture) Command {
			return Command{SetMembers: &SetMembers{Group: f.a, Term: 7, Voters: []NodeID{"a"}}}
		}},
		{"members from another edition", ErrConflict, "have changed", func(f *fixture) Command {
			return Command{SetMembers: &SetMembers{Group: f.a, Term: term, Edition: 3, Voters: []NodeID{"a"}}}
		}},
		{"no voters", ErrInvalid, "needs a voter", func(f *fixture) Command { return Command{SetMembers: &SetMembers{Group: f.a, Term: term}} }},
		{"flush of a stranger", ErrNotFound, "does not exist", always(Command{MarkFlushed: &MarkFlushed{Service: 99}})},
		{"balancer claimed late", ErrConflict, "active balancer", always(Command{ClaimBalancer: &ClaimBalancer{Node: "a", Previous: "b"}})},
	})
}

func TestFoundingNeedsAnIDAndAReplica(t *testing.T) {
	for _, federation := range []Federation{{Replicas: 1}, {ID: "fed"}} {
		f := &fixture{State: NewState(), t: t}
		f.refused(ErrInvalid, "replica", Command{Found: &Found{Federation: federation, Founder: dataNode("a")}})
	}
}

func TestTableRefusals(t *testing.T) {
	create := func(table Table, splits []string, owners int) func(*fixture) Command {
		return func(f *fixture) Command {
			command := &CreateTable{Table: table, Splits: splits}
			for range owners {
				command.Owners = append(command.Owners, f.a)
			}
			return Command{CreateTable: command}
		}
	}
	update := func(edit func(*Table)) func(*fixture) Command {
		return func(f *fixture) Command {
			table := *f.Table(tableID)
			edit(&table)
			return Command{UpdateTable: &UpdateTable{Table: table}}
		}
	}
	checkRefusals(t, []refusalCase{
		{"name taken", ErrExists, "already exists", create(Table{Name: tableName}, nil, 1)},
		{"splits descend", ErrInvalid, "must ascend", create(Table{Name: "u"}, []string{"b", "a"}, 3)},
		{"split repeats", ErrInvalid, "must ascend", create(Table{Name: "u"}, []string{"a", "a"}, 3)},
		{"empty split", ErrInvalid, "must ascend", create(Table{Name: "u"}, []string{""}, 2)},
		{"too few owners", ErrInvalid, "needs an owner", create(Table{Name: "u"}, []string{"a"}, 1)},
		{"unknown owner", ErrConflict, "service 99", always(Command{CreateTable: &CreateTable{Table: Table{Name: "u"}, Owners: []ServiceID{99}}})},
		{"family repeats", ErrInvalid, "repeated", create(Table{Name: "u", Families: []Family{{Name: "f"}, {Name: "f"}}}, nil, 1)},
		{"update a stranger", ErrNotFound, "does not exist", update(func(t *Table) { t.ID = 9 })},
		{"update an old version", ErrConflict, "has changed", update(func(t *Table) { t.Version-- })},
		{"family id reused", ErrInvalid, "reuse an id", update(func(t *Table) { t.Families = []Family{{ID: 5, Name: "g"}} })},
		{"new family first", ErrInvalid, "out of order", update(func(t *Table) { t.Families = []Family{{Name: "g"}, t.Families[0]} })},
		{"delete a stranger", ErrNotFound, "does not exist", always(Command{DeleteTable: &DeleteTable{Name: "u"}})},
		{"delete a protected table", ErrPrecondition, "protected", func(f *fixture) Command {
			f.do(update(func(t *Table) { t.Protected = true })(f))
			return Command{DeleteTable: &DeleteTable{Name: tableName}}
		}},
	})
}

func TestBeginRefusals(t *testing.T) {
	begin := func(edit func(*fixture, *Begin), action Action, rows ...string) func(*fixture) Command {
		return func(f *fixture) Command {
			command := f.beginning(action, rows...)
			if edit != nil {
				edit(f, command)
			}
			return Command{Begin: command}
		}
	}
	checkRefusals(t, []refusalCase{
		{"unknown action", ErrInvalid, "not an action", begin(nil, "shuffle", "a")},
		{"join of one", ErrInvalid, "2 partitions", begin(nil, Join, "a")},
		{"on the index group", ErrInvalid, "needs a data service", begin(func(_ *fixture, b *Begin) { b.Service = IndexGroup }, Merge, "a")},
		{"too many segments", ErrInvalid, "at most", begin(func(_ *fixture, b *Begin) { b.Segments = maxAttemptSegments + 1 }, Build, "a")},
		{"move to itself", ErrConflict, "cannot take", begin(func(f *fixture, b *Begin) { b.Target = f.a }, Move, "a")},
		{"move to a stranger", ErrConflict, "cannot take", begin(func(_ *fixture, b *Begin) { b.Target = 99 }, Move, "a")},
		{"deposed leader", ErrConflict, "term 1", begin(func(f *fixture, _ *Begin) { f.do(Command{Lead: &Lead{Group: f.a, Node: "b", Term: 2}}) }, Build, "a")},
		{"old epoch", ErrConflict, "reshaped", begin(func(_ *fixture, b *Begin) { b.Claims[0].Epoch++ }, Merge, "a")},
		{"another's partition", ErrConflict, "reshaped", begin(nil, Join, "g", "p")},
		{"already claimed", ErrConflict, "is claimed", begin(func(f *fixture, _ *Begin) { f.begin(Merge, "g") }, Join, "a", "g")},
		{"left sibling", ErrInvalid, "right sibling", begin(nil, Join, "g", "a")},
		{"its own sibling", ErrInvalid, "right sibling", begin(nil, Join, "a", "a")},
		{"abort without a reason", ErrInvalid, "needs a reason", always(Command{Abort: &Abort{Attempt: 1}})},
	})
}

// altered returns a case that prepares a sound commit and then spoils it.
func altered(prepare func(*fixture) *Commit, spoil func(*fixture, *Commit)) func(*fixture) Command {
	return func(f *fixture) Command {
		f.build(5, "a", "g")
		commit := prepare(f)
		spoil(f, commit)
		return Command{Commit: commit}
	}
}

func TestBuildAndMergeRefusals(t *testing.T) {
	build := func(f *fixture) *Commit { commit, _ := f.building(9, "a"); return commit }
	merge := func(f *fixture) *Commit { commit, _ := f.merging("a"); return commit }
	checkRefusals(t, []refusalCase{
		{"another's segment", ErrInvalid, "not registered", altered(build, func(_ *fixture, c *Commit) { c.Written[999] = 1 })},
		{"unwritten segment", ErrConflict, "unwritten", altered(build, func(_ *fixture, c *Commit) { c.Written = nil })},
		{"unknown segment", ErrConflict, "unknown", altered(build, func(_ *fixture, c *Commit) { c.Build[0].Layer[0].Segment = 999 })},
		{"slice outside", ErrInvalid, "outside", altered(build, func(_ *fixture, c *Commit) { c.Build[0].Layer[0].Range.End = "z" })},
		{"built twice", ErrInvalid, "twice", altered(build, func(_ *fixture, c *Commit) { c.Build = append(c.Build, c.Build[0]) })},
		{"floor lowered", ErrInvalid, "lowers", altered(build, func(_ *fixture, c *Commit) { c.Build[0].Through = 4 })},
		{"floor moved on", ErrConflict, "floor", altered(build, func(f *fixture, _ *Commit) { f.build(7, "a") })},
		{"split meanwhile", ErrConflict, "reshaped", altered(build, func(f *fixture, _ *Commit) { f.do(Command{Commit: f.splitting("c")}) })},
		{"wrong outcome", ErrInvalid, "does not describe", altered(merge, func(_ *fixture, c *Commit) { c.Merge, c.Move = nil, &Moved{} })},
		{"other inputs", ErrConflict, "no longer has", altered(merge, func(f *fixture, c *Commit) { c.Merge.Inputs = f.at("g").View })},
		{"no inputs", ErrConflict, "no longer has", altered(merge, func(_ *fixture, c *Commit) { c.Merge.Inputs = nil })},
		{"table deleted", ErrConflict, "deleted", altered(merge, func(f *fixture, _ *Commit) { f.do(Command{DeleteTable: &DeleteTable{Name: tableName}}) })},
	})
}

func TestReshapeRefusals(t *testing.T) {
	split := func(f *fixture) *Commit { return f.splitting("c") }
	join := func(f *fixture) *Commit { commit, _ := f.begin(Join, "a", "g"); return commit }
	move := func(f *fixture) *Commit {
		f.b = f.open("c")
		commit, _ := f.begin(Move, "a")
		commit.Move = &Moved{From: 5}
		return commit
	}
	drop := func(f *fixture) *Commit {
		commit, _ := f.begin(DropRange, "a")
		p, rows := f.at("a"), partition.Range{Table: tableID, Start: "b", End: "c"}
		commit.Drop = &Dropped{Base: p.View, Rows: rows, Kept: p.View.Clip(half, p.Range.Subtract(rows)...)}
		return commit
	}
	buildMore := func(f *fixture, _ *Commit) { f.build(9, "a") }
	checkRefusals(t, []refusalCase{
		{"split after a build", ErrConflict, "has changed", altered(split, buildMore)},
		{"one piece", ErrInvalid, "do not span", altered(split, func(_ *fixture, c *Commit) { c.Split.Pieces = c.Split.Pieces[:1] })},
		{"gap", ErrInvalid, "gap", altered(split, func(_ *fixture, c *Commit) { c.Split.Pieces[1].Range.Start = "d" })},
		{"overlap", ErrInvalid, "overlap", altered(split, func(_ *fixture, c *Commit) { c.Split.Pieces[1].Range.Start = "b" })},
		{"piece loses data", ErrInvalid, "its share", altered(split, func(_ *fixture, c *Commit) { c.Split.Pieces[1].View = nil })},
		{"join at two floors", ErrConflict, "one index", altered(join, buildMore)},
		{"move after a build", ErrConflict, "floor", altered(move, buildMore)},
		{"target retired", ErrConflict, "retired", altered(move, func(f *fixture, _ *Commit) { f.do(Command{RetireService: &RetireService{Service: f.b}}) })},
		{"drop after a build", ErrConflict, "has changed", altered(drop, buildMore)},
		{"drop too much", ErrInvalid, "kept view", altered(drop, func(_ *fixture, c *Commit) { c.Drop.Kept = nil })},
	})
}

func TestRetentionRefusals(t *testing.T) {
	checkRefusals(t, []refusalCase{
		{"condemn a stranger", ErrConflict, "not retired", always(Command{Condemn: &Condemn{Segments: []partition.SegmentID{999}}})},
		{"condemn in use", ErrConflict, "not retired", func(f *fixture) Command {
			return Command{Condemn: &Condemn{Segments: []partition.SegmentID{f.build(5, "a")}}}
		}},
		{"condemn during upload", ErrConflict, "not retired", func(f *fixture) Command {
			_, segment := f.begin(Build, "a")
			return Command{Condemn: &Condemn{Segments: []partition.SegmentID{segment}}}
		}},
		{"forget in use", ErrConflict, "not condemned", func(f *fixture) Command {
			return Command{Forget: &Forget{Segments: []partition.SegmentID{f.build(5, "a")}}}
		}},
		{"reserve in no table", ErrNotFound, "does not exist", always(Command{Reserve: &Reserve{Rows: partition.Range{Table: 9}, Lease: time.Minute}})},
	})
}
