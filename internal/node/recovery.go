package node

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spillway-db/spillway/internal/access/certs"
	"github.com/spillway-db/spillway/internal/base/durable"
	"github.com/spillway-db/spillway/internal/service/vitals"
	"github.com/spillway-db/spillway/internal/storage/objectstore"
	"github.com/spillway-db/spillway/internal/storage/recovery"
)

// ErrAlive refuses a recovery that would take a running federation's store or directory.
var ErrAlive = errors.New("the old federation is still running")

// Recovery makes a new federation of an old one's segment store and surviving data directories.
type Recovery struct {
	recovery.Options
	// Segments locates the store, which is taken over. If it is empty the store is the one that From names,
	// and one that lies inside them is copied.
	Segments string
	// From are surviving data directories, which are only read.
	From []string
	// Data becomes the directory of the new federation's founder.
	Data string
	// Certs, if set, lets nodes that require TLS be asked which federation they belong to.
	Certs string
	// DryRun changes nothing, and reports signs of life. Force does not look for them.
	DryRun, Force bool
	// Waiting, if set, is told the reason for each wait.
	Waiting func(why string)
}

// Run may be repeated until the founder has started. A plan that it refuses is returned with the error.
func (r Recovery) Run(ctx context.Context) (plan *recovery.Plan, err error) {
	run := &recovering{Recovery: r}
	run.sources, run.notes, err = openSources(r.From)
	defer func() { err = errors.Join(err, run.sources.close()) }()
	if err != nil {
		return nil, err
	}
	if !r.DryRun && run.sources.holding(r.Data) != nil {
		return nil, fmt.Errorf("--data must be a new directory, and not %s or inside it, since a --from directory is only read; run: %s",
			run.sources.holding(r.Data).path, recoverCommand(r.Segments, r.From...))
	}
	location := r.Segments
	if location == "" {
		if location, err = run.sources.store(); err != nil {
			return nil, err
		}
		run.copying = run.sources.holding(location) != nil
	}
	if run.store, err = objectstore.Open(ctx, location, objectstore.Options{}); err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, run.store.Close()) }()
	if len(run.sources) > 0 {
		if run.Survivors, err = run.sources.read(ctx, run.store); err != nil {
			return nil, err
		}
	}
	if !r.DryRun {
		return run.found(ctx)
	}
	if plan, err = run.inspect(ctx); plan != nil {
		run.annotate(plan)
	}
	return plan, err
}

// Recover takes a segment store over without looking for signs of life, and makes data the directory of the new
// federation's founder. It may be run again until that node has started.
func Recover(ctx context.Context, data string, store objectstore.Store, options recovery.Options) (*recovery.Plan, error) {
	return (&recovering{Recovery: Recovery{Options: options, Data: data, Force: true}, store: store}).found(ctx)
}

// recovering is one run of a Recovery.
type recovering struct {
	Recovery
	sources sources
	store   objectstore.Store
	// copying says that the founder gets a copy of the store.
	copying      bool
	signs, notes []string
}

func (r *recovering) found(ctx context.Context) (plan *recovery.Plan, err error) {
	dir, err := openDataDir(ctx, r.Data)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, dir.Close()) }()
	if err := r.checkUnused(dir); err != nil {
		return nil, err
	}
	if plan, err = r.inspect(ctx); plan != nil {
		defer r.annotate(plan)
	}
	if err != nil {
		return plan, err
	}
	founder := newIdentity(founding)
	if founder.Recovered = true; !r.copying {
		founder.Segments = r.store.Location()
	}
	// With the identity first, a directory that is left unfinished cannot start as an empty federation.
	if err := errors.Join(os.RemoveAll(dir.join(seedFile)), dir.save(founder)); err != nil {
		return plan, err
	}
	if r.copying {
		copied, err := dir.copyStore(ctx, r.store)
		if err != nil {
			return plan, err
		}
		plan.Relocate(copied)
	}
	seed, err := plan.TakeOver(ctx, founder.Federation)
	if err != nil {
		return plan, err
	}
	return plan, durable.WriteFile(dir.join(seedFile), seed)
}

func (r *recovering) checkUnused(dir *dataDir) error {
	groups, err := dir.groups()
	if err != nil {
		return err
	}
	if len(groups) > 0 {
		return fmt.Errorf("%s belongs to a node; recover into a new directory. To keep the writes in that node's journals too, run: %s",
			dir.path, recoverCommand(r.Segments, append([]string{dir.path}, r.From...)...))
	}
	earlier, err := dir.load()
	switch {
	case err != nil:
		return err
	case earlier != nil && !earlier.Recovered:
		return fmt.Errorf("%s belongs to a node; recover into a new directory", dir.path)
	case r.copying:
		return dir.checkRoomForStore(earlier, r.Survivors.Federation())
	}
	return nil
}

