// Package levels learns which release each node runs, and raises the federation's level.
//
// A rise has two steps. Every node first pledges: it marks its data directory, so that no older release
// starts on it. One command then raises the level in the metadata index. So at no moment is there a node
// that runs, or could go back to, a release that cannot read what the others write.
//
// A rise that is cut short must not keep nodes from going back. The command is therefore valid in only
// one edition of the index's own group. Any node can end that edition, with a command that every release
// understands, and a node that sees a later edition at the old level takes its mark back.
package levels

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/spillway-db/spillway/internal/base/health"
	"github.com/spillway-db/spillway/internal/base/notify"
	"github.com/spillway-db/spillway/internal/base/wire"
	"github.com/spillway-db/spillway/internal/cluster/metaindex"
	"github.com/spillway-db/spillway/internal/cluster/peer"
	"github.com/spillway-db/spillway/metadata"
)

const (
	// pledgeLife is how long a node waits for a rise before it calls that off. It outlasts askLimit.
	pledgeLife = 10 * time.Second
	retryPause = time.Second
)

var (
	directoryTopic = health.Topic{Kind: health.Disk, Subject: "the data directory cannot be marked with the federation's level"}
	storeTopic     = health.Topic{Kind: health.Store, Subject: "the segment store cannot be marked with the federation's level"}
)

// Directory is a node's data directory. No release below its level starts on it.
type Directory interface {
	Level() metadata.Level
	// SetLevel is durable. After a failure the directory may have either level.
	SetLevel(metadata.Level) error
}

// Config is what a Member works with.
type Config struct {
	// Version is that of the binary.
	Version   string
	Network   *peer.Network
	Index     *metaindex.Client
	Alive     func(metadata.NodeID) bool
	Directory Directory
	// MarkStore keeps releases below a level out of the segment store. It is safe to repeat.
	MarkStore func(context.Context, metadata.Level) error
	Health    *health.Board
	Logger    *slog.Logger
}

// Member is one node's part in the federation's level. Run must be running for its marks to follow that.
type Member struct {
	wire.UnimplementedLevelsServer
	config Config

	mu sync.Mutex
	// pledge is nil unless the directory may be marked above the federation's level.
	pledge *pledge
	// inherited is the mark that an earlier run left, until it is known whether that was a pledge.
	inherited metadata.Level
	pledged   notify.Broadcast
}

type pledge struct {
	level   metadata.Level
	edition uint64
	expires time.Time
}

// New returns a node's Member.
func New(config Config) *Member { return &Member{config: config, inherited: config.Directory.Level()} }

// Release implements wire.LevelsServer.
func (m *Member) Release(context.Context, *wire.ReleaseRequest) (*wire.ReleaseResponse, error) {
	return &wire.ReleaseResponse{Version: m.config.Version, MaxLevel: uint32(metadata.NewestLevel)}, nil
}

// Pledge implements wire.LevelsServer.
func (m *Member) Pledge(_ context.Context, request *wire.PledgeRequest) (*wire.PledgeResponse, error) {
	level := metadata.Level(request.GetLevel())
	if level > metadata.NewestLevel {
		return nil, status.Errorf(codes.FailedPrecondition, "it supports only level %d", metadata.NewestLevel)
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	defer m.pledged.Notify()
	// It is noted before the mark is made, so that a mark which fails half way is taken back too.
	m.hold(pledge{level: max(level, m.config.Directory.Level()), edition: request.GetEdition(), expires: time.Now().Add(pledgeLife)})
	if err := m.config.Directory.SetLevel(m.pledge.level); err != nil {
		return nil, status.Errorf(codes.Unavailable, "it cannot mark its data directory: %v", err)
	}
	return &wire.PledgeResponse{}, nil
}

// hold adds to the pledge, and never takes from it. It needs mu.
func (m *Member) hold(more pledge) {
	if held := m.pledge; held != nil {
		more.level, more.edition = max(more.level, held.level), max(more.edition, held.edition)
		if held.expires.After(more.expires) {
			more.expires = held.expires
		}
	}
	m.pledge = &more
}

// Run keeps the marks on the data directory and the segment store at the federation's level, until ctx ends.
func (m *Member) Run(ctx context.Context) {
	var marking sync.WaitGroup
	defer marking.Wait()
	marking.Go(func() { m.followWithStore(ctx) })
	for {
		changed, pledged := m.config.Index.Changed(), m.pledged.Next()
		err := m.Settle(ctx)
		m.config.Health.Report(directoryTopic, err, "see that the node can write to its --data, and that the metadata index has a quorum")
		var again <-chan time.Time
		if err != nil || m.isPledged() {
			again = time.After(retryPause)
		}
		select {
		case <-changed:
		case <-pledged:
		case <-again:
		case <-ctx.Done():
			return
		}
	}
}

func (m *Member) isPledged() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.pledge != nil
}

