package loadbalancer

import (
	"fmt"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/base/codec"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

const mib = 1 << 20

// federation has the nodes n1, n2 and so on, each of which reports once a second. Their data services
// have the same numbers, and one partition each.
type federation struct {
	t        *testing.T
	state    *metadata.State
	balancer *Balancer
	now      time.Time
	reports  []Report
	// late is the age of a report when it arrives, and silent a node that sends none.
	late   time.Duration
	silent int
	advice []Advice
}

func newFederation(t *testing.T, loads ...float64) *federation {
	f := &federation{t: t, state: metadata.NewState(), balancer: New(ReportInterval), now: time.Date(2030, 1, 1, 0, 0, 0, 0, time.UTC)}
	create := &metadata.CreateTable{Table: metadata.Table{Name: "t"}}
	for i, load := range loads {
		node := metadata.Node{ID: nodeID(i + 1), Name: string(nodeID(i + 1)), Roles: []metadata.Role{metadata.RoleData}}
		f.apply(metadata.Command{Register: &metadata.Register{Node: node}})
		id := metadata.ServiceID(f.apply(metadata.Command{OpenService: &metadata.OpenService{Home: node.ID}}).ID)
		f.reports = append(f.reports, Report{Service: id, Node: node.ID, Load: Load{Reads: load}, Partitions: 10, Bytes: 100 * mib, CPU: 0.3})
		create.Owners, create.Splits = append(create.Owners, id), append(create.Splits, node.Name)
	}
	create.Splits, f.advice = create.Splits[1:], make([]Advice, len(loads))
	f.apply(metadata.Command{CreateTable: create})
	return f
}

func nodeID(n int) metadata.NodeID { return metadata.NodeID(fmt.Sprint("n", n)) }

func (f *federation) apply(command metadata.Command) metadata.Result {
	f.t.Helper()
	result, err := f.state.Apply(command, f.now)
	testutil.Must(f.t, err)
	return result
}

// tick lets a second pass, and describes the orders that are out, such as "1 even load 2:300 3:100".
func (f *federation) tick() string {
	f.now = f.now.Add(time.Second)
	var lines []string
	for i, report := range f.reports {
		if report.Taken = f.now.Add(-f.late); i+1 == f.silent {
			continue
		}
		f.advice[i] = f.balancer.Advise(f.state, report, f.now)
		line := fmt.Sprint(i+1, " ", f.advice[i].Goal)
		for _, order := range f.advice[i].Orders {
			if f.advice[i].Goal == EvenBytes {
				order.Amount /= mib
			}
			line += fmt.Sprintf(" %d:%.3g", order.Target, order.Amount)
		}
		if len(f.advice[i].Orders) > 0 {
			lines = append(lines, line)
		}
	}
	return strings.Join(lines, "; ")
}

// firstOrders runs until there are orders, for at most so many seconds.
func (f *federation) firstOrders(seconds int) (orders string, after int) {
	for after < seconds && orders == "" {
		orders, after = f.tick(), after+1
	}
	return orders, after
}

func (f *federation) expectOrders(seconds int, want string) {
	f.t.Helper()
	if got, after := f.firstOrders(seconds); got != want {
		f.t.Fatalf("after %d s the orders are %q, want %q", after, got, want)
	}
}

// move begins a move of a node's partition, and returns what commits it.
func (f *federation) move(from, to int) func() {
	p := f.state.Locate(1, string(nodeID(from)))
	begin := &metadata.Begin{Action: metadata.Move, Service: p.Owner, Claims: []metadata.Ref{p.Ref()}, Target: metadata.ServiceID(to)}
	id := metadata.AttemptID(f.apply(metadata.Command{Begin: begin}).ID)
	return func() { f.apply(metadata.Command{Commit: &metadata.Commit{Attempt: id, Move: &metadata.Moved{}}}) }
}

func (f *federation) lead(service, node int) {
	id := metadata.ServiceID(service)
	f.apply(metadata.Command{Lead: &metadata.Lead{Group: id, Node: nodeID(node), Term: f.state.Service(id).Group.Term + 1}})
	f.reports[service-1].Node = nodeID(node)
}

func standing(node int, standing metadata.Standing) func(*federation) {
	return func(f *federation) {
		f.apply(metadata.Command{SetStanding: &metadata.SetStanding{Node: nodeID(node), Standing: standing}})
	}
}

func pause(f *federation) {
	f.apply(metadata.Command{PauseBalancer: &metadata.PauseBalancer{Paused: true}})
}

func holding(mibs ...int64) func(*federation) {
	return func(f *federation) {
		for i := range mibs {
			f.reports[i].Bytes = mibs[i] * mib
		}
	}
}

func TestFirstOrders(t *testing.T) {
	type loads = []float64
	for _, c := range []struct {
		name  string
		loads loads
		setup func(*federation)
		want  string
	}{
		{"even", loads{1000, 1000, 1000}, nil, ""},
		{"within tolerance", loads{1070, 1000, 930}, nil, ""},
		{"one overloaded", loads{1400, 900, 700}, nil, "1 even load 3:300 2:100"},
		{"two overloaded", loads{900, 1200, 0}, nil, "1 even load 3:200; 2 even load 3:500"},
		{"none overloaded, one far under", loads{1050, 1050, 1050, 1050, 800}, nil, "1 even load 5:50; 2 even load 5:50; 3 even load 5:50; 4 even load 5:50"},
		{"too little load to matter", loads{90, 0, 0}, nil, ""},
		{"no more than noise", loads{115, 100, 85}, nil, ""},
		{"what cannot be divided stays", loads{2400, 300, 300}, func(f *federation) { f.reports[0].Indivisible = 2000 }, "1 even load 2:400"},
		{"paused", loads{1400, 900, 700}, pause, ""},
		{"not to a silent node", loads{1400, 800, 0}, func(f *federation) { f.silent = 3 }, "1 even load 2:300"},
		{"not on ancient reports", loads{1400, 900, 700}, func(f *federation) { f.late = 2 * time.Minute }, ""},
		{"on late ones", loads{1400, 900, 700}, func(f *federation) { f.late = 20 * time.Second }, "1 even load 3:300 2:100"},
		{"not to a node that a move is on its way to", loads{1400, 900, 700, 1000}, func(f *federation) { f.move(4, 3) }, "1 even load 2:100"},

		{"idle, with an empty node", loads{0, 0, 0}, holding(150, 150, 0), "1 even bytes 3:50; 2 even bytes 3:50"},
		{"idle and roughly even", loads{0, 0, 0}, holding(120, 100, 80), ""},
		{"idle and tiny", loads{0, 0, 0}, func(f *federation) { holding(0, 0, 0)(f); f.reports[0].Bytes = 300 << 10 }, ""},
		{"even load outranks uneven bytes", loads{1000, 1000, 1000}, holding(150, 100, 50), ""},
		{"unless they are far off", loads{1000, 1000, 1000}, holding(200, 50, 50), "1 even bytes 2:50 3:50"},

		{"draining", loads{600, 100, 400}, standing(1, metadata.Draining), "1 evacuate 2:0.75 3:0.25"},
		{"removed, while paused", loads{0, 0, 0}, func(f *federation) { pause(f); standing(2, metadata.Removed)(f) }, "2 evacuate 1:0.5 3:0.5"},
		{"low disk", loads{1000, 1000, 1000}, func(f *federation) { f.reports[0].LowDisk = true }, "1 spare disk 2:0.5 3:0.5"},
		{"low disk everywhere", loads{1000, 1000}, func(f *federation) { f.reports[0].LowDisk, f.reports[1].LowDisk = true, true }, ""},

		{"a strained host", loads{1100, 1100, 1100}, func(f *federation) { f.reports[0].CPU = 0.95 }, "1 even load 2:100 3:100"},
		{"a slow disk", loads{1100, 1100, 1100}, func(f *federation) { f.reports[0].QueueDelay = time.Second }, "1 even load 2:100 3:100"},
		{"all on one busy host", loads{1000, 1000, 1000}, func(f *federation) { f.reports[0].CPU, f.reports[1].CPU, f.reports[2].CPU = 1, 0.8, 0.9 }, ""},
	} {
		t.Run(c.name, func(t *testing.T) {
			f := newFederation(t, c.loads...)
			if c.setup != nil {
				c.setup(f)
			}
			// The first second only introduces the nodes.
			f.tick()
			f.expectOrders(60, c.want)
		})
	}
}

func TestAMoveMustShowInReportsBeforeTheNext(t *testing.T) {
	for _, late := range []time.Duration{0, 20 * time.Second} {
		f := newFederation(t, 1300, 700)
		f.late = late
		f.expectOrders(60, "1 even load 2:300")
		spent := f.advice[0].After
		f.move(1, 2)()
		// The reports go on showing the old loads, as if the move had done nothing.
		orders, after := f.firstOrders(60)
		if orders == "" || time.Duration(after)*time.Second < late+settleTime || f.advice[0].After == spent {
			t.Errorf("with reports %v late, %q came %d s after the move", late, orders, after)
		}
	}
}

func TestAServiceWithNothingToSendMakesWayForAnother(t *testing.T) {
	f := newFederation(t, 1500, 1200, 300)
	f.expectOrders(60, "1 even load 3:500; 2 even load 3:200")
	granted := 0
	for range 120 {
		if f.tick() != "" {
			granted++
		}
	}
	if granted == 0 || granted > 40 {
		t.Errorf("orders that came to nothing were out for %d s of 120", granted)
	}
}

func TestABriefSpikeMovesNothing(t *testing.T) {
	f := newFederation(t, 1000, 1000, 1000)
	f.expectOrders(30, "")
	for i := range 30 {
		f.reports[i%3].Load.Reads = 3000
		f.expectOrders(2, "")
		f.reports[i%3].Load.Reads = 1000
		f.expectOrders(2, "")
	}
}

func TestLoadThatHasEndedMovesNothing(t *testing.T) {
	f := newFederation(t, 50_000, 0)
	for second := range 30 {
		if orders := f.tick(); orders != "" || (second > 3 && !f.advice[0].Idle) {
			t.Fatalf("%d s after the last request, the orders are %q and idle is %t", second, orders, f.advice[0].Idle)
		}
		f.reports[0].Load.Reads *= math.Exp2(-1 / HalfLife.Seconds())
	}
}

func TestAServiceLedAwayFromHome(t *testing.T) {
	f := newFederation(t, 1000, 1000, 1000)
	f.expectOrders(30, "")
	// Each new leader counts requests from zero.
	restart := func(leader, seconds int) {
		f.lead(1, leader)
		for second := range seconds {
			f.reports[0].Load.Reads = 1000 * (1 - math.Exp2(-float64(second)/HalfLife.Seconds()))
			f.expectOrders(1, "")
		}
	}
	restart(2, 15)
	if f.advice[2].Accepts(f.state, 1) {
		t.Error("a service that is away from home is a target")
	}
	restart(1, 60)
	restart(2, 20)
	f.expectOrders(2, "1 evacuate 2:0.5 3:0.5")

	deposed := f.reports[0]
	deposed.Node, deposed.Taken = "n1", f.now
	if advice := f.balancer.Advise(f.state, deposed, f.now); !reflect.DeepEqual(advice, Advice{}) {
		t.Errorf("a deposed leader was advised %+v", advice)
	}
}

func TestSendersAreLimited(t *testing.T) {
	f := newFederation(t, 1300, 1200, 1100, 400)
	f.balancer.maxSenders = 2
	f.expectOrders(60, "1 even load 4:300; 2 even load 4:200")
}

func TestScores(t *testing.T) {
	f := newFederation(t, 1400, 1000, 600, 0)
	f.silent = 4
	f.firstOrders(10)
	var got []string
	for _, score := range f.balancer.Scores() {
		got = append(got, fmt.Sprintf("%d %.1f %s", score.Report.Service, score.Score, score.Utilization))
	}
	if want := []string{"1 1.4 over-utilized", "2 1.0 even", "3 0.6 under-utilized", "4 0.0 unavailable"}; !slices.Equal(got, want) {
		t.Errorf("the scores are %q, want %q", got, want)
	}
	if advice := f.advice[0]; !advice.Accepts(f.state, 3) || advice.Accepts(f.state, 4) || advice.Accepts(f.state, 99) {
		t.Errorf("the advice avoids %v", advice.Avoid)
	}
}

func TestPlace(t *testing.T) {
	f := newFederation(t, 900, 500, 700)
	f.move(3, 1)()
	f.firstOrders(3)
	except := func(id metadata.ServiceID) func(metadata.ServiceID) bool {
		return func(other metadata.ServiceID) bool { return other != id }
	}
	expect := func(name string, got []metadata.ServiceID, want ...metadata.ServiceID) {
		if !slices.Equal(got, want) {
			t.Errorf("%s: placed on %v, want %v", name, got, want)
		}
	}
	expect("by partitions", Place(f.state, nil, 4), 3, 2, 1, 3)
	expect("among the usable", Place(f.state, except(3), 3), 2, 1, 2)
	expect("by load", f.balancer.Place(f.state, nil, 3), 2, 3, 1)
	expect("by a new balancer", New(ReportInterval).Place(f.state, nil, 1), 3)
	standing(2, metadata.Draining)(f)
	expect("not on a draining node", Place(f.state, nil, 3), 3, 1, 3)
	expect("unless there is no other", Place(f.state, func(id metadata.ServiceID) bool { return id == 2 }, 1), 2)
	expect("nowhere", f.balancer.Place(f.state, func(metadata.ServiceID) bool { return false }, 1))
}

func TestAdviceSurvivesTheCodec(t *testing.T) {
	f := newFederation(t, 1400, 800, 0)
	f.silent = 3
	f.firstOrders(60)
	decoded, err := codec.Unmarshal[Advice](codec.Marshal(f.advice[0]))
	if testutil.Must(t, err); !reflect.DeepEqual(decoded, f.advice[0]) || len(decoded.Orders) == 0 {
		t.Errorf("%+v came back as %+v", f.advice[0], decoded)
	}
}

func TestACalmFederationIsNotStirredByALoadAtTheEdgeOfTolerance(t *testing.T) {
	f := newFederation(t, 10790, 10000, 9210)
	f.expectOrders(int(calmAfter.Seconds())+1, "")
	f.reports[0].Load.Reads, f.reports[2].Load.Reads = 10900, 9100
	f.expectOrders(60, "")
	f.reports[0].Load.Reads, f.reports[2].Load.Reads = 11200, 8800
	f.expectOrders(60, "1 even load 3:1.2e+03")
}
