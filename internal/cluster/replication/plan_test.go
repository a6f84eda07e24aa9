package replication

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

const (
	replaceAfter = time.Minute
	briefly      = time.Second
	long         = time.Hour
)

type ids = []metadata.NodeID

// federation is a real metadata.State, and who is down.
type federation struct {
	t     *testing.T
	mu    sync.Mutex
	state *metadata.State
	down  map[metadata.NodeID]time.Duration
}

func node(id metadata.NodeID, roles ...metadata.Role) metadata.Node {
	if len(roles) == 0 {
		roles = []metadata.Role{metadata.RoleData, metadata.RoleMetadata}
	}
	return metadata.Node{ID: id, Name: string(id), Roles: roles}
}

func found(t *testing.T, replicas int) *federation {
	f := &federation{t: t, state: metadata.NewState(), down: map[metadata.NodeID]time.Duration{}}
	f.must(metadata.Command{Found: &metadata.Found{Federation: metadata.Federation{ID: "f", Replicas: replicas}, Founder: node("n0")}})
	return f
}

func (f *federation) apply(command metadata.Command) (metadata.Result, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.state.Apply(command, time.Now())
}

func (f *federation) must(command metadata.Command) metadata.Result {
	f.t.Helper()
	result, err := f.apply(command)
	testutil.Must(f.t, err)
	return result
}

func (f *federation) register(id metadata.NodeID, roles ...metadata.Role) {
	f.must(metadata.Command{Register: &metadata.Register{Node: node(id, roles...)}})
}

func (f *federation) openService(id metadata.NodeID) metadata.ServiceID {
	return metadata.ServiceID(f.must(metadata.Command{OpenService: &metadata.OpenService{Home: id}}).ID)
}

func (f *federation) setStanding(id metadata.NodeID, standing metadata.Standing) {
	f.must(metadata.Command{SetStanding: &metadata.SetStanding{Node: id, Standing: standing}})
}

// own gives a service a partition.
func (f *federation) own(service metadata.ServiceID) {
	f.must(metadata.Command{CreateTable: &metadata.CreateTable{Table: metadata.Table{Name: "t"}, Owners: []metadata.ServiceID{service}}})
}

func (f *federation) setDown(id metadata.NodeID, d time.Duration) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.down[id] = d
}

func (f *federation) DownFor(id metadata.NodeID) time.Duration {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.down[id]
}

func (f *federation) alive(id metadata.NodeID) bool { return f.DownFor(id) == 0 }

func (f *federation) State() *metadata.State {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.state.Snapshot()
}

// model stands in for raft, and checks every step that it is asked to take.
type model struct {
	*federation
	random *rand.Rand
	groups map[metadata.ServiceID]*modelGroup
}

type modelGroup struct {
	leader           metadata.NodeID
	term             uint64
	voters, learners ids
}

func newModel(t *testing.T, replicas, nodes int) *model {
	m := &model{federation: found(t, replicas), random: testutil.Rand(t), groups: map[metadata.ServiceID]*modelGroup{}}
	m.addGroup(metadata.IndexGroup, "n0")
	for i := range nodes {
		m.join(metadata.NodeID(fmt.Sprintf("n%d", i)))
	}
	m.own(1)
	m.settle()
	return m
}

func (m *model) join(id metadata.NodeID) {
	m.register(id)
	m.addGroup(m.openService(id), id)
}

func (m *model) addGroup(id metadata.ServiceID, home metadata.NodeID) {
	m.groups[id] = &modelGroup{voters: ids{home}}
	m.elect(id, home)
}

func (m *model) elect(id metadata.ServiceID, leader metadata.NodeID) {
	g := m.groups[id]
	g.leader = leader
	g.term++
	m.must(metadata.Command{Lead: &metadata.Lead{Group: id, Node: leader, Term: g.term}})
}

func (m *model) quorate(g *modelGroup) bool { return count(g.voters, m.alive) > len(g.voters)/2 }

