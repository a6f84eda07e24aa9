package faults

import (
	"context"
	"flag"
	"fmt"
	"net/http"
	"net/http/httptest"
	"sync/atomic"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/testing/inject"
	"github.com/spillway-db/spillway/internal/testing/s3test"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/internal/tools/launch"
	"github.com/spillway-db/spillway/metadata"
)

var tortureTime = flag.Duration("torture", 8*time.Second, "how long TestTorture inflicts faults for")

// roundTime bounds a history, and with it the requests of unknown fate, each of which can double the
// checker's work.
const roundTime = 30 * time.Second

// TestTorture runs rounds, each on a new federation. The seed fixes the order of the faults and their
// victims, though not the timing of the processes.
func TestTorture(t *testing.T) {
	t.Parallel()
	seed := testutil.Seed(t)
	for left := *tortureTime; left > 0 && !t.Failed(); left, seed = left-roundTime, seed+1 {
		t.Run(fmt.Sprint("seed=", seed), func(t *testing.T) { torture(t, seed, min(left, roundTime)) })
	}
}

func torture(t *testing.T, seed uint64, duration time.Duration) {
	c := newCluster(t, seed, "--journal-age", "2s", "--replace-after", "2s")
	n := &nemesis{cluster: c}
	// A directory can lose power, and a bucket can misbehave in more ways.
	if seed%2 == 0 {
		n.bucket = s3test.Start(t)
		c.env, c.Flags = n.bucket.Env(), append(c.Flags, "--segments", n.bucket.Location("torture"), "--disk-cache", "1MiB")
	}
	c.capLogFiles(smallLogFile)
	unfitTokens := c.secure()
	c.grow(3 + int(seed/2%2))
	schedule := n.schedule(seed)

	tb := c.createTable()
	stop := tb.fullWorkload(unfitTokens)
	// The faults go on until every kind of request has got through them.
	for began := time.Now(); time.Since(began) < duration || (len(tb.untried()) > 0 && time.Since(began) < limit); {
		schedule()
		// On a busy machine, a request of many steps needs some calm between the faults.
		for calm := time.Now(); time.Since(began) > duration && len(tb.untried()) > 0 && time.Since(calm) < 3*time.Second; {
			time.Sleep(50 * time.Millisecond)
		}
	}
	stop()
	untried := tb.untried()
	for _, node := range c.Nodes {
		c.setClock(node.Name, 0)
	}
	c.settle()
	tb.verify()
	insist(c, tb.compact())
	tb.finishBackups()
	tb.verify()

	actions := insist(c, (*admin.Client).Status).Actions
	t.Logf("%d rows, %d log files reused; %v; %v", len(tb.ledger.rows), c.reuses.Load(), tb.events, actions)
	if len(untried) > 0 {
		t.Errorf("the round had none of these under faults: %q", untried)
	}
	if duration == roundTime && (actions[metadata.Move] == 0 || actions[metadata.Build] == 0) {
		t.Error("the round proved little, since it had no move or no build")
	}
}

// reshape asks for any task. Whether it is carried out does not matter.
func (tb *table) reshape(ctx context.Context, _ *launch.Node) error {
	key := tb.anyKey()
	move := tb.move(key, tb.anyNode())
	commands := []command{move, move, move, move, tb.split(key), tb.split(key), tb.join(key), tb.flush(), tb.compact()}
	_, _ = operate(ctx, tb.cluster, commands[tb.random.IntN(len(commands))]) // Any refusal may be right, as of a join of the last partition.
	return nil
}

// nemesis inflicts faults. Each of its methods starts one, and returns what ends it.
type nemesis struct {
	*cluster
	bucket *s3test.Server
}

type fault struct {
	name    string
	inflict func(victim *launch.Node) (end func())
}

