package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/codec"
	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/cluster/peer"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/metadata"
)

const (
	// joinLimit lets the nodes of a new federation be started in any order.
	joinLimit    = time.Minute
	joinTryLimit = 25 * time.Second
	joinPause    = 100 * time.Millisecond
)

// enrol gives the node its identity and segment store, by founding, joining or remembering a federation.
func (n *Node) enrol(ctx context.Context) error {
	var err error
	if n.identity, err = n.dir.load(); err != nil {
		return err
	}
	if n.identity == nil && len(n.config.Join) == 0 {
		n.identity = newIdentity(founding)
		if err := n.dir.SetLevel(n.config.FoundingLevel); err != nil {
			return err
		}
	} else if n.identity == nil {
		n.identity = newIdentity(joining)
	}
	n.identity.Name = cmp.Or(n.config.Name, n.identity.Name)
	if given := n.config.Segments; strings.Contains(given, ":/") {
		n.identity.Segments = given
	} else if given != "" {
		if n.identity.Segments, err = filepath.Abs(given); err != nil {
			return err
		}
	}
	switch n.identity.Stage {
	case founding:
		if n.identity.Recovered {
			return n.foundRecovered(ctx)
		}
		return n.found(ctx)
	case joining:
		return n.join(ctx)
	default:
		if err := n.openStore(ctx); err != nil {
			return err
		}
		if err = objectstore.Verify(ctx, n.store, n.identity.Federation); errors.Is(err, objectstore.ErrDamagedNote) {
			return n.withWayOut(fmt.Errorf("%w; if there is a copy of the store, put that one file back", err))
		}
		return err
	}
}

func (n *Node) segmentsLocation() string { return cmp.Or(n.identity.Segments, n.dir.join(segmentsDir)) }

func (n *Node) holdsSegments() bool {
	return strings.HasPrefix(n.segmentsLocation()+string(filepath.Separator), n.dir.path+string(filepath.Separator))
}

func (n *Node) openStore(ctx context.Context) error {
	if n.store != nil {
		return nil
	}
	store, err := objectstore.Open(ctx, n.segmentsLocation(), objectstore.Options{
		CacheDir: n.dir.join(cacheDir), CacheBytes: n.config.DiskCacheBytes, Health: n.health, Logger: n.logger,
	})
	if err != nil {
		return err
	}
	watched := objectstore.Watch(store, "the segment store", n.health)
	n.store, n.probeStore = watched, watched.Probe
	n.onClose(store.Close)
	return nil
}

func (n *Node) found(ctx context.Context) error {
	if !n.config.has(metadata.RoleMetadata) {
		return errors.New("the node that founds a federation needs the metadata role; add it to --roles, or give --join")
	}
	if err := n.openStore(ctx); err != nil {
		return err
	}
	// The id is saved first, so that a crash cannot leave the store claimed under one that is lost.
	if err := n.dir.save(n.identity); err != nil {
		return err
	}
	err := objectstore.Claim(ctx, n.store, n.identity.Federation)
	if groups, listErr := n.dir.groups(); errors.Is(err, objectstore.ErrWrongStore) && listErr == nil && len(groups) == 0 {
		// Nothing was founded, so the directory must stay free to join the store's own federation.
		return errors.Join(err, os.Remove(n.dir.join(identityFile)))
	}
	return err
}

// join asks the given peers in turn, until one admits or refuses the node.
func (n *Node) join(ctx context.Context) error {
	if len(n.config.Join) == 0 {
		return fmt.Errorf("%s has not finished joining federation %s; start it with --join again", n.dir.path, n.identity.Federation)
	}
	topic := health.Topic{Kind: health.Startup, Subject: "no node answers at --join"}
	defer n.health.Clear(topic)
	deadline := time.Now().Add(joinLimit)
	for try := 0; ; try++ {
		address := n.config.Join[try%len(n.config.Join)]
		err := n.joinThrough(ctx, address)
		if err == nil {
			return nil
		}
		message := status.Convert(err).Message()
		if code := status.Code(err); code != codes.Unavailable && code != codes.DeadlineExceeded {
			return fmt.Errorf("cannot join through %s: %s", address, message)
		}
		if time.Now().After(deadline) {
			return fmt.Errorf("cannot join through %s for %v; --join takes the --peer address of a running node: %s", address, joinLimit, message)
		}
		n.health.Raise(topic, address+": "+message, "Start that node, or give --join the --peer address of one that is running.")
		if try == 2*len(n.config.Join) {
			n.logger.Info("waiting for a node to join through", "peers", n.config.Join, "error", message)
		}
		if err := notify.Wait(ctx, nil, joinPause); err != nil {
			return err
		}
	}
}

func (n *Node) joinThrough(ctx context.Context, address string) (err error) {
	if address == n.PeerAddress() {
		return status.Error(codes.Unavailable, "that is this node's own address")
	}
	conn, err := peer.DialJoin(address, n.peerSecurity())
	if err != nil {
		return err
	}
	defer func() { err = cmp.Or(err, conn.Close()) }()
	ctx, cancel := context.WithTimeout(ctx, joinTryLimit)
	defer cancel()
	admission := wire.NewAdmissionClient(conn)
	described, err := admission.Describe(ctx, &wire.DescribeRequest{MaxLevel: uint32(metadata.NewestLevel)})
	if err != nil {
		return err
	}
	if n.identity.Federation != "" && n.identity.Federation != described.GetFederation() {
		return fmt.Errorf("that is federation %s, and %s belongs to %s", described.GetFederation(), n.dir.path, n.identity.Federation)
	}
	if err := n.joinAt(described.GetLevel()); err != nil {
		return err
	}
	n.identity.Federation, n.identity.Segments = described.GetFederation(), cmp.Or(n.identity.Segments, described.GetSegments())
	if err := n.openStore(ctx); err != nil {
		return err
	}
	if err := objectstore.Verify(ctx, n.store, n.identity.Federation); err != nil {
		return err
	}
	return n.beAdmitted(ctx, admission)
}

func (n *Node) beAdmitted(ctx context.Context, admission wire.AdmissionClient) error {
	proof, remove, err := n.writeProof(ctx)
	if err != nil {
		return err
	}
	defer remove()
	// The id is saved first, so that a crash cannot leave a registered node that no directory owns.
	if err := n.dir.save(n.identity); err != nil {
		return err
	}
	admitted, err := admission.Admit(ctx, &wire.AdmitRequest{
		Federation: n.identity.Federation, Node: codec.Marshal(n.record()), Proof: proof, MaxLevel: uint32(metadata.NewestLevel),
	})
	if err == nil {
		err = n.joinAt(admitted.GetLevel())
	}
	if err != nil {
		return err
	}
	n.identity.Stage, n.identity.Peers = member, make(map[metadata.NodeID]string)
	for id, address := range admitted.GetPeers() {
		n.identity.Peers[metadata.NodeID(id)] = address
	}
	for _, id := range admitted.GetIndexVoters() {
		n.identity.Voters = append(n.identity.Voters, metadata.NodeID(id))
	}
	return n.dir.save(n.identity)
}

// record returns the node as the metadata index should know it.
func (n *Node) record() metadata.Node {
	return metadata.Node{
		ID: n.identity.Node, Name: n.identity.Name, Peer: n.PeerAddress(), Listen: n.ListenAddress(),
		Roles: n.config.Roles, ScanGroup: n.config.ScanGroup, HoldsSegments: n.holdsSegments(),
	}
}