// round has all leaders decide from the same state, and reports whether any acted.
func (m *model) round() (acted bool) {
	state := m.State()
	for _, id := range slices.Sorted(maps.Keys(m.groups)) {
		g := m.groups[id]
		if !m.quorate(g) {
			continue
		}
		if !m.alive(g.leader) {
			live := filter(g.voters, m.alive)
			m.elect(id, live[m.random.IntN(len(live))])
		}
		step := Next(View{State: state, Group: id, Leader: g.leader, Voters: g.voters, Learners: g.learners, Liveness: m, ReplaceAfter: replaceAfter})
		if step.Action != Rest {
			m.take(id, g, step)
			acted = true
		}
	}
	return acted
}

func (m *model) take(id metadata.ServiceID, g *modelGroup, step Step) {
	require := func(holds bool, what string) {
		if !holds {
			m.t.Fatalf("group %d, %+v: step %+v: %s", id, *g, step, what)
		}
	}
	others := func(member metadata.NodeID) bool { return member != step.Node }
	require(step.Reason != "", "no reason")
	switch step.Action {
	case List:
		listed, _ := m.state.Group(id)
		m.must(metadata.Command{SetMembers: &metadata.SetMembers{Group: id, Term: g.term, Edition: listed.Edition, Voters: step.Voters, Learners: step.Learners}})
	case AddLearner:
		g.learners = append(g.learners, step.Node)
	case Promote:
		require(slices.Contains(g.learners, step.Node) && m.alive(step.Node), "not a live learner")
		g.voters, g.learners = slices.Sorted(slices.Values(append(ids{step.Node}, g.voters...))), filter(g.learners, others)
	case Remove:
		require(step.Node != g.leader, "removes the leader")
		replaced := len(g.voters) > m.state.Federation.Replicas || slices.Contains(g.learners, step.Node)
		require(replaced || m.state.Node(step.Node).Standing == metadata.Removed, "no replacement")
		g.voters, g.learners = filter(g.voters, others), filter(g.learners, others)
	case Transfer:
		require(slices.Contains(g.voters, step.Node) && m.alive(step.Node), "not a live voter")
		m.elect(id, step.Node)
	case Retire:
		m.must(metadata.Command{RetireService: &metadata.RetireService{Service: id}})
		delete(m.groups, id)
		return
	}
	require(m.quorate(g), "loses the quorum")
	listed, _ := m.state.Group(id)
	for _, member := range slices.Concat(g.voters, g.learners) {
		require(listed.Includes(member), "a member is not listed")
	}
}

func (m *model) settle() {
	m.t.Helper()
	for rounds := 0; m.round(); rounds++ {
		if rounds > 2000 {
			m.t.Fatal("the groups never come to rest")
		}
	}
}

func (m *model) want(id metadata.ServiceID, leader metadata.NodeID, voters ...metadata.NodeID) {
	m.t.Helper()
	m.settle()
	g := m.groups[id]
	if (leader != "" && g.leader != leader) || !slices.Equal(g.voters, voters) || len(g.learners) > 0 {
		m.t.Fatalf("group %d is %+v, want leader %q and voters %v", id, *g, leader, voters)
	}
}

func (m *model) wantCopies(want int) {
	m.t.Helper()
	got := count(m.state.Index.Voters, m.alive)
	for service := range m.state.Services {
		got = min(got, count(service.Group.Voters, m.alive))
	}
	if got != want {
		m.t.Fatalf("%d copies, want %d", got, want)
	}
}

func TestGroupsGrowAsNodesJoin(t *testing.T) {
	m := newModel(t, 3, 1)
	m.wantCopies(1)
	m.join("n1")
	m.want(1, "n0", "n0", "n1")
	m.register("scanner", metadata.RoleScan)
	m.register("keeper", metadata.RoleMetadata)
	m.want(1, "n0", "n0", "n1")
	m.want(metadata.IndexGroup, "n0", "keeper", "n0", "n1")
	m.wantCopies(2)
	m.join("n2")
	m.settle()
	m.wantCopies(3)
}

func TestEachNodeFollowsAboutTwoOthers(t *testing.T) {
	together, inTurn := newModel(t, 3, 12), newModel(t, 3, 1)
	for i := 1; i < 12; i++ {
		inTurn.join(metadata.NodeID(fmt.Sprintf("n%d", i)))
		inTurn.settle()
	}
	for _, m := range []*model{together, inTurn} {
		follows := countFollows(m.state)
		for n := range m.state.Nodes {
			if follows[n.ID] < 1 || follows[n.ID] > 3 {
				t.Fatalf("uneven: %v", follows)
			}
		}
	}
}