// Settle brings the data directory's mark to the federation's level, unless a rise may still be under way.
func (m *Member) Settle(ctx context.Context) error {
	if err := m.inherit(ctx); err != nil {
		return err
	}
	overdue, err := m.mark()
	if err != nil || overdue == nil {
		return err
	}
	m.config.Logger.Info("calling off an upgrade that was not finished", "level", overdue.level)
	if err := m.endEdition(ctx, overdue.edition); err != nil {
		return err
	}
	_, err = m.mark()
	return err
}

// inherit takes over a pledge of an earlier run. That was made in the present edition at the latest.
func (m *Member) inherit(ctx context.Context) error {
	m.mu.Lock()
	inherited := m.inherited
	m.mu.Unlock()
	if inherited <= m.config.Index.State().Level() {
		return nil
	}
	if err := m.config.Index.Sync(ctx); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.inherited != 0 {
		m.hold(pledge{level: m.inherited, edition: m.config.Index.State().Index.Edition})
	}
	m.inherited = 0
	return nil
}

// mark changes the directory's level if the index calls for that, and returns a pledge that has expired.
func (m *Member) mark() (overdue *pledge, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	state, held := m.config.Index.State(), m.pledge
	switch {
	case held == nil && m.config.Directory.Level() >= state.Level():
		return nil, nil
	case held != nil && held.level > state.Level() && held.edition >= state.Index.Edition:
		if time.Now().After(held.expires) {
			return held, nil
		}
		return nil, nil
	}
	if err := m.config.Directory.SetLevel(state.Level()); err != nil {
		return nil, fmt.Errorf("mark the data directory with level %d: %w", state.Level(), err)
	}
	m.pledge = nil
	return nil, nil
}

// endEdition returns once the node's copy of the index is past edition. A rise that the copy does not
// show by then can never happen in that edition.
func (m *Member) endEdition(ctx context.Context, edition uint64) (err error) {
	for range maxTries {
		group := m.config.Index.State().Index
		if group.Edition > edition {
			return nil
		}
		_, err = m.config.Index.Propose(ctx, metadata.Command{SetMembers: &metadata.SetMembers{
			Group: metadata.IndexGroup, Term: group.Term, Edition: group.Edition,
			Voters: group.Voters, Learners: group.Learners, Committed: group.Listed,
		}})
		if err != nil && !errors.Is(err, metadata.ErrConflict) {
			return err
		}
	}
	if m.config.Index.State().Index.Edition > edition {
		return nil
	}
	return errors.Join(fmt.Errorf("the metadata index stays short of edition %d", edition+1), err)
}

// followWithStore marks the store at each start too, which makes up for a crash just after a rise.
func (m *Member) followWithStore(ctx context.Context) {
	for marked := metadata.Level1; ; {
		changed, pause := m.config.Index.Changed(), time.Hour
		if level := m.config.Index.State().Level(); level > marked {
			err := m.config.MarkStore(ctx, level)
			m.config.Health.Report(storeTopic, err, "see that the node can write to the segment store; it keeps trying")
			if err == nil {
				marked = level
			} else {
				changed, pause = nil, retryPause
			}
		}
		if notify.Wait(ctx, changed, pause) != nil {
			return
		}
	}
}