// schedule returns a function that inflicts the next two faults, which overlap. It goes through all the
// faults before it repeats one.
func (n *nemesis) schedule(seed uint64) func() {
	faults := []fault{
		{"crash", n.crashOne}, {"blackout", n.blackout}, {"pause", n.pause}, {"failed sync", n.failSync},
		{"two-way partition", n.isolate}, {"one-way partition", n.deafen}, {"one-way partition", n.gag},
		{"broken link", n.breakLink}, {"clock jump", n.jumpClock}, {"flaky store", n.spoilStore}, {"lost answers", n.loseAnswers},
		{"older copy", n.restoreOlderCopy},
	}
	// The clients draw on the cluster's generator, in no fixed order.
	random := newRandom(seed)
	var deck []int
	draw := func() func() {
		if len(deck) == 0 {
			deck = random.Perm(len(faults))
		}
		next, victim := faults[deck[0]], n.Nodes[random.IntN(len(n.Nodes))]
		deck = deck[1:]
		n.t.Logf("%s: %s at %s", time.Now().Format(time.TimeOnly), next.name, victim.Name)
		return next.inflict(victim)
	}
	linger := func(most time.Duration) { time.Sleep(time.Duration(random.Int64N(int64(most)))) }
	return func() {
		linger(1500 * time.Millisecond)
		for _, node := range n.Nodes {
			if !node.Running() {
				n.t.Fatalf("%s has stopped by itself", node.Name)
			}
		}
		endFirst := draw()
		linger(3 * time.Second)
		endSecond := draw()
		linger(2 * time.Second)
		endFirst()
		endSecond()
		n.revive()
	}
}

func (n *nemesis) crashOne(victim *launch.Node) func() {
	n.crash(n.anyFate(), victim)
	return func() {}
}

func (n *nemesis) blackout(*launch.Node) func() {
	n.crash(n.anyFate(), n.Nodes...)
	return func() {}
}

func (n *nemesis) pause(victim *launch.Node) func() {
	testutil.Must(n.t, victim.Pause())
	return func() { testutil.Must(n.t, victim.Resume()) }
}

// failSync fails one sync of a log. The later ones succeed, and then the power goes.
func (n *nemesis) failSync(victim *launch.Node) func() {
	var failed atomic.Bool
	n.watch(func(node, step string) bool {
		return node == victim.Name && inject.IsLogSync(step) && !failed.Swap(true)
	})
	return func() {
		n.watch(nil)
		n.crash(keepNone, victim)
	}
}

// loseAnswers makes routers send writes again that have been applied. The victim's hears no answer at all.
func (n *nemesis) loseAnswers(victim *launch.Node) func() {
	n.watch(func(node, step string) bool {
		return step == inject.AnswerStep && (node == victim.Name || n.random.IntN(3) == 0)
	})
	return func() { n.watch(nil) }
}

func (n *nemesis) isolate(victim *launch.Node) func() {
	out, in := n.routes(victim)
	n.mute(append(out, in...)...)
	return n.heal
}

func (n *nemesis) deafen(victim *launch.Node) func() {
	_, in := n.routes(victim)
	n.mute(in...)
	return n.heal
}

func (n *nemesis) gag(victim *launch.Node) func() {
	out, _ := n.routes(victim)
	n.sever(out...)
	return n.heal
}

// breakLink parts two nodes that can both still reach the rest.
func (n *nemesis) breakLink(victim *launch.Node) func() {
	out, in := n.routes(victim)
	n.sever(out[0], in[0])
	return n.heal
}

// jumpClock ends with a jump the other way, which leaves the clock wrong for the rest of the round.
func (n *nemesis) jumpClock(victim *launch.Node) func() {
	jumps := []time.Duration{2 * time.Second, time.Hour, 400 * 24 * time.Hour}
	jump := jumps[n.random.IntN(len(jumps))] * time.Duration(2*n.random.IntN(2)-1)
	n.setClock(victim.Name, jump)
	return func() { n.setClock(victim.Name, -jump) }
}

func (n *nemesis) spoilStore(*launch.Node) func() {
	if n.bucket == nil {
		n.watch(func(_, step string) bool { return segmentStep.MatchString(step) && n.random.IntN(3) == 0 })
		return func() { n.watch(nil) }
	}
	n.bucket.Intercept(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		switch n.random.IntN(5) {
		case 0:
			w.WriteHeader(http.StatusServiceUnavailable)
		case 1:
			next.ServeHTTP(httptest.NewRecorder(), r)
			panic(http.ErrAbortHandler)
		case 2:
			time.Sleep(500 * time.Millisecond)
			fallthrough
		default:
			next.ServeHTTP(w, r)
		}
	})
	return func() { n.bucket.Intercept(nil) }
}