func TestDeadVoterIsReplacedOnlyLateAndOnlyByAnother(t *testing.T) {
	m := newModel(t, 3, 3)
	m.setDown("n0", long)
	m.want(1, "", "n0", "n1", "n2")
	m.wantCopies(2)

	m.setDown("n0", briefly)
	m.join("n3")
	m.want(1, "", "n0", "n1", "n2")

	m.setDown("n0", long)
	m.want(1, "", "n1", "n2", "n3")
	m.wantCopies(3)

	m.setDown("n0", 0)
	m.settle()
	if g := m.groups[1]; g.leader != "n0" || len(g.voters) != 3 {
		t.Fatalf("the home did not get its service back: %+v", *g)
	}
}

func TestRemovedVoterGoesWithoutAReplacement(t *testing.T) {
	m := newModel(t, 3, 3)
	m.setStanding("n0", metadata.Draining)
	m.want(1, "", "n0", "n1", "n2")
	for id, g := range m.groups {
		if g.leader == "n0" {
			t.Fatalf("a draining node leads group %d", id)
		}
	}

	m.setStanding("n0", metadata.Removed)
	m.setDown("n2", briefly)
	m.want(1, "n1", "n0", "n1", "n2")
	m.setDown("n2", 0)
	m.want(1, "", "n1", "n2")
}

func TestSingleCopyMovesOffANodeThatLostTheRole(t *testing.T) {
	m := newModel(t, 1, 2)
	m.register("n0", metadata.RoleMetadata)
	m.want(1, "n1", "n1")
	m.want(metadata.IndexGroup, "n0", "n0")
}

func TestEmptyServicesRetireButNotTheLast(t *testing.T) {
	m := &model{federation: found(t, 3), random: testutil.Rand(t), groups: map[metadata.ServiceID]*modelGroup{}}
	for _, id := range (ids{"n0", "n1", "n2"}) {
		m.join(id)
	}
	m.settle()
	m.setDown("n2", briefly)
	m.want(3, "", "n0", "n1", "n2")
	for _, id := range (ids{"n0", "n1", "n2"}) {
		m.setStanding(id, metadata.Draining)
	}
	m.settle()
	if left := slices.Collect(maps.Keys(m.groups)); !slices.Equal(left, []metadata.ServiceID{1}) {
		t.Fatalf("services %v are left, want only the oldest", left)
	}
}

func TestRandomChurnIsSafeAndComesToRest(t *testing.T) {
	for replicas := 1; replicas <= 5; replicas++ {
		m := newModel(t, replicas, 4)
		for event := range 150 {
			m.churn(event)
			for range m.random.IntN(6) {
				m.round()
			}
		}
		clear(m.down)
		for i := range replicas {
			m.join(metadata.NodeID(fmt.Sprintf("fresh%d", i)))
		}
		m.settle()
		for id, g := range m.groups {
			p := newPlan(View{State: m.state, Group: id, Liveness: m, ReplaceAfter: replaceAfter}, metadata.Group{})
			if len(g.voters) != replicas || count(g.voters, p.fit) != replicas || (p.fit(p.home) && g.leader != p.home) {
				t.Fatalf("with %d replicas, group %d with home %q ended as %+v", replicas, id, p.home, *g)
			}
		}
	}
}

func (m *model) churn(event int) {
	nodes := slices.Collect(m.state.Nodes)
	id := nodes[m.random.IntN(len(nodes))].ID
	switch m.random.IntN(10) {
	case 0:
		m.join(metadata.NodeID(fmt.Sprintf("late%d", event)))
	case 1:
		m.setDown(id, briefly)
	case 2:
		m.setDown(id, long)
	case 3:
		m.setStanding(id, metadata.Draining)
	case 4:
		if len(nodes) > 3 {
			m.setStanding(id, metadata.Removed)
		}
	case 5:
		m.register(id, metadata.RoleScan)
	default:
		m.setDown(id, 0)
		m.register(id)
		m.setStanding(id, metadata.Active)
	}
}