// inspect looks for signs of life first, so that a refusal need not wait for the segments to be read.
func (r *recovering) inspect(ctx context.Context) (*recovery.Plan, error) {
	examiner, err := r.examine(ctx)
	if err = cmp.Or(err, r.refusal()); err != nil {
		return nil, err
	}
	plan, err := recovery.Inspect(ctx, r.store, r.Options)
	if err == nil && examiner != nil && len(r.signs) == 0 {
		r.signs, err = examiner.Changes(ctx)
	}
	if err = cmp.Or(err, r.refusal()); err != nil {
		return nil, err
	}
	return plan, plan.Check()
}

func (r *recovering) refusal() error {
	if len(r.signs) == 0 || r.DryRun {
		return nil
	}
	return fmt.Errorf("%w:\n  %s\nA recovery would stop its nodes for good, and give up the writes that only their journals hold. Nothing has been changed.\n"+
		"Stop every node, and name each data directory that survives with --from. To go ahead regardless, give --force",
		ErrAlive, strings.Join(r.signs, "\n  "))
}

// examine returns nil if it is not to look.
func (r *recovering) examine(ctx context.Context) (*vitals.Examiner, error) {
	if r.Force && !r.DryRun {
		return nil, nil
	}
	stored, taken, err := recovery.Latest(ctx, r.store, r.Survivors)
	if err != nil {
		return nil, err
	}
	examiner := &vitals.Examiner{Store: r.store, Peers: make(map[string]string), ReadOnly: r.DryRun, Waiting: r.Waiting}
	if r.Waiting == nil {
		examiner.Waiting = func(string) {}
	}
	for _, one := range r.sources {
		examiner.Federation = r.Survivors.Federation()
		for id, address := range one.identity.Peers {
			examiner.Peers[address] = cmp.Or(one.identity.Names[id], string(id))
		}
	}
	if stored != nil {
		examiner.Federation, examiner.Elsewhere = stored.Federation.ID, stored.Federation.Segments != r.store.Location()
		for member := range stored.Nodes {
			examiner.Peers[member.Peer] = member.Name
			// There is no next snapshot to wait for, if every node's directory is locked here.
			if !slices.ContainsFunc(r.sources, func(one *source) bool { return one.identity.Node == member.ID }) {
				examiner.Snapshotted = taken
			}
		}
	}
	if r.Certs != "" {
		own, err := certs.Load(r.Certs)
		if err != nil {
			return nil, fmt.Errorf("--certs: %w", err)
		}
		examiner.Security = own.Peer
	}
	r.signs = r.lockedHolder()
	examiner.Settled = len(r.signs) > 0
	found, err := examiner.Examine(ctx)
	r.signs, r.notes = append(r.signs, found.Signs...), append(r.notes, found.Notes...)
	return examiner, err
}

// holder returns the data directory of another node that the store lies in, or "".
func (r *recovering) holder() string {
	for dir := range ancestry(r.store.Location()) {
		if _, err := os.Stat(filepath.Join(dir, identityFile)); err == nil && (r.DryRun || !sameFile(dir, r.Data)) {
			return dir
		}
	}
	return ""
}

func (r *recovering) lockedHolder() (signs []string) {
	dir := r.holder()
	if dir == "" {
		return nil
	}
	lock := readLock(dir)
	locked, err := lock.TryRLock()
	if err = errors.Join(err, lock.Unlock()); err != nil && !errors.Is(err, os.ErrNotExist) {
		r.notes = append(r.notes, fmt.Sprintf("cannot tell whether %s is in use: %v", dir, err))
	} else if err == nil && !locked {
		signs = append(signs, "a spillway process is using "+dir+", which holds the store")
	}
	return signs
}

func (r *recovering) annotate(plan *recovery.Plan) {
	plan.Signs, plan.Notes = append(plan.Signs, r.signs...), append(plan.Notes, r.notes...)
	switch dir := r.holder(); {
	case r.DryRun || dir == "":
	case r.copying:
		plan.Notes = append(plan.Notes, fmt.Sprintf("the new federation has its own copy of the store, in %s; never start a node on %s again",
			filepath.Join(r.Data, segmentsDir), dir))
	default:
		plan.Notes = append(plan.Notes, fmt.Sprintf("the new federation's segment store is %s, so do not delete %s", r.store.Location(), dir))
	}
}
