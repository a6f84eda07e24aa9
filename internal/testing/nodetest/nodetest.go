// Package nodetest runs whole federations inside a test's process, on loopback ports and real files.
package nodetest

import (
	"fmt"
	"log/slog"
	"path/filepath"
	"testing"
	"time"

	"cloud.google.com/go/bigtable"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/spillway-db/spillway/internal/api/admin"
	"github.com/spillway-db/spillway/internal/node"
	"github.com/spillway-db/spillway/internal/testing/testutil"
	"github.com/spillway-db/spillway/metadata"
)

// Limit is how long a test waits for anything. It is generous, because machines get busy.
const Limit = time.Minute

// The namespace that Clients uses.
const (
	Project  = "p"
	Instance = "i"
)

// TableName returns the resource name of a table in that namespace.
func TableName(id string) string {
	return "projects/" + Project + "/instances/" + Instance + "/tables/" + id
}

// Federation is nodes that share a segment store. They stop when the test ends.
type Federation struct {
	Nodes []*node.Node
	// Configs are what the nodes were started with, and restart with.
	Configs []node.Config

	t         testing.TB
	dir       string
	configure []func(*node.Config)
}

// Start starts n nodes, with journals of 1 MiB and partitions of 4 MiB unless configure says
// otherwise, and waits until every group has its voters.
func Start(t testing.TB, n int, configure ...func(*node.Config)) *Federation {
	t.Helper()
	f := &Federation{t: t, dir: t.TempDir(), configure: configure}
	t.Cleanup(func() {
		for _, running := range f.Nodes {
			if err := running.Err(); err != nil {
				t.Errorf("%s failed: %v", running.Name(), err)
			}
			if err := running.Close(); err != nil {
				t.Errorf("stop %s: %v", running.Name(), err)
			}
		}
	})
	for range n {
		f.Add()
	}
	f.Settle()
	return f
}

// NextConfig returns the settings that Add would start a node with.
func (f *Federation) NextConfig() node.Config {
	config := node.DefaultConfig()
	config.Name = fmt.Sprintf("n%d", len(f.Nodes))
	config.Data = filepath.Join(f.dir, config.Name)
	config.Listen, config.Peer, config.HTTP = "127.0.0.1:0", "127.0.0.1:0", "127.0.0.1:0"
	config.Overflow.JournalSize, config.Overflow.PartitionSize, config.BlockCacheBytes = 1<<20, 4<<20, 8<<20
	config.Logger = slog.New(slog.NewTextHandler(f.t.Output(), &slog.HandlerOptions{Level: slog.LevelWarn})).With("node", config.Name)
	if len(f.Nodes) == 0 {
		config.Segments = filepath.Join(f.dir, "segments")
	}
	for _, running := range f.Nodes {
		config.Join = append(config.Join, running.PeerAddress())
	}
	for _, change := range f.configure {
		change(&config)
	}
	return config
}

// Add starts one more node and waits until it is ready.
func (f *Federation) Add(configure ...func(*node.Config)) *node.Node {
	f.t.Helper()
	config := f.NextConfig()
	for _, change := range configure {
		change(&config)
	}
	started, err := node.Start(f.t.Context(), config)
	testutil.Must(f.t, err)
	f.Nodes, f.Configs = append(f.Nodes, started), append(f.Configs, config)
	f.awaitReady(started)
	return started
}

// Restart stops the nodes at the given places, if they are running, and starts them again together.
// They come back on new ports, since another test may have taken the old ones, and are told of each other.
func (f *Federation) Restart(places ...int) {
	f.t.Helper()
	for _, at := range places {
		testutil.Must(f.t, f.Nodes[at].Close())
	}
	for _, at := range places {
		config := f.Configs[at]
		config.Join = nil
		for _, other := range f.Nodes {
			config.Join = append(config.Join, other.PeerAddress())
		}
		started, err := node.Start(f.t.Context(), config)
		testutil.Must(f.t, err)
		f.Nodes[at] = started
	}
	for _, at := range places {
		f.awaitReady(f.Nodes[at])
	}
}

func (f *Federation) awaitReady(started *node.Node) {
	f.t.Helper()
	select {
	case <-started.Ready():
	case <-started.Failed():
		f.t.Fatalf("%s failed: %v", started.Name(), started.Err())
	case <-time.After(Limit):
		f.t.Fatalf("%s is not ready after %v", started.Name(), Limit)
	}
}

// State returns the latest state of the metadata index, as the first node sees it.
func (f *Federation) State() *metadata.State {
	f.t.Helper()
	testutil.Must(f.t, f.Nodes[0].Index().Sync(f.t.Context()))
	return f.Nodes[0].Index().State()
}

// Settle waits until every group has all the voters that it can have.
func (f *Federation) Settle() {
	f.t.Helper()
	testutil.Eventually(f.t, Limit, func() error {
		state := f.State()
		err := settled(state, state.Index, metadata.RoleMetadata)
		for service := range state.Services {
			if err == nil {
				err = settled(state, service.Group, metadata.RoleData)
			}
		}
		return err
	})
}

func settled(state *metadata.State, group metadata.Group, role metadata.Role) error {
	candidates := 0
	for member := range state.Nodes {
		if member.Has(role) && member.Standing == metadata.Active {
			candidates++
		}
	}
	if want := min(candidates, state.Federation.Replicas); len(group.Voters) != want || len(group.Learners) > 0 {
		return fmt.Errorf("a %s group is %+v, and should have %d voters", role, group, want)
	}
	return nil
}

// Dial connects to a node's client port. The connection closes when the test ends, if nothing else
// has closed it.
func Dial(t testing.TB, address string, options ...grpc.DialOption) *grpc.ClientConn {
	t.Helper()
	conn, err := grpc.NewClient(address, append(options, grpc.WithTransportCredentials(insecure.NewCredentials()), grpc.WithNoProxy(),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(256<<20), grpc.MaxCallSendMsgSize(256<<20)))...)
	testutil.Must(t, err)
	t.Cleanup(func() {
		if err := conn.Close(); err != nil {
			t.Logf("close the connection to %s: %v", address, err)
		}
	})
	return conn
}

// Clients returns Google's clients, which share one connection to address and make no other.
func Clients(t testing.TB, address string) (*bigtable.Client, *bigtable.AdminClient) {
	t.Helper()
	data, tables, err := (&admin.Client{Conn: Dial(t, address), Address: address}).Bigtable(t.Context(), Project, Instance)
	testutil.Must(t, err)
	return data, tables
}
