package vitals_test

import (
	"context"
	"errors"
	"net"
	"net/http/httptest"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/spillway-db/spillway/internal/access/certs"
	"github.com/spillway-db/spillway/internal/cluster/peer"
	"github.com/spillway-db/spillway/internal/node"
	"github.com/spillway-db/spillway/internal/service/vitals"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/storage/recovery"
	"github.com/spillway-db/spillway/internal/testing/nodetest"
	"github.com/spillway-db/spillway/internal/testing/s3test"
	"github.com/spillway-db/spillway/internal/testing/testutil"
)

func examiner(t *testing.T, location string) *vitals.Examiner {
	store, err := objectstore.Open(t.Context(), location, objectstore.Options{})
	testutil.Must(t, err)
	testutil.Must(t, objectstore.Claim(t.Context(), store, "ours"))
	return &vitals.Examiner{Store: store, Federation: "ours", Waiting: func(string) {}}
}

// signs returns all that an examination finds.
func signs(t *testing.T, e *vitals.Examiner) string {
	found, err := e.Examine(t.Context())
	testutil.Must(t, err)
	return strings.Join(found.Signs, "; ")
}

func TestOnlyTheFederationsOwnNodesAreSigns(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "certs")
	_, err := certs.Create(dir, []string{"127.0.0.1"}, time.Hour)
	testutil.Must(t, err)
	own, err := certs.Load(filepath.Join(dir, certs.NodeDir))
	testutil.Must(t, err)
	listen := func(federation string, security peer.Security) string {
		listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
		testutil.Must(t, err)
		network := peer.New(listener, peer.Config{Federation: federation, Node: "n", Security: security})
		t.Cleanup(func() { testutil.Must(t, network.Close()) })
		return listener.Addr().String()
	}
	web := httptest.NewTLSServer(nil)
	defer web.Close()
	for name, c := range map[string]struct {
		address  string
		security peer.Security
		want     string
	}{
		"plain":                      {listen("ours", nil), nil, "a node answers at"},
		"plain, with certificates":   {listen("ours", nil), own.Peer, "a node answers at"},
		"TLS":                        {listen("ours", own.Peer), own.Peer, "a node answers at"},
		"TLS, without certificates":  {listen("ours", own.Peer), nil, "requires TLS"},
		"another federation":         {listen("theirs", nil), nil, ""},
		"another federation and TLS": {listen("theirs", own.Peer), own.Peer, ""},
		"another program":            {web.Listener.Addr().String(), nil, ""},
	} {
		e := examiner(t, t.TempDir())
		e.Peers, e.Security = map[string]string{c.address: "n"}, c.security
		e.Waiting = func(why string) { t.Errorf("%s: %s", name, why) }
		if got := signs(t, e); !strings.Contains(got, c.want) || (got == "") != (c.want == "") {
			t.Errorf("%s: got %q, want %q", name, got, c.want)
		}
	}
}

func TestStoreThatChangesIsASign(t *testing.T) {
	t.Parallel()
	e := examiner(t, t.TempDir())
	e.Snapshotted = time.Now()
	e.Waiting = func(string) { testutil.Must(t, objectstore.Put(t.Context(), e.Store, "segment-1", nil)) }
	if got := signs(t, e); !strings.Contains(got, "segment-1 has just been written") {
		t.Errorf("got %q", got)
	}
}

func showPresence(t *testing.T, store objectstore.Store) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var showing sync.WaitGroup
	showing.Go(func() { objectstore.ShowPresence(ctx, store, func(err error) { t.Log(err) }) })
	return func() { cancel(); showing.Wait() }
}

func TestIdleNodeOutOfReachIsFoundInADirectory(t *testing.T) {
	t.Parallel()
	e := examiner(t, t.TempDir())
	stop := showPresence(t, e.Store)
	testutil.Eventually(t, nodetest.Limit, func() error {
		if !strings.Contains(signs(t, e), "holds its lock") {
			return errors.New("the lock is not found")
		}
		return nil
	})
	if stop(); signs(t, e) != "" {
		t.Error("a node that has stopped is still found")
	}
}

func TestIdleNodeOutOfReachIsFoundInABucket(t *testing.T) {
	bucket := s3test.Start(t)
	bucket.Setenv(t)
	e := examiner(t, bucket.Location("live"))
	// The node looks for a knock as it starts, and that is once the knock is there.
	var node sync.WaitGroup
	e.Waiting = func(string) {
		node.Go(func() {
			for names := []string{}; len(names) == 0 && t.Context().Err() == nil; {
				// A failure only makes it look again.
				names, _ = e.Store.List(t.Context(), "proof-")
			}
			t.Cleanup(showPresence(t, e.Store))
		})
	}
	if got := signs(t, e); !strings.Contains(got, "answers through") {
		t.Errorf("got %q", got)
	}
	node.Wait()
	if names, err := e.Store.List(t.Context(), ""); err != nil || len(names) != 1 {
		t.Errorf("the store is left with %v: %v", names, err)
	}
}

func TestCopyOfTheStoreIsToldFromAnotherPathToIt(t *testing.T) {
	t.Parallel()
	f := nodetest.Start(t, 1)
	original, copied, linked := f.Configs[0].Segments, filepath.Join(t.TempDir(), "copy"), filepath.Join(t.TempDir(), "link")
	testutil.Must(t, os.Symlink(original, linked))
	open := func(location string) objectstore.Store {
		store, err := objectstore.Open(t.Context(), location, objectstore.Options{})
		testutil.Must(t, err)
		return store
	}
	testutil.Eventually(t, nodetest.Limit, func() error {
		if err := errors.Join(os.RemoveAll(copied), os.CopyFS(copied, os.DirFS(original))); err != nil {
			return err
		}
		_, _, err := recovery.Latest(t.Context(), open(copied), nil)
		return err
	})
	for location, alive := range map[string]bool{copied: false, linked: true} {
		e := &vitals.Examiner{Store: open(location), Federation: f.State().Federation.ID, Elsewhere: true, Peers: map[string]string{f.Nodes[0].PeerAddress(): "n0"}}
		if got := signs(t, e); strings.Contains(got, "a node answers at") != alive || (got != "") != alive {
			t.Errorf("%s: got %q", location, got)
		}
	}
}

func TestLockedDirectoryThatHoldsTheStoreIsASign(t *testing.T) {
	t.Parallel()
	f := nodetest.Start(t, 1, func(c *node.Config) { c.Segments = "" })
	testutil.Eventually(t, nodetest.Limit, func() error {
		plan, err := node.Recovery{Segments: filepath.Join(f.Configs[0].Data, "segments"), DryRun: true}.Run(t.Context())
		if err == nil && !strings.Contains(strings.Join(plan.Signs, "; "), "is using "+f.Configs[0].Data) {
			t.Fatalf("got %q", plan.Signs)
		}
		return err
	})
}
